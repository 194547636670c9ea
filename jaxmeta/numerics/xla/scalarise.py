"""Small array programs rewritten as arithmetic on single numbers.

`vmap` moves the batch axis about as it meets reshapes, sums and products, and XLA then cannot
vectorise along it. A program of scalars has no other axis, so each operation becomes one SIMD
loop over the batch, and derivatives skip the Jacobian's structural zeros.

Inside, an array is a NumPy object array of scalar tracers. Operations with no rule here are
evaluated on whole arrays, which is slower and as correct.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from jaxmeta.numerics.tolerances.stepping import FEW_STATES, MOST_SCALAR_OPERATIONS
from jaxmeta.numerics.xla.parameters import understood
from jaxmeta.numerics.xla.staging import Program, bind, run

ELEMENTWISE = frozenset(
    """abs add add_any and atan atan2 ceil clamp convert_element_type cos cosh div eq erf exp exp2
    expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow
    rem rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh""".split()  # noqa: SIM905
)
REDUCTIONS = {
    "reduce_sum": operator.add,
    "reduce_prod": operator.mul,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
}


def _broadcast(
    x: np.ndarray, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any
) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[(*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)]


def product(a: np.ndarray, b: np.ndarray, *, dimension_numbers: Any, **_: Any) -> np.ndarray:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    free_a = [axis for axis in range(a.ndim) if axis not in (*summed_a, *batch_a)]
    free_b = [axis for axis in range(b.ndim) if axis not in (*summed_b, *batch_b)]
    a = np.expand_dims(
        a.transpose([*summed_a, *batch_a, *free_a]), tuple(range(a.ndim, a.ndim + len(free_b)))
    )
    b = np.expand_dims(
        b.transpose([*summed_b, *batch_b, *free_b]),
        tuple(range(b.ndim - len(free_b), b.ndim - len(free_b) + len(free_a))),
    )
    return reduced(operator.add, _map(operator.mul, a, b), range(len(summed_a)))


REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "copy": lambda x: x,
    "reshape": lambda x, new_sizes, dimensions, **_: (
        x if dimensions is None else x.transpose(dimensions)
    ).reshape(new_sizes),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: [p.squeeze(axis) for p in np.split(x, x.shape[axis], axis)],
}


def _build(shape: tuple[int, ...], entry: Callable[[tuple[int, ...]], Any]) -> np.ndarray:
    out = np.empty(shape, dtype=object)
    for index in np.ndindex(shape):
        out[index] = entry(index)
    return out


def _map(function: Callable[..., Any], *operands: np.ndarray) -> np.ndarray:
    arrays = np.broadcast_arrays(*operands)
    return _build(arrays[0].shape, lambda index: function(*(array[index] for array in arrays)))


def reduced(combine: Callable[[Any, Any], Any], x: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    x = x.transpose([*kept, *axes])
    return _build(x.shape[: len(kept)], lambda i: functools.reduce(combine, x[(*i, ...)].flat))


def _unpack(x: Any) -> np.ndarray:
    if isinstance(x, np.ndarray) and x.dtype == object:
        return x
    return _build(np.shape(x), lambda index: x[index] if index else x)


def _pack(x: Any) -> Any:
    if not (isinstance(x, np.ndarray) and x.dtype == object):
        return x
    return jnp.stack(list(x.flat)).reshape(x.shape) if x.ndim else x[()]


def _apply(equation: JaxprEqn, values: list[Any]) -> Sequence[Any]:
    name = equation.primitive.name
    params = equation.params
    avals: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if name == "jit":
        return run(Program.of(params["jaxpr"]), [*params["jaxpr"].consts, *values], _apply)
    if all(getattr(aval, "size", 0) for aval in avals):
        if name in ELEMENTWISE:
            return [_map(lambda *xs: bind(equation, list(xs))[0], *map(_unpack, values))]
        known = understood(equation)
        if known is not None and name in REARRANGEMENTS:
            out = REARRANGEMENTS[name](*map(_unpack, values), **known)
            return out if equation.primitive.multiple_results else [out]
        if known is not None and name in REDUCTIONS:
            return [reduced(REDUCTIONS[name], _unpack(values[0]), params["axes"])]
        if known is not None and name == "dot_general" and len({x.dtype for x in avals}) == 1:
            return [product(*map(_unpack, values), **known)]
    return bind(equation, [_pack(value) for value in values])


def is_small(program: Program) -> bool:
    """Whether a program whose last input is a state is worth rewriting."""
    states = getattr(program.inputs[-1].aval, "size", 0)
    return states <= FEW_STATES and _operation_count(program) <= MOST_SCALAR_OPERATIONS


def _operation_count(program: Program) -> int:
    """About how many scalar operations the rewritten program has."""
    count = 0
    for equation in program.equations:
        name = equation.primitive.name
        sizes = [getattr(atom.aval, "size", 0) for atom in (*equation.invars, *equation.outvars)]
        if name == "jit":
            count += _operation_count(Program.of(equation.params["jaxpr"]))
        elif name == "dot_general":
            count += 2 * math.isqrt(math.prod(sizes))
        elif name not in REARRANGEMENTS:
            count += max(sizes, default=0)
    return count


@functools.partial(jax.jit, static_argnums=0)
def run_on_scalars(program: Program, fixed: Sequence[Array], last: Sequence[Array]) -> list[Array]:
    """Evaluate a program whose last input and one output are vectors, given entry by entry."""
    (out,) = run(program, [*fixed, _build((len(last),), lambda index: last[index[0]])], _apply)
    return list(_unpack(out))
