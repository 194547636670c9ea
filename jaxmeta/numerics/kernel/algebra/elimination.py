"""Gaussian elimination with partial pivoting, and substitution in a triangular matrix.

These are part of an implicit time step, so they also serve several lanes at once.
"""

import operator
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jaxmeta.numerics.kernel.arrays import (
    SMALL,
    Array,
    Stored,
    Type,
    as_number,
    empty,
    folded,
    generated,
)
from jaxmeta.numerics.kernel.flow import Cell, Position, count, indices, when
from jaxmeta.numerics.kernel.scalars import (
    BOOL,
    INDEX,
    Number,
    Scalar,
    constant,
    maximum,
    real_type,
    where,
)

_PIVOT = np.dtype(np.int32)
# Up to this size, the loops over a real matrix are written out.
_TINY = 5
# The doubles in a vector of AVX2.
_VECTOR = 4


def _loops_for(A: Array, size: int) -> Callable[..., Iterable[Position]]:
    return range if size <= _TINY and A.dtype.kind == "f" else count


def magnitude(x: Number) -> Scalar:
    """Within a factor of 1.5 of the modulus, and quicker to find."""
    return sum(map(abs, x.parts))  # pyright: ignore[reportReturnType]


def largest_entry(A: Array) -> Scalar:
    """Its magnitude. NaN if any entry is."""
    largest = Cell.of(constant(0, real_type(A.dtype)))
    for i in indices(A.shape, np.inf):
        largest.value = maximum(largest.value, magnitude(A[i]))
    return largest.value


def swap_rows(A: Stored, i: Position, j: Position) -> None:
    for k in count(0, A.shape[1]):
        A[i, k], A[j, k] = A[j, k], A[i, k]


def lu(matrix: Array) -> list[Array]:
    """Both factors in one matrix, the row that was exchanged with each, and the rows' order."""
    rows, columns = matrix.shape
    span = _loops_for(matrix, max(rows, columns))
    A = matrix.copy()
    pivots = empty(Type((min(rows, columns),), _PIVOT), A.lanes)
    order = _numbers(rows).copy(A.lanes)
    # Landscapes are sparse, and so are a cycle's equations. But 0 * NaN must not be passed over.
    is_dense = _may_spread_nan(A) if span is count else constant(True, BOOL)
    for k in span(0, pivots.size):
        best = Cell.of(as_number(k, INDEX).spread(A.lanes))
        largest = Cell.of(magnitude(A[k, k]))
        for i in span(k + 1, rows):
            larger = magnitude(A[i, k]) > largest.value
            best.value = where(larger, i, best.value)
            largest.value = where(larger, magnitude(A[i, k]), largest.value)
        pivots[k] = best.value
        with when(best.value.differs(k)):
            _exchange([A, order.reshaped((rows, 1))], k, best.value)
        pivot = where(largest.value.equals(0), 1, A[k, k])
        for i in span(k + 1, rows):
            ratio = A[i, k] = A[i, k] / pivot
            with when(is_dense | ratio.differs(0)):
                _subtract(A.at(i), ratio, A.at(k), k + 1)
    return [A, pivots, order]


def _may_spread_nan(A: Stored) -> Scalar:
    """Whether any entry is not finite. Several sums are quicker than one maximum."""
    zero = constant(0, A.dtype)
    total = Cell.of(zero.real.spread(A.lanes))
    for i in count(0, A.shape[0]):
        total.value += magnitude(
            folded(A.shape[1:], operator.add, zero, lambda j, i=i: A[(i, *j)], A.lanes)
        )
    return ~(total.value < np.inf)


def _subtract(target: Stored, factor: Number, source: Stored, first: Position) -> None:
    """target -= factor * source from this entry on. One point's long rows fill vectors instead."""
    (length,) = target.shape
    if length >= 2 * _VECTOR and target.strides == source.strides == (1,):
        for j in count(first, length - _VECTOR + 1, _VECTOR):
            these, those = (
                Stored(Type((), x.dtype), x.at(j).pointer, _VECTOR) for x in (target, source)
            )
            these[()] -= factor * those[()]
        first = length - (length - as_number(first, INDEX)) % _VECTOR
    span = _loops_for(target, length) if isinstance(first, int) else count
    for j in span(first, length):
        target[j] -= factor * source[j]


def _exchange(matrices: list[Stored], k: Position, other: Scalar) -> None:
    """Swap row k with a later one, which may differ from lane to lane."""
    for i in [other] if other.lanes == 1 else count(k + 1, matrices[0].shape[0]):
        chosen = other.equals(i) if other.lanes > 1 else constant(True, BOOL)
        with when(chosen):
            for A in matrices:
                for j in _loops_for(A, A.shape[1])(0, A.shape[1]):
                    upper, lower = A[k, j], A[i, j]
                    A[k, j], A[i, j] = where(chosen, lower, upper), where(chosen, upper, lower)


def _numbers(count: int) -> Array:
    return generated(Type((count,), _PIVOT), lambda i: as_number(i[0], _PIVOT))


def permutation(pivots: Array, size: int) -> list[Array]:
    """The order of the rows after these exchanges."""
    order = _numbers(size).copy()
    for k in count(0, pivots.size):
        other = pivots[(k,)].astype(INDEX)
        other = where((other >= 0) & (other < size), other, k)
        order[k], order[other] = order[other], order[k]
    return [order]


class Triangle(NamedTuple):
    """Which of A X = B and X A = B is meant, and how the triangle of A is read."""

    on_the_left: bool
    lower: bool
    transposed: bool
    conjugated: bool
    unit_diagonal: bool


def substituted(matrix: Stored, sides: Array, form: Triangle) -> list[Array]:
    """The solution X."""
    solution = sides.copy(max(matrix.lanes, sides.lanes))
    # X A = B is the transpose of a problem with A on the left.
    X = solution if form.on_the_left else solution.T
    flipped = form.transposed == form.on_the_left
    A = matrix.T if flipped else matrix
    n, width = X.shape
    # A time step solves many times with one matrix, and then the solution can stay in registers.
    span = range if X.lanes > 1 and X.size <= SMALL else _loops_for(A, n)

    def entry(i: Position, j: Position) -> Number:
        return A[i, j].conjugate() if form.conjugated else A[i, j]

    # Each solved row is taken from those that remain, so that no sum waits for its last term.
    for step in span(0, n):
        i = step if form.lower != flipped else n - 1 - step
        for (column,) in indices([width], 2):
            solved = X[i, column] = (
                X[i, column] if form.unit_diagonal else X[i, column] / entry(i, i)
            )
            for j in span(i + 1, n) if form.lower != flipped else span(0, i):
                X[j, column] -= entry(j, i) * solved
    return [solution]
