"""The benchmarks' models, written by hand for the solvers that we compare with."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
import optimistix
from numbalsoda import dop853, lsoda, lsoda_sig

START = np.array([5, 6, 2, 2.5])


@functools.cache
def _compiled(field: Callable[..., None]) -> Any:
    return numba.cfunc(lsoda_sig, fastmath=True)(field)


def address(field: Callable[..., None]) -> int:
    """That of a vector field, which is compiled on first use so that a whole job counts it."""
    return _compiled(field).address


def two_patch_field(t: float, y: Any, change: Any, parameters: Any) -> None:
    d, E = parameters[0], parameters[1]
    for i in range(2):
        N, P = y[i], y[2 + i]
        eaten = 5 * N * P / (1 + 0.05 * N)
        change[i] = 10 * N * (1 - N / (18.3 + E * i)) - eaten + d * (y[1 - i] - N)
        change[2 + i] = 0.1 * eaten - P + d * (y[3 - i] - P)


def ring_field(t: float, y: Any, change: Any, parameters: Any) -> None:
    d, E = parameters[0], parameters[1]
    for i in range(10):
        N, P, left, right = y[i], y[10 + i], (i + 9) % 10, (i + 1) % 10
        eaten, K = 5 * N * P / (1 + 0.05 * N), 22 + E * i / 9
        change[i] = 10 * N * (1 - N / K) - eaten + d * ((y[left] + y[right]) / 2 - N)
        change[10 + i] = 0.1 * eaten - P + d * ((y[10 + left] + y[10 + right]) / 2 - P)


def chain_field(t: float, y: Any, change: Any, parameters: Any) -> None:
    d, E = parameters[0], parameters[1]
    for i in range(2):
        R, C, P = y[i], y[2 + i], y[4 + i]
        grazed, hunted = 5 * R * C / (1 + 2 * R), 0.1 * C * P / (1 + 2 * C)
        change[i] = R * (1 - R / (1 + E * i / 100)) - grazed + d * (y[1 - i] - R)
        change[2 + i] = grazed - hunted - 0.4 * C + d * (y[3 - i] - C)
        change[4 + i] = hunted - 0.01 * P + d * (y[5 - i] - P)


@numba.njit
def lsoda_loop(address: int, y0: Any, points: Any, ts: Any, rtol: float, atol: float) -> Any:
    out = np.empty((len(points), len(ts), len(y0)))
    for i in range(len(points)):
        ys, ok = lsoda(address, y0.copy(), ts, points[i].copy(), rtol, atol, 10**8)
        out[i] = ys
        if not ok:
            out[i] = np.nan
    return out


def by_numbalsoda(points: np.ndarray, ts: np.ndarray, rtol: float, atol: float) -> np.ndarray:
    """The states at `ts` for each (d, E), with the loop over the points compiled too."""
    return lsoda_loop(address(two_patch_field), START, points, ts, rtol, atol)


def field(t: Any, y: jax.Array, point: jax.Array) -> jax.Array:
    (d, E), N, P = point, y[:2], y[2:]
    eaten = 5 * N * P / (1 + 0.05 * N)
    prey = 10 * N * (1 - N / (18.3 + E * jnp.arange(2))) - eaten + d * (N[::-1] - N)
    return jnp.concatenate([prey, 0.1 * eaten - P + d * (P[::-1] - P)])


def kvaerno() -> diffrax.AbstractSolver:
    # The default root finder rejects good steps, and is several times slower than this one.
    return diffrax.Kvaerno5(root_finder=diffrax.with_stepsize_controller_tols(optimistix.Chord)())


def vmapped(solver: diffrax.AbstractSolver) -> Callable[..., np.ndarray]:
    """Like `by_numbalsoda`, for the state at the last time, by a vmapped `diffeqsolve`."""

    def solve(point: jax.Array, ts: jax.Array, rtol: float, atol: float) -> Any:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            solver,
            ts[0],
            ts[-1],
            None,
            jnp.asarray(START),
            point,
            stepsize_controller=diffrax.PIDController(rtol, atol),
            max_steps=None,
            adjoint=diffrax.ForwardMode(),
        ).ys

    batched = jax.jit(jax.vmap(solve, (0, None, None, None)))
    return lambda *arguments: np.asarray(batched(*arguments))


@numba.cfunc(lsoda_sig, fastmath=True)
def _consumers_field(t: float, y: Any, change: Any, p: Any) -> None:
    """Twenty consumers and a biotic resource on five patches; p is alpha, beta, fertility, c."""
    mean = (y[100] + y[101] + y[102] + y[103] + y[104]) / 5
    for k in range(5):
        R = y[100 + k]
        change[100 + k] = abs(R) * (p[2 + k] - R) + p[1] * (mean - R)
    for i in range(0, 100, 5):
        mean = (y[i] + y[i + 1] + y[i + 2] + y[i + 3] + y[i + 4]) / 5
        for k in range(5):
            # A density that has strayed below zero would otherwise run away.
            eaten = p[7 + i + k] * y[100 + k] * max(y[i + k], 0.0)
            change[i + k] = eaten - y[i + k] + p[0] * (mean - y[i + k])
            change[100 + k] -= eaten


def community_by_numbalsoda(
    parameters: np.ndarray, y0: np.ndarray, end: float, rtol: float
) -> np.ndarray:
    """The consumers and resource at time `end`; NaN if the solver fails."""
    ys, ok = lsoda(
        _consumers_field.address,
        y0.copy(),
        np.array([0, end]),
        parameters,
        rtol,
        1e-12,
        30_000,
    )
    return ys[-1] if ok else np.full_like(y0, np.nan)


def food_web_by_numbalsoda(web: Any) -> Callable[..., np.ndarray]:
    """A solver for this `FoodWeb` on a ring, with its links and its exponent compiled in."""
    w, plant = np.asarray(web.preferences), np.asarray(web.producers)
    (eaters, eaten), h, S, M = np.nonzero(w), float(web.h), len(w), web.landscape.patches
    shares, K = w[eaters, eaten], np.array(web.K)
    x = np.where(plant, 0, 0.314 * np.asarray(web.body_masses) ** -0.25)
    waste, half = np.where(plant, 1 / 0.45, 1 / 0.85), 0.5**h

    def field(t: float, y: Any, change: Any, p: Any) -> None:
        B, dB = numba.carray(y, (S, M)), numba.carray(change, (S, M))
        work = numba.carray(p, (4, S, M))
        seen, food, risk = work[1], work[2], work[3]
        for i in range(S):
            for k in range(M):
                seen[i, k] = B[i, k] * abs(B[i, k]) if h == 2 else max(B[i, k], 0.0) ** h
                food[i, k] = risk[i, k] = 0
        for link in range(len(shares)):
            for k in range(M):
                food[eaters[link], k] += shares[link] * seen[eaten[link], k]
        for i in range(S):
            for k in range(M):
                effort = 8 * x[i] * B[i, k] / (half + food[i, k])
                own = 1 - B[i, k] / K[k] if plant[i] else -x[i]
                around = (B[i, k - 1] + B[i, k + 1 - M]) / 2 - B[i, k]
                dB[i, k] = own * B[i, k] + effort * food[i, k] + p[0] * around
                food[i, k] = effort
        for link in range(len(shares)):
            for k in range(M):
                risk[eaten[link], k] += shares[link] * food[eaters[link], k]
        for i in range(S):
            for k in range(M):
                dB[i, k] -= waste[i] * seen[i, k] * risk[i, k]

    def solve(method: str, d: float, ts: np.ndarray, rtol: float, atol: float) -> np.ndarray:
        start, work = np.array(web.initial_state()).ravel(), np.full(4 * S * M, d)
        solver = {"lsoda": lsoda, "dop853": dop853}[method]
        ys, ok = solver(address(field), start, ts, work, rtol, atol, 10**8)
        return ys if ok else np.nan * ys

    return solve
