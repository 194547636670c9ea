"""The flow of y' = f(y), and its periodic orbits by Newton's method on the return."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxmeta.numerics import linear, spectrum
from jaxmeta.numerics.newton import Vector
from jaxmeta.numerics.ode.integrate import integrate
from jaxmeta.numerics.ode.problem import Control, Problem
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.xla.staging import Staged, stage

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]


def fine_tolerance() -> float:
    """The relative tolerance to which orbits are solved."""
    return linear.epsilon() ** 0.66


class Flow(eqx.Module):
    """An autonomous system `field(t, y)`, and the size below which a state is not resolved."""

    field: Staged
    atol: Vector
    nonnegative: bool = eqx.field(static=True)

    def velocity(self, y: Vector) -> Vector:
        return self.field(jnp.zeros((), y.dtype), y)

    def states(self, y: Vector, ts: Float[Array, " time"], rtol: float) -> Float[Array, "time n"]:
        """The trajectory from `y`; NaN where it fails. If no time passes, it costs nothing."""
        return _integrated(self.field, y, ts, rtol, self.atol, self.nonnegative)

    def carry(
        self, y: Vector, v: Vector, time: Scalar, scale: Vector, rtol: Any, v_rtol: float
    ) -> tuple[Vector, Vector]:
        """Where `y` goes in this time, and what becomes of a small change `v` of about `scale`."""

        def both(t: Scalar, x: Vector) -> Vector:
            y, v = jnp.split(x, 2)
            return jnp.concatenate(jax.jvp(lambda y: self.field.inline(t, y), (y,), (v,)))

        x, ts = jnp.r_[y, v], jnp.stack([jnp.zeros_like(time), time])
        end = _integrated(
            stage(both, time, x), x, ts, rtol, jnp.r_[self.atol, 10 * v_rtol * scale], False
        )[-1]
        return end[: len(y)], end[len(y) :]


def _integrated(
    field: Staged, y: Vector, ts: Array, rtol: Any, atol: Vector, nonnegative: bool
) -> Array:
    control = Control.over(
        ts,
        jnp.asarray(rtol, y.dtype),
        atol,
        forced=False,
        max_steps=10**6,
        nonnegative=nonnegative,
        switches=True,
    )
    return integrate(Problem(field, y, ts, control)).ys


def attracts(multipliers: Complex[Array, " mode"]) -> Flag:
    """Whether none lies outside the unit circle by more than an orbit's error."""
    return jnp.abs(multipliers).max(initial=0) <= 1 + 1e3 * fine_tolerance()


def nudged(y: Vector, scale: Vector, totals: Float[Array, "n n"]) -> Vector:
    """A small push off an unstable state, which also brings in what is absent and could invade."""
    push = 1e-4 * scale * irregular(len(y)).astype(y.dtype)
    return y + push - totals @ push


class Orbit(NamedTuple):
    """A point and a period, with the Floquet multipliers other than the trivial one."""

    y: Vector
    period: Scalar
    multipliers: Complex[Array, " mode"]
    converged: Flag
    collapsed: Flag

    @property
    def stable(self) -> Flag:
        return attracts(self.multipliers)


def shoot(
    flow: Flow,
    guess: Orbit,
    amplitude: Scalar,
    scale: Vector,
    pin: Float[Array, "n n"],
    origin: Vector,
    wanted: Flag,
) -> Orbit:
    """Follow the return map from `guess` to a cycle, or until it has collapsed on a point.

    Where the slowest real multiplier is above 1, Newton's step would run against the dynamics, into
    the unstable equilibrium or cycle that they leave. It is reflected, so the iteration ends where
    the trajectory would, however slowly that approaches. `amplitude` is in units of `scale`.
    `pin` is a projector on conserved totals, and `origin` a state that has the right ones.
    """
    projector = pin * scale / scale[:, None]
    tolerance, identity = fine_tolerance(), jnp.eye(len(scale))
    first_speed = jnp.linalg.norm(flow.velocity(guess.y) / scale)

    def iterate(carry: tuple[Orbit, Flag, Any]) -> tuple[Orbit, Flag, Any]:
        (y, period, *_), going, count = carry
        time = jnp.where(going, period, 0)
        speed = jnp.linalg.norm(flow.velocity(y) / scale)
        size = jnp.minimum(amplitude * speed / first_speed, 1)
        # A small cycle's slow drift shows only at a tolerance that is small beside the cycle.
        rtol = jnp.clip(10 * size * tolerance, 50 * linear.epsilon(), tolerance)
        ends, columns = jax.vmap(lambda v: flow.carry(y, v, time, scale, rtol, tolerance))(
            identity * scale
        )
        monodromy = (columns / scale).T - projector
        residual = (ends[0] - y) / scale - pin @ (y - origin) / scale
        start, end = flow.velocity(y) / scale, flow.velocity(ends[0]) / scale

        # Projecting along the orbit leaves the return map's derivative, and a zero for the 1.
        values = spectrum.eigenvalues(monodromy - jnp.outer(end, start @ monodromy) / (start @ end))
        multipliers = values[jnp.argsort(-jnp.abs(values))][:-1]
        miss = jnp.abs(residual).max()
        # The residual's own term keeps the step finite in a family of neutral cycles.
        damping = jnp.maximum(2 * (values[0].real - 1), miss / size)
        matrix = jnp.block(
            [[(1 + damping) * identity - monodromy, -period * end[:, None]], [start, jnp.zeros(1)]]
        )
        step = linear.solve(matrix, jnp.append(residual, 0))
        reach = jnp.maximum(jnp.abs(step[:-1]).max() / (size / 3), jnp.abs(step[-1]) / 0.2)
        converged = (miss <= 2 * rtol) | (reach <= 30 * tolerance)
        step = jnp.where(converged, 0, step / jnp.maximum(reach, 1))

        new = y + scale * step[:-1]
        new = jnp.maximum(new, y / 1e3) if flow.nonnegative else new
        collapsed = size < tolerance**0.4
        orbit = Orbit(new, period * (1 + step[-1]), multipliers, converged & ~collapsed, collapsed)
        going = ~converged & ~collapsed & (miss < size) & jnp.isfinite(reach)
        return orbit, going, count + 1

    return jax.lax.while_loop(
        lambda carry: carry[1] & (carry[2] < 50), iterate, (guess, wanted, 0)
    )[0]


def mean_growth(
    carry: Callable[[Vector, Vector], tuple[Vector, Vector]],
    y: Vector,
    v: Vector,
    scale: Vector,
    count: int,
) -> Scalar:
    """The mean logarithm of `v`'s growth in `count` carries, after a tenth as many to align."""

    def advance(state: tuple[Vector, Vector], _: None) -> tuple[tuple[Vector, Vector], Scalar]:
        y, v = carry(*state)
        growth = jnp.linalg.norm(v / scale)
        return (y, v / growth), jnp.log(growth)

    return jax.lax.scan(advance, (y, v), length=count + count // 10)[1][count // 10 :].mean()


def lyapunov(
    flow: Flow, y: Vector, v: Vector, scale: Vector, stretch: Scalar, count: int
) -> Scalar:
    """The mean growth rate of `v` over `count` stretches."""

    def carry(y: Vector, v: Vector) -> tuple[Vector, Vector]:
        y, v = flow.carry(y, v, stretch, scale, *[fine_tolerance() ** 0.6] * 2)
        return jnp.abs(y) if flow.nonnegative else y, v

    return mean_growth(carry, y, v, scale, count) / stretch
