"""DOP853: Dormand and Prince's explicit method of order 8, with dense output of order 7.

The method is that of Hairer, Norsett & Wanner (1993), section II.10.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.numerics.ode import dormand_prince_coefficients as published
from jaxmeta.numerics.ode.stages import Curve, Stages, combine, padded, row, with_stage
from jaxmeta.numerics.ode.system import State, System, Time

# Twelve stages make the step. The slope at its end and three more make the dense output.
_END = 12
_STAGES = 16
BULGES = 6


class _Tableau(NamedTuple):
    """The last three hold weights for sums of the stages. See `Step` for their meanings."""

    nodes: Float[np.ndarray, " stage"]
    weights: Float[np.ndarray, "stage stage"]
    errors: Float[np.ndarray, "2 stage"]
    contrast: Float[np.ndarray, "2 stage"]
    bulge: Float[np.ndarray, "6 stage"]


def _tableau() -> _Tableau:
    weights = padded(published.WEIGHTS, _STAGES)
    unit = np.eye(_STAGES)
    change = weights[_END]
    errors = padded(published.ERRORS, _STAGES)
    return _Tableau(
        nodes=np.array(published.NODES),
        weights=weights,
        errors=errors,
        contrast=np.stack([errors[0], errors[0] @ weights]),
        bulge=np.vstack([unit[0] - change, 2 * change - unit[0] - unit[_END], published.DENSE]),
    )


class Step(NamedTuple):
    """`errors` are the estimates of orders 5 and 3.

    `contrast` is a high difference of the stages, and the same of their arguments. Little is left
    in these but the fastest mode, so their ratio estimates its rate times the step's length.
    """

    curve: Curve
    errors: tuple[State, ...]
    contrast: tuple[State, ...]


def take_step(
    system: System, t: Time, y: State, h: Time, dense: bool | Bool[Array, ""] = True
) -> Step:
    """Step from `t` to `t + h`. Unless it is `dense`, only the ends of its curve are right."""
    table = _tableau()
    if not system.unrolled:
        stages = _in_a_loop(system, t, y, h, _END + dense * (_STAGES - _END))
        bulge = [combine(weights, stages) for weights in table.bulge]
    else:
        stages = _written_out(system, t, y, h, [], _END)

        def bulging() -> list[State]:
            more = _written_out(system, t, y, h, stages, _STAGES)
            return [combine(weights, more) for weights in table.bulge]

        bulge = jax.lax.cond(dense, bulging, lambda: [jnp.zeros_like(y)] * BULGES)
    return Step(
        Curve(y, system.fence(y + combine(table.weights[_END], stages)), bulge),
        tuple(system.fence(combine(weights, stages)) for weights in table.errors),
        tuple(combine(weights, stages) for weights in table.contrast),
    )


def _in_a_loop(system: System, t: Time, y: State, h: Time, count: int | Int[Array, ""]) -> Stages:
    """The first `count` stages, each multiplied by the step's length, and zeros for the rest."""
    table = _tableau()

    def add_stage(i: Int[Array, ""], stages: Array) -> Array:
        argument = system.fence(y + combine(row(table.weights, i, y), stages))
        return with_stage(stages, i, h * system.field(t + row(table.nodes, i, y) * h, argument))

    return jax.lax.fori_loop(0, count, add_stage, jnp.zeros((_STAGES, *y.shape), y.dtype))


def _written_out(
    system: System, t: Time, y: State, h: Time, known: list[State], count: int
) -> list[State]:
    """The first `count` stages, given some of them."""
    table = _tableau()
    stages = list(known)
    for i in range(len(known), count):
        argument = system.fence(y + combine(table.weights[i], stages)) if stages else y
        stages.append(system.fence(h * system.field(t + float(table.nodes[i]) * h, argument)))
    return stages


def blended(fifth: Array, third: Array) -> Array:
    """The square of the error, from the squares of its two estimates. It is of order 8."""
    return fifth * jnp.where(fifth > 0, fifth / (fifth + third / 100), 1)
