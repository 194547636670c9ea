"""Primitives that combine the entries along some axes: sums, extremes, products and sorting."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxmeta.numerics.kernel.arrays import (
    SMALL,
    Array,
    Stored,
    Type,
    as_number,
    empty,
    folded,
    folding_cost,
    generated,
)
from jaxmeta.numerics.kernel.flow import Cell, Index, count, indices, loop
from jaxmeta.numerics.kernel.rules.shapes import inserted
from jaxmeta.numerics.kernel.scalars import BOOL, Number, Scalar, constant, maximum, minimum, where
from jaxmeta.numerics.kernel.subroutines import called, in_each_lane
from jaxmeta.numerics.kernel.translation import rule


def _extreme(dtype: np.dtype, end: str) -> Any:
    if dtype.kind in "iu":
        return getattr(np.iinfo(dtype), end)
    return end == "max" if dtype == BOOL else {"min": -np.inf, "max": np.inf}[end]


_Combination = tuple[Callable[[Any, Any], Number], Callable[[np.dtype], Any]]
# Each operation, and the value of a type that it leaves unchanged.
_COMBINATIONS: dict[str, _Combination] = {
    "sum": (operator.add, lambda _: 0),
    "prod": (operator.mul, lambda _: 1),
    "max": (maximum, lambda dtype: _extreme(dtype, "min")),
    "min": (minimum, lambda dtype: _extreme(dtype, "max")),
    "or": (operator.or_, lambda _: 0),
    "and": (operator.and_, lambda dtype: ~dtype.type(0)),
}


def _merger(rank: int, *groups: Sequence[int]) -> Callable[[Index], Index]:
    """From an index that lists these groups of axes and then the rest, to one in order."""
    order = [int(axis) for group in groups for axis in group]
    order += [axis for axis in range(rank) if axis not in order]
    places = [order.index(axis) for axis in range(rank)]
    return lambda index: tuple([index[place] for place in places])


def reduced(kind: Type, x: Array, axes: Sequence[int], name: str) -> Array:
    combine, neutral = _COMBINATIONS[name]
    first = constant(neutral(x.dtype), x.dtype)
    shape = tuple(x.shape[axis] for axis in axes)
    merged = _merger(len(x.shape), axes)

    def entry(i: Index) -> Number:
        return folded(shape, combine, first, lambda k: x[merged(k + i)], x.lanes)

    return generated(kind, entry, [x], folding_cost(shape, 1 + x.cost))


def _register(name: str) -> None:
    combine, neutral = _COMBINATIONS[name]

    @rule(f"reduce_{name}")
    def _(kind: Type, x: Array, *, axes: Sequence[int]) -> Array:
        return reduced(kind, x, axes, name)

    def cumulative(kind: Type, x: Array, *, axis: int, reverse: bool) -> Array:
        result = empty(kind, x.lanes)
        total = Cell(x.dtype, x.lanes)
        length = x.shape[axis]
        for others in indices(x.shape[:axis] + x.shape[axis + 1 :], 3 * length):
            total.value = constant(neutral(x.dtype), x.dtype)
            for (k,) in indices([length], 3):
                index = inserted(others, axis, length - 1 - k if reverse else k)
                result[index] = total.value = combine(total.value, x[index])
        return result

    if name not in ("or", "and"):
        rule(f"cum{name}")(cumulative)


for _name in _COMBINATIONS:
    _register(_name)


@rule("unvmap_any")
def _any(kind: Type, x: Array) -> Array:
    """Equinox's test of a whole batch. In a kernel, each point takes its own branches."""
    return reduced(kind, x, range(len(x.shape)), "or")


def _position_rule(is_better: Callable[[Scalar, Scalar], Scalar]) -> Callable[..., Array]:
    def position(kind: Type, x: Array, *, axes: Sequence[int], index_dtype: Any) -> Array:
        (axis,) = axes
        x = x.computed()
        length = x.shape[axis]

        def entry(i: Index) -> Number:
            best = Cell(x.dtype, x.lanes)
            place = Cell(kind.dtype, x.lanes)
            best.value = x[inserted(i, axis, 0)]
            place.value = 0
            for (k,) in indices([length - 1], 1 if x.size <= SMALL else 6):
                old = best.value
                new = x[inserted(i, axis, k + 1)]
                # The first NaN wins.
                wins = is_better(new, old) | (new.differs(new) & old.equals(old))
                best.value = where(wins, new, old)
                place.value = where(wins, as_number(k + 1, kind.dtype), place.value)
            return place.value

        return generated(kind, entry, [x], folding_cost((length,), 6))

    return position


rule("argmax")(_position_rule(operator.gt))
rule("argmin")(_position_rule(operator.lt))


@rule("dot_general")
def _product(
    kind: Type, a: Array, b: Array, *, dimension_numbers: Any, preferred_element_type: Any = None
) -> Array:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    a = a.computed()
    b = b.computed()
    shape = tuple(a.shape[axis] for axis in summed_a)
    into_a = _merger(len(a.shape), summed_a, batch_a)
    into_b = _merger(len(b.shape), summed_b, batch_b)
    own = len(a.shape) - len(summed_a)
    add, multiply = (maximum, minimum) if kind.dtype == BOOL else (operator.add, operator.mul)

    def entry(i: Index) -> Number:
        def term(k: Index) -> Number:
            factors = a[into_a(k + i[:own])], b[into_b(k + i[: len(batch_b)] + i[own:])]
            return multiply(*(x.astype(kind.dtype) for x in factors))

        return folded(shape, add, constant(0, kind.dtype), term, max(a.lanes, b.lanes))

    return generated(kind, entry, [a, b], folding_cost(shape, 2))


def _precedes(these: Sequence[Number], those: Sequence[Number]) -> Scalar:
    """The order of words in a dictionary, with NaN as the last letter."""
    flag = constant(False, BOOL)
    parts = [[part for x in numbers for part in x.parts] for numbers in (these, those)]
    for a, b in reversed(list(zip(*parts, strict=True))):
        flag = (
            (a < b)
            | (a.equals(a) & b.differs(b))
            | (flag & ~(b < a) & (a.equals(a) | b.differs(b)))
        )
    return flag


def _merge_sort(rows: Sequence[Stored], keys: int) -> None:
    """Sort all rows by the first few, keeping equal entries in their order."""
    n = rows[0].size
    merged = [empty(x.type) for x in rows]
    width = Cell.of(1)
    with loop() as leave_unless:
        leave_unless(width.value < n)
        for start in count(0, n, 2 * width.value):
            middle = minimum(start + width.value, n)
            end = minimum(middle + width.value, n)
            left = Cell.of(start)
            right = Cell.of(middle)
            for k in count(start, end):
                i = left.value
                j = right.value
                heads = [[x[minimum(place, n - 1)] for x in rows[:keys]] for place in (j, i)]
                from_right = (j < end) & ((i >= middle) | _precedes(*heads))
                for target, x in zip(merged, rows, strict=True):
                    target[k] = x[where(from_right, j, i)]
                left.value = where(from_right, i, i + 1)
                right.value = where(from_right, j + 1, j)
        for x, source in zip(rows, merged, strict=True):
            x.assign(source)
        width.value *= 2


@rule("sort")
def _sort(
    types: list[Type], *operands: Array, dimension: int, is_stable: bool, num_keys: int
) -> list[Array]:
    shape = types[0].shape

    def body(*arrays: Array) -> list[Stored]:
        results = [x.copy() for x in arrays]
        for others in indices(shape[:dimension] + shape[dimension + 1 :], np.inf):
            rows = [x.along(dimension, others) for x in results]
            _merge_sort(rows, num_keys)
        return results

    return in_each_lane(
        lambda *xs: called(("sort", dimension, num_keys), body, xs), operands, types
    )
