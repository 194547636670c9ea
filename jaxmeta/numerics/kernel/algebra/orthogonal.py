"""Householder reflections, QR factors, and singular values by one-sided Jacobi rotations."""

import numpy as np

from jaxmeta.numerics.kernel.algebra.elimination import largest_entry, magnitude, swap_rows
from jaxmeta.numerics.kernel.arrays import Array, Lazy, Stored, Type, as_number, empty
from jaxmeta.numerics.kernel.flow import Cell, Position, count, loop, when
from jaxmeta.numerics.kernel.scalars import (
    BOOL,
    INDEX,
    Number,
    Scalar,
    constant,
    copysign,
    maximum,
    minimum,
    real_type,
    sqrt,
    where,
)

# Convergence is quadratic, and ten sweeps are usual.
_MOST_SWEEPS = 60


def power_of_two(x: Scalar) -> Scalar:
    """The largest that is at most x, within the range where its inverse is a float too."""
    floats = np.finfo(x.dtype)
    bits = np.dtype(f"i{x.dtype.itemsize}")
    bounded = minimum(maximum(x, floats.tiny), 1 / floats.tiny)
    return (bounded.view(bits) & x.dtype.type(np.inf).view(bits)).view(x.dtype)


def _squared(x: Number) -> Scalar:
    return sum(part * part for part in x.parts)  # pyright: ignore[reportReturnType]


def reflector(x: Stored, first: Position, end: Position) -> Number:
    """Find the reflection I - tau v v* that leaves only the first of x[first:end], and return tau.

    As in LAPACK, x[first] becomes what is left, and the others become v, whose first entry is 1.
    """
    size = Cell.of(magnitude(x[first].imag))
    for i in count(first + 1, end):
        size.value += magnitude(x[i])
    tau = Cell.of(constant(0, x.dtype))
    with when(size.value.differs(0)):
        unit = power_of_two(size.value + abs(x[first].real))
        scale = 1 / unit
        head = x[first] * scale
        squares = Cell.of(_squared(head))
        for i in count(first + 1, end):
            squares.value += _squared(x[i] * scale)
        left = -copysign(sqrt(squares.value), head.real)
        tau.value = (left - head) / left
        factor = 1 / (head - left)
        for i in count(first + 1, end):
            x[i] = x[i] * scale * factor
        x[first] = left * unit
    return tau.value


def reflect(x: Stored, v: Stored, tau: Number, first: Position, end: Position) -> None:
    """Multiply x[first:end] by I - tau v v*, for a v from `reflector`."""
    product = Cell.of(x[first])
    for i in count(first + 1, end):
        product.value += v[i].conjugate() * x[i]
    weight = tau * product.value
    x[first] -= weight
    for i in count(first + 1, end):
        x[i] -= weight * v[i]


def _identity(rows: int, columns: int, dtype: np.dtype) -> Stored:
    def entry(index: tuple[Position, ...]) -> Number:
        return as_number(index[0], INDEX).equals(index[1]).astype(dtype)

    return Lazy(Type((rows, columns), dtype), entry, [], 2).copy()


def _orthonormalised(vectors: Stored, wanted: int) -> Stored:
    """The first `wanted` columns of Q as rows, for a matrix that is given by its columns too.

    That matrix is left as the transpose of R, with the reflections above its diagonal.
    """
    width, length = vectors.shape
    taus = empty(Type((min(width, length),), vectors.dtype))
    for k in count(0, taus.size):
        tau = taus[k] = reflector(vectors.at(k), k, length)
        for j in count(k + 1, width):
            reflect(vectors.at(j), vectors.at(k), tau.conjugate(), k, length)
    basis = _identity(wanted, length, vectors.dtype)
    for k in count(taus.size - 1, -1, -1):
        for j in count(k, wanted):
            reflect(basis.at(j), vectors.at(k), taus[k], k, length)
    return basis


def qr(A: Stored, full: bool) -> list[Array]:
    rows, columns = A.shape
    inner = rows if full else min(rows, columns)
    vectors = A.T.copy()
    basis = _orthonormalised(vectors, inner)

    def upper(index: tuple[Position, ...]) -> Number:
        i, j = index
        return where(as_number(i, INDEX) <= j, vectors[j, i], 0)

    return [basis.T, Lazy(Type((inner, columns), A.dtype), upper, [vectors], 2)]


def svd(A: Stored, full: bool, vectors: bool) -> list[Array]:
    """The singular values, falling, and any `vectors` U and V*. NaN unless A is finite."""
    tall = A.shape[0] >= A.shape[1]
    largest = largest_entry(A)
    unit = where(largest < np.inf, power_of_two(largest), np.nan)
    source = A.T if tall else A
    # The rows of W are the columns of A, or of its transpose if that is the taller.
    W = Lazy(source.type, lambda i: source[i] * (1 / unit), [source], 1).copy()
    few, many = W.shape
    V = _identity(few, few, A.dtype)
    norms = _orthogonalised(W, V)
    values = Lazy(norms.type, lambda i: norms[i] * unit, [norms], 1)
    if not vectors:
        return [values]
    # Normalising would fail where a singular value is zero, but QR gives a whole basis.
    U = _orthonormalised(W, many if full else few)
    for k in count(0, few):
        sign = copysign(unit.like(1), W[k, k].real) * (unit / unit)
        for j in count(0, few):
            V[k, j] *= sign
    adjoint = Lazy(V.type, lambda i: V[i].conjugate(), [V], 1)
    if tall:
        return [values, U.T, adjoint]
    return [values, Lazy(V.type, lambda i: adjoint[i[::-1]], [adjoint], 0), U]


def _orthogonalised(W: Stored, V: Stored) -> Stored:
    """Rotate pairs of rows of both until W's are orthogonal, sort them, and return their norms."""
    rows, length = W.shape
    real = real_type(W.dtype)
    floats = np.finfo(real)

    def product(i: Position, j: Position) -> Number:
        total = Cell.of(constant(0, W.dtype))
        for k in count(0, length):
            total.value += W[i, k].conjugate() * W[j, k]
        return total.value

    rotated = Cell.of(constant(True, BOOL))
    sweeps = Cell.of(0)
    with loop() as leave_unless:
        leave_unless(rotated.value & (sweeps.value < _MOST_SWEEPS))
        sweeps.value += 1
        rotated.value = False
        for i in count(0, rows):
            for j in count(i + 1, rows):
                a = product(i, i).real
                b = product(j, j).real
                c = product(i, j)
                # A row whose square is near underflow is zero, beside a largest entry of 1.
                matters = minimum(a, b) > floats.tiny / floats.eps**2
                with when(matters & (abs(c) > length**0.5 * floats.eps * sqrt(a) * sqrt(b))):
                    rotated.value = True
                    _rotate((W, V), i, j, (b - a) / (2 * abs(c)), c / abs(c))

    norms = empty(Type((rows,), real))
    for i in count(0, rows):
        norms[i] = sqrt(product(i, i).real)
    for i in count(0, rows):
        for j in count(i + 1, rows):
            with when(norms[j] > norms[i]):
                norms[i], norms[j] = norms[j], norms[i]
                swap_rows(W, i, j)
                swap_rows(V, i, j)
    return norms


def _rotate(
    matrices: tuple[Stored, ...], i: Position, j: Position, cotangent: Scalar, phase: Number
) -> None:
    """Rotate two rows by the smaller angle whose double has this cotangent."""
    tangent = copysign(1 / (abs(cotangent) + sqrt(1 + cotangent * cotangent)), cotangent)
    cosine = 1 / sqrt(1 + tangent * tangent)
    sine = phase * (cosine * tangent)
    for M in matrices:
        for k in count(0, M.shape[1]):
            x = M[i, k]
            y = M[j, k]
            M[i, k] = x * cosine - sine.conjugate() * y
            M[j, k] = sine * x + y * cosine
