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

from jaxmeta.numerics.tolerances import stepping as limits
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
        short = 0 < x.shape[axis] <= limits.LONGEST_WRITTEN_SUM
        x = functools.reduce(operator.add, jnp.unstack(x, axis=axis)) if short else x.sum(axis)
    return x


def _dot(a: Array, b: Array, *, dimension_numbers: Any, **_: Any) -> Array | None:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    if (
        len(summed_a) != 1
        or not 0 < a.shape[summed_a[0]] <= limits.LONGEST_WRITTEN_SUM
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
    name = equation.primitive.name
    params = equation.params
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


def _is_small_product(equation: JaxprEqn) -> bool:
    operands: list[Any] = [x.aval for x in equation.invars]
    return (
        equation.primitive.name == "dot_general"
        and understood(equation) is not None
        and sum(x.size for x in operands) <= limits.LARGEST_FUSED_PRODUCT
    )


def _is_medium_product(equation: JaxprEqn) -> bool:
    """Whether it multiplies two matrices, in about the time that it takes to call a library."""
    if equation.primitive.name != "dot_general" or understood(equation) is None:
        return False
    avals: list[Any] = [x.aval for x in (*equation.invars, *equation.outvars)]
    a, _, result = avals
    (summed, _), _ = equation.params["dimension_numbers"]
    if len(summed) != 1 or any(x.ndim != 2 or x.dtype != a.dtype for x in avals):
        return False
    terms = a.shape[summed[0]]
    quick = terms * result.size <= limits.MOST_WRITTEN_PRODUCTS
    short = 0 < terms <= limits.LONGEST_WRITTEN_SUM
    # XLA has good code of its own for a single row or column.
    return quick and short and min(result.shape) > 1 and not _is_small_product(equation)


def has_medium_products(program: Program) -> bool:
    """Whether `run_fused` has more to write out if it is `thorough`."""
    return any(
        has_medium_products(Program.of(equation.params["jaxpr"]))
        if equation.primitive.name == "jit"
        else _is_medium_product(equation)
        for equation in program.equations
    )


def _in_whole_vectors(a: Array, b: Array, *, dimension_numbers: Any, **_: Any) -> Array:
    """The product of two matrices, with its rows padded to fill the CPU's vectors."""
    ((summed_a,), (summed_b,)), _batch = dimension_numbers
    b = jnp.moveaxis(b, summed_b, 0)
    width = b.shape[1]
    b = jnp.pad(b, ((0, 0), (0, -width % limits.VECTOR_WIDTH)))
    # Without barriers, each entry of a factor would be computed again wherever it is read.
    a, b = jax.lax.optimization_barrier((a, b))
    columns = jnp.unstack(a[..., None], axis=summed_a)
    product = functools.reduce(operator.add, map(operator.mul, columns, b[:, None]))
    return jax.lax.optimization_barrier(product)[:, :width]


def _fusing(thorough: bool, equation: JaxprEqn, values: list[Any]) -> Sequence[Any]:
    params = equation.params
    if equation.primitive.name == "jit":
        inner = params["jaxpr"]
        apply = functools.partial(_fusing, thorough)
        return run(Program.of(inner), [*inner.consts, *values], apply)
    if thorough and _is_medium_product(equation):
        return [_in_whole_vectors(*values, **params)]
    if _is_small_product(equation):
        written = _dot(*map(_with_axis, values), **params)
        if written is not None and written.dtype == params["preferred_element_type"]:
            return [written[..., 0]]
    return bind(equation, values)


@functools.partial(jax.jit, static_argnums=0, static_argnames="thorough")
def run_fused(program: Program, *values: Array, thorough: bool = False) -> Array:
    """Evaluate a program for one system, with its small matrix products written out.

    A product is a call of its own, which keeps XLA from making one kernel of a whole loop. If it is
    `thorough`, so are medium ones, whose Jacobians would be slow.
    """
    return run(program, values, functools.partial(_fusing, thorough))[0]
