"""Gathers, scatters and dynamic slices, as places in the flattened array of each lane.

The places are a step of their own, so that fixed indices are worked out once.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn
from jax.lax import GatherScatterMode

from jaxmeta.numerics.xla.interpreter.block import Lanes, in_lane, joined, lane_count
from jaxmeta.numerics.xla.interpreter.rules import Function

_OUTSIDE = -1


class Indexing(NamedTuple):
    """`use(*arrays, locate(*indices))`, where `indices` says which of the operands those are."""

    locate: Function
    indices: range
    use: Function


class _Windows(NamedTuple):
    """Windows of some `sizes` in an array of a `shape`, in the terms of `jax.lax.gather`."""

    shape: Sequence[int]
    sizes: Sequence[int]
    offset_dims: Sequence[int]
    collapsed: Sequence[int]
    start_index_map: Sequence[int]
    operand_batching: Sequence[int] = ()
    indices_batching: Sequence[int] = ()
    clips: bool = True

    def places(self, starts: Lanes) -> Lanes:
        """In the flattened array, for each entry of the windows that begin at these indices."""
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        batch = starts.shape[:-2]
        corner = np.zeros((*batch, starts.shape[-1]), np.intp)
        inside = np.ones(corner.shape, bool)
        for i, axis in enumerate(self.start_index_map):
            start = starts[..., i, :].astype(np.intp)
            clipped = np.minimum(np.maximum(start, 0), self.shape[axis] - self.sizes[axis])
            inside &= clipped == start
            corner += strides[axis] * clipped
        for axis, own in zip(self.operand_batching, self.indices_batching, strict=True):
            corner += strides[axis] * np.expand_dims(np.indices(batch)[own], -1)

        places = corner
        for axis, size in enumerate(self.sizes):
            if axis not in (*self.collapsed, *self.operand_batching):
                places = places[..., None, :] + strides[axis] * np.arange(size)[:, None]
                inside = inside[..., None, :]
        if not self.clips:
            places = np.where(inside, places, _OUTSIDE)
        return np.moveaxis(places, range(len(batch), places.ndim - 1), self.offset_dims)

    def places_from(self, *starts: Lanes) -> Lanes:
        return self.places(joined([x[None] for x in starts], 0))


def indexing(equation: JaxprEqn) -> Indexing | None:
    """How to run an equation that reads or writes at computed indices."""
    name = equation.primitive.name
    given = equation.params
    avals: list[Any] = [x.aval for x in equation.invars]
    if not avals or not all(x.size for x in avals) or not avals[0].ndim:
        return None
    shape = avals[0].shape
    axes = range(len(shape))
    match name:
        case "dynamic_slice":
            windows = _Windows(shape, given["slice_sizes"], axes, (), axes)
            return Indexing(windows.places_from, range(1, len(avals)), _gathered)
        case "dynamic_update_slice":
            windows = _Windows(shape, avals[1].shape, axes, (), axes)
            return Indexing(windows.places_from, range(2, len(avals)), _with_set)
        case "gather":
            fills = given["mode"] == GatherScatterMode.FILL_OR_DROP
            numbers = given["dimension_numbers"]
            windows = _Windows(shape, given["slice_sizes"], *numbers, clips=not fills)
            use = functools.partial(_filled, given["fill_value"]) if fills else _gathered
            return Indexing(windows.places, range(1, 2), use)
        case "scatter" if given["update_jaxpr"] is not None:
            # This applies a function of the user's to each entry.
            return None
        case "scatter" | "scatter-add":
            numbers = given["dimension_numbers"]
            single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
            lengths = (avals[2].shape[axis] for axis in numbers.update_window_dims)
            sizes = [1 if axis in single else next(lengths) for axis in axes]
            windows = _Windows(
                shape, sizes, *numbers, clips=given["mode"] == GatherScatterMode.CLIP
            )
            use = _with_set if name == "scatter" else _with_added
            return Indexing(windows.places, range(1, 2), use)
    return None


def _among_lanes(places: Lanes, lanes: int) -> Lanes:
    return places if lanes == 1 else places * lanes + np.arange(lanes)


def _gathered(x: Lanes, places: Lanes) -> Lanes:
    lanes = x.shape[-1]
    if places.shape[-1] == 1:
        return x.reshape(-1, lanes).take(places[..., 0], axis=0)
    return x.ravel().take(_among_lanes(places, lanes))


def _filled(value: Any, x: Lanes, places: Lanes) -> Lanes:
    return np.where(places == _OUTSIDE, np.asarray(value, x.dtype), _gathered(x, places))


def _scattered(write: Function, x: Lanes, updates: Lanes, places: Lanes) -> Lanes:
    lanes = lane_count([x, updates, places])
    # The last row takes what falls outside.
    rows = np.zeros((x.size // x.shape[-1] + 1, lanes), x.dtype)
    rows[:-1] = x.reshape(-1, x.shape[-1])
    places, updates = np.broadcast_arrays(_among_lanes(places, lanes), updates)
    write(rows.ravel(), places.ravel(), updates.ravel())
    return rows[:-1].reshape(*x.shape[:-1], lanes)


_with_set = functools.partial(_scattered, np.put)
_with_added = functools.partial(_scattered, np.add.at)


def searching(equation: JaxprEqn) -> Function | None:
    """The function of `searchsorted`, which from jax 0.12 on is one equation."""
    operation: Any = equation.params.get("_prim")
    if type(operation).__name__ != "SearchSorted" or operation.in_avals[0].ndim != 1:
        return None

    side = operation.params["side"]
    dtype = operation.out_aval.dtype

    def search(table: Lanes, values: Lanes) -> list[Lanes]:
        if table.shape[-1] == 1:
            return [np.searchsorted(table[:, 0], values, side).astype(dtype)]
        places = [np.searchsorted(x, in_lane(values, i), side) for i, x in enumerate(table.T)]
        return [np.stack(places, axis=-1).astype(dtype)]

    return search
