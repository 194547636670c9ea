"""A step for a system whose Jacobian is never formed.

Its implicit stages are solved by iteration, at some fifty times the cost of an explicit step. So
unless the problem is very stiff, the steps are those of Dormand and Prince.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmeta.numerics import linear, rosenbrock
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.rosenbrock import State, System, Time

# The fastest rate times the whole span. An explicit step can cover about 3 of this.
_STIFFEST = 3e5


class Quartic(NamedTuple):
    """A step of either method, with the same interface as `rosenbrock.Step`."""

    start: State
    end: State
    error: State
    bulge: Float[Array, "3 n *lanes"]

    def at(self, fraction: Time) -> State:
        return rosenbrock.interpolated(self.start, self.end, list(self.bulge), fraction)


def is_mild(field: Callable[[State], State], y: State, span: Time) -> Bool[Array, ""]:
    """Whether explicit steps are the cheaper, judged by the fastest rate at the start."""

    def power(_: int, v: State) -> State:
        return jax.jvp(field, (y,), (v / jnp.linalg.norm(v),))[1]

    rate = jnp.linalg.norm(jax.lax.fori_loop(0, 20, power, jnp.asarray(irregular(len(y)), y.dtype)))
    return ~(rate * span > _STIFFEST)


def take_step(
    system: System, t: Time, y: State, h: Time, mild: Array, interpolates: bool
) -> Quartic:
    def implicit() -> Quartic:
        step, solve = rosenbrock.take_step(system, t, y, h)
        error = step.error
        if interpolates:
            inner = rosenbrock.dense_error(system, t, h, step, solve)
            error = jnp.where(jnp.abs(inner) <= jnp.abs(error), error, inner)
        return Quartic(y, step.end, error, jnp.stack(step.bulge))

    blank = Quartic(y, y, y, jnp.stack([y] * 3))
    explicit = linear.when(mild.all(), lambda: _explicit(system, t, y, h), blank)
    return linear.when(~mild.all(), implicit, explicit)


def _explicit(system: System, t: Time, y: State, h: Time) -> Quartic:
    from scipy.integrate import RK45

    stages: list[State] = []

    def combined(weights: Any) -> State:
        return sum((float(w) * k for w, k in zip(weights, stages, strict=False) if w), 0 * y)

    for node, weights in zip([*RK45.C, 1], [*RK45.A, RK45.B], strict=True):
        stages.append(h * system.field(t + float(node) * h, y + combined(weights)))
    change, (linear_term, square, _, fourth) = combined(RK45.B), map(combined, RK45.P.T)
    bulge = linear_term - change, linear_term - change + square, -fourth
    return Quartic(y, y + change, combined(RK45.E), jnp.stack(bulge))
