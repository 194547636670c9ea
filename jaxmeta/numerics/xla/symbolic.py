"""Some of JAX's primitives on NumPy arrays of any objects, by which a program can be analysed."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

ELEMENTWISE = frozenset(
    """abs add add_any and atan atan2 ceil clamp convert_element_type cos cosh div eq erf exp exp2
    expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow
    rem rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh""".split()  # noqa: SIM905
)
REDUCTIONS = frozenset({"reduce_sum", "reduce_prod", "reduce_max", "reduce_min"})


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
