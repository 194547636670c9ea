"""Small matrix products written out, so that XLA can fuse them into a large system's steps."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from jaxmeta.numerics.tolerances import stepping as limits
from jaxmeta.numerics.xla.parameters import understood
from jaxmeta.numerics.xla.staging import Program, bind, run


def _written_out(a: Array, b: Array, *, dimension_numbers: Any, **_: Any) -> Array | None:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    short = len(summed_a) == 1 and 0 < a.shape[summed_a[0]] <= limits.LONGEST_WRITTEN_SUM
    if not short or a.dtype != b.dtype:
        return None
    free_a = [axis for axis in range(a.ndim) if axis not in (*summed_a, *batch_a)]
    free_b = [axis for axis in range(b.ndim) if axis not in (*summed_b, *batch_b)]
    a = a.transpose(*summed_a, *batch_a, *free_a)
    b = b.transpose(*summed_b, *batch_b, *free_b)
    a = a.reshape(*a.shape, *[1] * len(free_b))
    b = jnp.expand_dims(b, range(1 + len(batch_b), 1 + len(batch_b) + len(free_a)))
    return functools.reduce(operator.add, map(operator.mul, a, b))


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
        written = _written_out(*map(jnp.asarray, values), **params)
        if written is not None and written.dtype == params["preferred_element_type"]:
            return [written]
    return bind(equation, values)


@functools.partial(jax.jit, static_argnums=0, static_argnames="thorough")
def run_fused(program: Program, *values: Array, thorough: bool = False) -> Array:
    """Evaluate a program for one system, with its small matrix products written out.

    A product is a call of its own, which keeps XLA from making one kernel of a whole loop. If it is
    `thorough`, so are medium ones, whose Jacobians would be slow.
    """
    return run(program, values, functools.partial(_fusing, thorough))[0]
