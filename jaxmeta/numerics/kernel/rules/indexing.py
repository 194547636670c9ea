"""Primitives that read or write at indices which may be known only at run time.

As in XLA, a window that would stick out is moved inside, or else is left out if the mode says so.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from jaxmeta.numerics.kernel.arrays import Array, Registers, Stored, Type, generated, overwritable
from jaxmeta.numerics.kernel.code import UntranslatableError, current
from jaxmeta.numerics.kernel.flow import Index, Position, active_lanes, indices
from jaxmeta.numerics.kernel.scalars import (
    BOOL,
    INDEX,
    Number,
    Scalar,
    constant,
    maximum,
    minimum,
    where,
)
from jaxmeta.numerics.kernel.subroutines import in_each_lane
from jaxmeta.numerics.kernel.translation import evaluate, rule


def _clamped(start: Scalar, last: int) -> tuple[Position, Scalar]:
    """The nearest of 0 to `last`, and whether that is the start itself."""
    highest = min(last, np.iinfo(start.dtype).max)
    within = minimum(maximum(start, 0), highest) if last else start.like(0)
    position = within.astype(INDEX)
    return position if position.known is None else int(position.known), within.equals(start)


def _corner(starts: Sequence[Array], whole: Sequence[int], window: Sequence[int]) -> Index:
    return tuple(_clamped(x[()], n - k)[0] for x, n, k in zip(starts, whole, window, strict=True))


def _read(kind: Type, body: Callable[..., Array], x: Array, places: Sequence[Array]) -> Array:
    """`body(x, *places)`. Lanes that read at different places must do so in turn."""
    if all(place.lanes == 1 for place in places):
        return body(x, *places)
    return in_each_lane(lambda *arrays: [body(*arrays)], [x, *places], [kind])[0]


def _written(body: Callable[..., None], x: Array, update: Array, places: Sequence[Array]) -> Array:
    """x after `body(target, mask, update, *places)`, in place if x is not needed again."""
    target = overwritable(x, [update, *places])
    if all(place.lanes == 1 for place in places):
        # Only memory that was not copied can hold what other lanes still need.
        body(target, current().mask if target is x else None, update, *places)
        return target
    operands = [array.stored() for array in (update, *places)]
    for lane in active_lanes():
        body(target.lane(lane), None, *(array.lane(lane) for array in operands))
    return target


@rule("dynamic_slice")
def _dynamic_slice(kind: Type, x: Array, *starts: Array, slice_sizes: Sequence[int]) -> Array:
    def window(x: Array, *starts: Array) -> Array:
        corner = _corner(starts, x.shape, kind.shape)
        return generated(kind, lambda i: x[tuple(map(operator.add, corner, i))], [x])

    return _read(kind, window, x, starts)


@rule("dynamic_update_slice")
def _dynamic_update_slice(kind: Type, x: Array, update: Array, *starts: Array) -> Array:
    def write(target: Stored, mask: Scalar | None, update: Array, *starts: Array) -> None:
        target.assign(update, mask, _corner(starts, x.shape, update.shape))

    return _written(write, x, update, starts)


class _Windows:
    """Where each entry of a gather's result, or of a scatter's update, lies in the operand.

    That array's `inner` axes run within a window, and its others over the listed starts. Of the
    operand's axes, some are `indexed` by those starts, some are `dropped` from the window, and
    each of the `batch` follows the axis of the starts that it is paired with.
    """

    def __init__(
        self,
        whole: Sequence[int],
        shape: Sequence[int],
        inner: Sequence[int],
        dropped: Sequence[int],
        indexed: Sequence[int],
        batch: dict[int, int],
    ) -> None:
        kept = [axis for axis in range(len(whole)) if axis not in (*dropped, *batch)]
        self._inner = dict(zip(kept, inner, strict=True))
        self._outer = [axis for axis in range(len(shape)) if axis not in inner]
        self._last = [n - (shape[self._inner[k]] if k in kept else 1) for k, n in enumerate(whole)]
        self._indexed = list(indexed)
        self._batch = batch

    def place(self, starts: Array, index: Index) -> tuple[Index, Scalar]:
        """The operand's index, and whether the window fits without being moved."""
        outer = tuple(index[axis] for axis in self._outer)
        fits = constant(True, BOOL)
        place = []
        for axis, last in enumerate(self._last):
            start = outer[self._batch[axis]] if axis in self._batch else 0
            if axis in self._indexed:
                start, unmoved = _clamped(starts[(*outer, self._indexed.index(axis))], last)
                fits &= unmoved
            place.append(start + index[self._inner[axis]] if axis in self._inner else start)
        return tuple(place), fits


@rule("gather")
def _gather(
    kind: Type,
    x: Array,
    starts: Array,
    *,
    dimension_numbers: Any,
    slice_sizes: Sequence[int],
    unique_indices: bool,
    indices_are_sorted: bool,
    mode: GatherScatterMode,
    fill_value: Any = None,
) -> Array:
    axes = dimension_numbers
    batch = dict(zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True))
    windows = _Windows(
        x.shape,
        kind.shape,
        axes.offset_dims,
        axes.collapsed_slice_dims,
        axes.start_index_map,
        batch,
    )

    def gathered(x: Array, starts: Array) -> Array:
        def entry(index: Index) -> Number:
            place, fits = windows.place(starts, index)
            if mode != GatherScatterMode.FILL_OR_DROP:
                return x[place]
            return where(fits, x[place], constant(fill_value, x.dtype))

        return generated(kind, entry, [x, starts], 0 if _is_known(starts) else 4)

    return _read(kind, gathered, x.computed(), [starts.computed()])


def _is_known(x: Array) -> bool:
    return isinstance(x, Registers) and x.values is not None


def _scatter(
    combine: Callable[[Number, Number], Number],
    kind: Type,
    x: Array,
    starts: Array,
    update: Array,
    *,
    dimension_numbers: Any,
    unique_indices: bool,
    indices_are_sorted: bool,
    mode: GatherScatterMode,
    update_consts: Any = (),
    update_jaxpr: Any = None,
) -> Array:
    axes = dimension_numbers
    batch = dict(zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True))
    indexed = axes.scatter_dims_to_operand_dims
    windows = _Windows(
        x.shape, update.shape, axes.update_window_dims, axes.inserted_window_dims, indexed, batch
    )

    def write(target: Stored, mask: Scalar | None, update: Array, starts: Array) -> None:
        written_out = isinstance(update, Registers) and _is_known(starts)
        for index in indices(update.shape, 0 if written_out else 4 + update.cost):
            place, fits = windows.place(starts, index)
            fits |= mode == GatherScatterMode.CLIP
            old = target[place]
            new = combine(old, update[index])
            target[place] = where(fits if mask is None else fits & mask, new, old)

    return _written(write, x, update, [starts.computed()])


@rule("scatter")
def _scatter_over(
    kind: Type, *operands: Array, update_jaxpr: Any = None, update_consts: Any = (), **rest: Any
) -> Array:
    """With a jaxpr, this is `x.at[i].apply(function)`."""

    def new(old: Number, update: Number) -> Number:
        if update_jaxpr is None:
            return update
        scalars = [Registers(Type((), kind.dtype), [x]) for x in (old, update)]
        return evaluate(update_jaxpr, scalars)[0][()]

    if update_consts:
        raise UntranslatableError("a scatter that closes over arrays")
    return _scatter(new, kind, *operands, **rest)


_COMBINATIONS = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "min": minimum,
    "max": maximum,
}
for _name, _combine in _COMBINATIONS.items():
    rule(f"scatter-{_name}", f"scatter_{_name}")(functools.partial(_scatter, _combine))
