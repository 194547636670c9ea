"""Primitives that make or rearrange an array, by indices that are known."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

from jaxmeta.numerics.kernel.arrays import (
    SMALL,
    Array,
    Registers,
    Stored,
    Type,
    as_number,
    empty,
    every_index,
    generated,
)
from jaxmeta.numerics.kernel.flow import Index, indices
from jaxmeta.numerics.kernel.scalars import constant
from jaxmeta.numerics.kernel.translation import rule


def rearranged(shape: tuple[int, ...], x: Array, source: Callable[[Index], Sequence[Any]]) -> Array:
    """The array whose entry at each index is that of x at the `source` of the index."""
    return generated(Type(shape, x.dtype), lambda i: x[tuple(source(i))], [x])


def inserted(index: Index, axis: int, position: Any) -> Index:
    return (*index[:axis], position, *index[axis:])


def transposed(x: Array, permutation: Sequence[int]) -> Array:
    if list(permutation) == sorted(permutation):
        return x
    places = [list(permutation).index(axis) for axis in range(len(permutation))]
    shape = tuple(x.shape[axis] for axis in permutation)
    return rearranged(shape, x, lambda i: [i[place] for place in places])


def reshaped(x: Array, shape: tuple[int, ...]) -> Array:
    if isinstance(x, Registers):
        return Registers(Type(shape, x.dtype), x.entries)
    long = [axis for axis, n in enumerate(shape) if n > 1]
    if isinstance(x, Stored) or [shape[axis] for axis in long] != [n for n in x.shape if n > 1]:
        return x.stored().reshaped(shape)

    def source(index: Index) -> list[Any]:
        positions = (index[axis] for axis in long)
        return [next(positions) if n > 1 else 0 for n in x.shape]

    return rearranged(shape, x, source)


def concatenated(kind: Type, parts: Sequence[Array], axis: int) -> Array:
    if len(parts) == 1:
        return parts[0]
    if kind.size <= SMALL:
        owners = [(x, k) for x in parts for k in range(x.shape[axis])]

        def entry(index: Index) -> Any:
            x, k = owners[index[axis]]
            return x[(*index[:axis], k, *index[axis + 1 :])]

        return Registers(kind, [entry(i) for i in every_index(kind.shape)])
    whole = empty(kind, max(x.lanes for x in parts))
    for x, start in zip(parts, _starts([x.shape[axis] for x in parts]), strict=False):
        whole.assign(x, start=(*[0] * axis, start))
    return whole


def _starts(lengths: Sequence[int]) -> list[int]:
    return list(itertools.accumulate(map(int, lengths), initial=0))


@rule("copy", "stop_gradient")
def _same(kind: Type, x: Array) -> Array:
    return x


@rule("optimization_barrier")
def _barrier(types: list[Type], *operands: Array) -> Sequence[Array]:
    return operands


@rule("empty", "empty2")
def _zeros(kind: Type, *, dtype: Any, shape: Any = ()) -> Array:
    return generated(kind, lambda _: constant(0, kind.dtype))


@rule("iota")
def _iota(kind: Type, *, dtype: Any, shape: Any, dimension: int) -> Array:
    return generated(kind, lambda i: as_number(i[dimension], kind.dtype))


@rule("broadcast_in_dim")
def _broadcast(kind: Type, x: Array, *, shape: Any, broadcast_dimensions: Sequence[int]) -> Array:
    if x.size == kind.size and list(broadcast_dimensions) == sorted(broadcast_dimensions):
        return reshaped(x, kind.shape)
    pairs = list(zip(broadcast_dimensions, x.shape, strict=True))
    return rearranged(kind.shape, x.computed(), lambda i: [i[k] if n > 1 else 0 for k, n in pairs])


@rule("reshape", "squeeze")
def _reshape(kind: Type, x: Array, *, new_sizes: Any = None, dimensions: Any = ()) -> Array:
    return reshaped(x if new_sizes is None else transposed(x, dimensions), kind.shape)


@rule("transpose")
def _transpose(kind: Type, x: Array, *, permutation: Sequence[int]) -> Array:
    return transposed(x, permutation)


@rule("rev")
def _reverse(kind: Type, x: Array, *, dimensions: Sequence[int]) -> Array:
    def source(index: Index) -> list[Any]:
        return [x.shape[k] - 1 - i if k in dimensions else i for k, i in enumerate(index)]

    return rearranged(kind.shape, x, source)


@rule("slice")
def _slice(
    kind: Type, x: Array, *, start_indices: Any, limit_indices: Any = (), strides: Any = None
) -> Array:
    steps = list(zip(map(int, start_indices), strides or itertools.repeat(1), strict=False))

    def source(index: Index) -> list[Any]:
        return [i * int(stride) + start for i, (start, stride) in zip(index, steps, strict=True)]

    return rearranged(kind.shape, x, source)


@rule("split")
def _split(types: list[Type], x: Array, *, sizes: Sequence[int], axis: int) -> list[Array]:
    corners = [inserted((0,) * (len(x.shape) - 1), axis, start) for start in _starts(sizes)]
    return [_slice(kind, x, start_indices=i) for kind, i in zip(types, corners, strict=False)]


@rule("unstack")
def _unstack(types: list[Type], x: Array, *, axis: int) -> list[Array]:
    return [
        rearranged(kind.shape, x, lambda i, k=k: inserted(i, axis, k))
        for k, kind in enumerate(types)
    ]


@rule("concatenate")
def _concatenate(kind: Type, *parts: Array, dimension: int) -> Array:
    return concatenated(kind, parts, dimension)


@rule("stack")
def _stack(kind: Type, *parts: Array, axis: int) -> Array:
    return concatenated(kind, [reshaped(x, inserted(x.shape, axis, 1)) for x in parts], axis)


@rule("tile")
def _tile(kind: Type, x: Array, *, reps: Sequence[int]) -> Array:
    return rearranged(
        kind.shape, x.computed(), lambda index: [i % n for i, n in zip(index, x.shape, strict=True)]
    )


@rule("pad")
def _pad(kind: Type, x: Array, filling: Array, *, padding_config: Any) -> Array:
    # A negative padding cuts entries off, so only some of each axis are kept.
    kept = [
        [(i, place) for i in range(n) if 0 <= (place := int(low + i * (gap + 1))) < length]
        for n, length, (low, _, gap) in zip(x.shape, kind.shape, padding_config, strict=True)
    ]
    whole = generated(kind, lambda _: filling[()], [filling]).copy(max(x.lanes, filling.lanes))
    for index in indices([len(axis) for axis in kept], 0 if kind.size <= SMALL else 3 + x.cost):
        steps = list(zip(index, kept, padding_config, strict=True))
        place = tuple(i * int(gap + 1) + axis[0][1] for i, axis, (*_, gap) in steps)
        whole[place] = x[tuple(i + axis[0][0] for i, axis, _ in steps)]
    return whole
