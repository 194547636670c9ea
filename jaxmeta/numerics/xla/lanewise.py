"""An array program run on a batch that stays along the last axis.

`vmap` moves the batch to the front at a broadcast or a product, where XLA cannot vectorise along
it. Operations with no rule here go through `vmap`, which is slower and as correct.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from jaxmeta.numerics.tolerances.stepping import LARGEST_FUSED_PRODUCT, LONGEST_WRITTEN_SUM
from jaxmeta.numerics.xla.parameters import understood
from jaxmeta.numerics.xla.scalarise import ELEMENTWISE
from jaxmeta.numerics.xla.staging import Program, bind, run


class _Lanes(NamedTuple):
    """An array with one more axis than the program knows of."""

    array: Array


def _with_axis(x: Any) -> Array:
    return x.array if isinstance(x, _Lanes) else jnp.asarray(x)[..., None]


def _sum(x: Array, axes: Sequence[int]) -> Array:
    for axis in sorted(axes, reverse=True):
        short = 0 < x.shape[axis] <= LONGEST_WRITTEN_SUM
        x = functools.reduce(operator.add, jnp.unstack(x, axis=axis)) if short else x.sum(axis)
    return x


def _dot(a: Array, b: Array, *, dimension_numbers: Any, **_: Any) -> Array | None:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    if (
        len(summed_a) != 1
        or not 0 < a.shape[summed_a[0]] <= LONGEST_WRITTEN_SUM
        or a.dtype != b.dtype
    ):
        return None
    free_a = [axis for axis in range(a.ndim - 1) if axis not in (*summed_a, *batch_a)]
    free_b = [axis for axis in range(b.ndim - 1) if axis not in (*summed_b, *batch_b)]
    a = a.transpose(*summed_a, *batch_a, *free_a, a.ndim - 1)
    b = b.transpose(*summed_b, *batch_b, *free_b, b.ndim - 1)
    a = a.reshape(*a.shape[:-1], *[1] * len(free_b), -1)
    b = jnp.expand_dims(b, range(1 + len(batch_b), 1 + len(batch_b) + len(free_a)))
    return functools.reduce(operator.add, map(operator.mul, a, b))


def _broadcast(x: Array, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Array:
    return jax.lax.broadcast_in_dim(x, (*shape, x.shape[-1]), (*broadcast_dimensions, len(shape)))


def _reshape(x: Array, *, new_sizes: Any, dimensions: Any, **_: Any) -> Array | None:
    return x.reshape(*new_sizes, x.shape[-1]) if dimensions is None else None


_RULES: dict[str, Callable[..., Array | None]] = {
    "broadcast_in_dim": _broadcast,
    "dot_general": _dot,
    "reduce_sum": lambda x, axes, **_: _sum(x, axes),
    "reshape": _reshape,
    "transpose": lambda x, permutation: x.transpose(*permutation, x.ndim - 1),
}
_JOINS = ("concatenate", "stack")


def _apply(lanes: int, equation: JaxprEqn, values: list[Any]) -> Sequence[Any]:
    name, params = equation.primitive.name, equation.params
    if not any(isinstance(x, _Lanes) for x in values):
        return bind(equation, values)
    if name == "jit":
        inner = params["jaxpr"]
        return run(Program.of(inner), [*inner.consts, *values], functools.partial(_apply, lanes))
    known = understood(equation)
    if known is not None and name in _RULES:
        out = _RULES[name](*map(_with_axis, values), **known)
        if out is not None:
            return [_Lanes(out)]
    if name in ELEMENTWISE or (known is not None and name in _JOINS):
        result: Any = equation.outvars[0].aval
        spread = [_with_axis(x) for x in values]
        shapes = [x.shape[:-1] if name in _JOINS else result.shape for x in spread]
        full = [
            jnp.broadcast_to(x, (*shape, lanes)) for x, shape in zip(spread, shapes, strict=True)
        ]
        return [_Lanes(bind(equation, full)[0])]
    axes = [-1 if isinstance(x, _Lanes) else None for x in values]
    arrays = [x.array if isinstance(x, _Lanes) else x for x in values]
    return [*map(_Lanes, jax.vmap(lambda *xs: list(bind(equation, list(xs))), axes, -1)(*arrays))]


@functools.partial(jax.jit, static_argnums=(0, 1))
def run_in_lanes(program: Program, varies: tuple[bool, ...], values: Sequence[Array]) -> Array:
    """Evaluate a program of one output. Values flagged in `varies` have a last axis of lanes."""
    lanes = values[-1].shape[-1]
    marked = [_Lanes(x) if flag else x for x, flag in zip(values, varies, strict=True)]
    (out,) = map(_with_axis, run(program, marked, functools.partial(_apply, lanes)))
    return jnp.broadcast_to(out, (*out.shape[:-1], lanes))


def _fusing(equation: JaxprEqn, values: list[Any]) -> Sequence[Any]:
    name = equation.primitive.name
    params = equation.params
    if name == "jit":
        return run(Program.of(params["jaxpr"]), [*params["jaxpr"].consts, *values], _fusing)
    product = name == "dot_general" and understood(equation) is not None
    if product and sum(map(jnp.size, values)) <= LARGEST_FUSED_PRODUCT:
        written = _dot(*map(_with_axis, values), **params)
        if written is not None and written.dtype == params["preferred_element_type"]:
            return [written[..., 0]]
    return bind(equation, values)


@functools.partial(jax.jit, static_argnums=0)
def run_fused(program: Program, *values: Array) -> Array:
    """Evaluate a program for one system, with its small matrix products written out.

    A product is a call of its own, which keeps XLA from making one kernel of a whole loop.
    """
    return run(program, values, _fusing)[0]
