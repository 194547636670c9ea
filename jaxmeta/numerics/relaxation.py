"""Two ways to a root of f from afar, both by implicit Euler steps for y' = f(y) that grow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.numerics import arclength, linear
from jaxmeta.numerics.newton import Equations, RootFinder, Vector, linearise

_TOLERANCE = 0.05


class _State(NamedTuple):
    h: Float[Array, ""]
    settled_steps: Int[Array, ""]
    converged: Bool[Array, ""]
    failed: Bool[Array, ""]


class Relaxation(RootFinder):
    """Pseudo-transient continuation: follow the flow loosely until Newton's method can finish.

    Long implicit steps damp oscillations, so this also reaches the centre of a limit cycle.
    With `alive`, the unknowns are densities: those flagged stay positive and the rest stay zero.
    """

    scale: Vector
    alive: Bool[Array, " n"] | None

    def init(
        self, fn: Any, y: Vector, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any
    ) -> _State:
        speed = jnp.abs(fn(y, args)[0] / self._sizes(y)).max()
        return _State(0.1 / speed, jnp.int32(0), speed == 0, ~jnp.isfinite(speed))

    def step(
        self, fn: Any, y: Vector, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[Vector, _State, None]:
        f, J = linearise(lambda y: fn(y, args)[0], y)
        sizes, eps = self._sizes(y), linear.epsilon()
        factors = linear.Factors.of((jnp.eye(len(y)) / state.h - J) * sizes)
        step = sizes * factors.solve(f)
        # A step longer than the time scale of a real growing mode runs against it, into a saddle.
        new, reverses, growing = y + step, ~factors.positive_determinant, False
        if self.alive is not None:
            reverses |= (self.alive & (f > 0) & (new < 0)).any()
            growing = (self.alive & (step > y / 100)).any()
            new = jnp.where(
                self.alive, jnp.maximum(new, jnp.maximum(y / 100, eps**0.6 * self.scale)), 0
            )
        error = jnp.abs(factors.solve(fn(new, args)[0] - f)).max() / (2 * _TOLERANCE)
        accepted = (error <= 2) & ~reverses
        growth = jnp.where(accepted, jnp.clip(0.9 / jnp.sqrt(error), 0.5, 5), 0.3)

        # What is left of a step after a second one is small once every active mode is fast.
        remainder = jnp.abs(factors.solve(step / state.h)).max()
        newtonian = remainder <= jnp.abs(step / sizes).max() / 50 + eps**0.75
        settled = jnp.where(
            accepted & newtonian & ~jnp.asarray(growing), state.settled_steps + 1, 0
        )
        state = _State(state.h * growth, settled, settled >= 3, jnp.array(False))
        return jnp.where(accepted, new, y), state, None

    def _sizes(self, y: Vector) -> Vector:
        return jnp.abs(y) + self.scale / 100


def homotopy(equations: Equations, start: Vector, scale: Vector, nonnegative: bool) -> Vector:
    """Follow the solution of f(y) + (start - y) / h = 0 from small h to very large h.

    This is slower than `Relaxation`, and surer: for almost every start the path is smooth (Chow,
    Mallet-Paret & Yorke 1978). The added term is immigration, so for densities the path stays
    positive and ends where no absent species can invade.
    """
    eps = linear.epsilon()
    rate = jnp.abs(jax.jacfwd(equations)(start) * scale / scale[:, None]).max()
    rate = 100 * jnp.maximum(rate, jnp.abs(equations(start) / scale).max())
    floor = scale * (eps**0.5 if nonnegative else 0.01)
    end = -1.25 * jnp.log(eps)

    def path(z: Vector) -> Vector:
        return equations(z[:-1]) + rate * jnp.exp(-z[-1]) * (start - z[:-1])

    def metric(z: Vector) -> Vector:
        return jnp.append(jnp.abs(z[:-1]) + floor, 4)

    def advance(carry: Any) -> Any:
        z, tangent, h, count = carry
        tangent = arclength.unit(tangent, metric(z))
        guess = z + h * tangent
        new = arclength.correct(path, guess, tangent, metric(z))
        accepted = new.follows(guess, tangent, h, metric(z)) | (new.converged & (count == 0))
        if nonnegative:
            accepted &= (new.z[:-1] >= -floor / 1e3).all()
        z, tangent = linear.select(accepted, (new.z, new.tangent), (z, tangent))
        return z, tangent, jnp.where(accepted, jnp.minimum(1.5 * h, 0.5), h / 3), count + 1

    def unfinished(carry: Any) -> Array:
        z, _, h, count = carry
        return (z[-1] < end) & (h > eps**0.5) & (count < 2000)

    first = jnp.append(start, 0), jnp.append(jnp.zeros_like(start), 1), jnp.asarray(0.1, float), 0
    return jax.lax.while_loop(unfinished, advance, first)[0][:-1]
