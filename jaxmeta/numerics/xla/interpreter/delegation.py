"""Equations that are left to XLA, each of which is compiled when a point first reaches it."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from jaxmeta.numerics.tolerances.interpreting import WIDTH_FACTOR
from jaxmeta.numerics.xla.interpreter.block import Lanes, in_lane, lane_count
from jaxmeta.numerics.xla.interpreter.rules import Function
from jaxmeta.numerics.xla.staging import bind, equations_of

P = ParamSpec("P")
T = TypeVar("T")

_EQUATIONS_KEPT = 256
# The name of a jitted function is all that stays with it through JAX's transformations.
_TIME_STEPPING = "time_stepping_"


def time_stepping(function: Callable[P, T]) -> Callable[P, T]:
    """`jax.jit`, with a mark that the function takes too many steps to be interpreted."""

    @functools.wraps(function)
    def marked(*arguments: P.args, **options: P.kwargs) -> T:
        return function(*arguments, **options)

    marked.__name__ = _TIME_STEPPING + function.__name__
    return jax.jit(marked)


def is_time_stepping(equation: JaxprEqn) -> bool:
    return equation.params.get("name", "").startswith(_TIME_STEPPING)


@dataclasses.dataclass(frozen=True)
class Delegated:
    """An equation. Those with one `name` compute the same, and so share their compiled code."""

    name: Hashable
    equation: JaxprEqn = dataclasses.field(compare=False)


@functools.lru_cache(_EQUATIONS_KEPT)
def function_of(delegated: Delegated) -> Function:
    equation = delegated.equation
    loops = equations_of("while", list(equation.params.values()))
    return _in_turn(equation) if loops else _in_a_batch(equation)


def _in_a_batch(equation: JaxprEqn) -> Function:
    """For one primitive, which compiles in some hundredths of a second."""

    @jax.jit
    def batched(*arrays: Array) -> list[Array]:
        axes = [None if len(x) == 1 else 0 for x in arrays]
        values = [x[0] if len(x) == 1 else x for x in arrays]
        width = max(map(len, arrays), default=1)
        return jax.vmap(functools.partial(_bound, equation), axes, axis_size=width)(*values)

    def call(*arrays: Lanes) -> list[Lanes]:
        lanes = lane_count(arrays) if arrays else 1
        width = 1
        while width < lanes:
            width *= WIDTH_FACTOR
        places = np.minimum(np.arange(width), lanes - 1)
        # XLA would take longer to compile a transposition than the primitive itself.
        first = [np.moveaxis(x, -1, 0) for x in arrays]
        results = batched(*(x if len(x) == 1 else x[places] for x in first))
        return [np.moveaxis(np.asarray(x)[:lanes], 0, -1).copy() for x in results]

    return call


def _in_turn(equation: JaxprEqn) -> Function:
    """For time stepping, whose loops are too long for Python. One program serves every lane."""
    alone = jax.jit(functools.partial(_bound, equation))

    def call(*arrays: Lanes) -> list[Lanes]:
        lanes = range(lane_count(arrays))
        results = [alone(*(in_lane(x, i) for x in arrays)) for i in lanes]
        return [np.stack(parts, axis=-1) for parts in zip(*results, strict=True)]

    return call


def _bound(equation: JaxprEqn, *values: Array) -> list[Array]:
    return list(bind(equation, list(values)))
