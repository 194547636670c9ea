"""The eigenvalues of a real matrix, by the steps that LAPACK takes.

Those that a permutation shows are read off. The rest of the matrix is balanced, reduced to
Hessenberg form, and iterated by Francis's double-shift QR steps.
"""

import numpy as np

from jaxmeta.numerics.kernel.algebra.elimination import largest_entry, swap_rows
from jaxmeta.numerics.kernel.algebra.orthogonal import (
    power_of_two,
    reflect,
    reflector,
)
from jaxmeta.numerics.kernel.arrays import Array, Lazy, Stored, Type
from jaxmeta.numerics.kernel.flow import Cell, count, indices, loop, when
from jaxmeta.numerics.kernel.scalars import (
    BOOL,
    Complex,
    Number,
    Scalar,
    constant,
    copysign,
    maximum,
    minimum,
    sqrt,
    where,
)

# LAPACK's settings: a scaling must gain this much, each eigenvalue may take so many steps, and
# every tenth step has an odd shift, to break a symmetry at which the iteration stands still.
_BALANCING_GAIN = 0.95
_MOST_STEPS = 300
_ODD_SHIFT_EVERY = 10
_MOST_BALANCING_SWEEPS = 1000


def eigenvalues(matrix: Array) -> list[Array]:
    """In no particular order. NaN if the matrix is not finite, or the iteration fails."""
    dtype = np.result_type(matrix.dtype, np.complex64)
    missing = constant(complex(np.nan, np.nan), dtype)
    values = Lazy(Type(matrix.shape[:1], dtype), lambda _: missing, [], 0).copy()
    H = matrix.copy()
    with when(largest_entry(H) < np.inf):
        n = _isolate(H, values)
        _balance(H, n)
        # What counts as negligible has a floor, which entries of about 1 are far above.
        unit = power_of_two(largest_entry(H))
        for i in indices(H.shape, np.inf):
            H[i] *= 1 / unit
        _reduce_to_hessenberg(H, n)
        _iterate(H, n, values)
        for i in count(0, n):
            values[i] *= unit
    return [values]


def _isolate(H: Stored, values: Stored) -> Scalar:
    """Move each row or column that is zero off its diagonal to the end, and count the others.

    Its eigenvalue is then exact, as that of an absent species should be.
    """
    size = Cell.of(H.shape[0])
    place = Cell.of(0)
    with loop() as leave_unless:
        n = size.value
        i = place.value
        leave_unless(i < n)
        in_row = Cell.of(constant(False, BOOL))
        in_column = Cell.of(constant(False, BOOL))
        for j in count(0, n):
            in_row.value |= H[i, j].differs(0) & j.differs(i)
            in_column.value |= H[j, i].differs(0) & j.differs(i)
        place.value = i + 1
        with when(~(in_row.value & in_column.value)):
            values[n - 1] = H[i, i]
            swap_rows(H, i, n - 1)
            swap_rows(H.T, i, n - 1)
            size.value = n - 1
            place.value = 0
    return size.value


def _balance(H: Stored, n: Scalar) -> None:
    """Scale by powers of two until each row is about as large as its column."""
    changed = Cell.of(constant(True, BOOL))
    sweeps = Cell.of(0)
    with loop() as leave_unless:
        leave_unless(changed.value & (sweeps.value < _MOST_BALANCING_SWEEPS))
        changed.value = False
        sweeps.value += 1
        for i in count(0, n):
            row = Cell.of(constant(0, H.dtype))
            column = Cell.of(constant(0, H.dtype))
            for j in count(0, n):
                row.value += abs(H[i, j])
                column.value += abs(H[j, i])
            with when((row.value > 2 * column.value) | (column.value > 2 * row.value)):
                factor = power_of_two(sqrt(2 * row.value) / sqrt(column.value))
                after = column.value * factor + row.value / factor
                with when(after < _BALANCING_GAIN * (column.value + row.value)):
                    changed.value = True
                    diagonal = H[i, i]
                    for j in count(0, n):
                        H[i, j] *= 1 / factor
                        H[j, i] *= factor
                    H[i, i] = diagonal


def _reduce_to_hessenberg(H: Stored, n: Scalar) -> None:
    for k in count(0, n - 2):
        v = H.T.at(k)
        tau = reflector(v, k + 1, n)
        for j in count(k + 1, n):
            reflect(H.T.at(j), v, tau, k + 1, n)
        for i in count(0, n):
            reflect(H.at(i), v, tau, k + 1, n)
        for i in count(k + 2, n):
            v[i] = 0


def _iterate(H: Stored, n: Scalar, values: Stored) -> None:
    """Step on the last block with no zero below its diagonal, until one or two rows split off."""
    end = Cell.of(n - 1)
    steps = Cell.of(0)
    with loop() as leave_unless:
        last = end.value
        leave_unless((last >= 0) & (steps.value < _MOST_STEPS))
        first = _start_of_block(H, last)
        steps.value += 1
        with when(first < last - 1):
            _francis_step(H, first, last, *_shifts(H, last, steps.value))
        with when(first.equals(last)):
            values[last] = H[last, last]
        with when(first.equals(last - 1)):
            far, near, imaginary = _pair(H, last)
            values[first] = Complex(far, imaginary)
            values[last] = Complex(near, 0 - imaginary)
        with when(first >= last - 1):
            end.value = first - 1
            steps.value = 0
    with when(end.value >= 0):
        for i in count(0, values.size):
            values[i] = complex(np.nan, np.nan)


def _start_of_block(H: Stored, last: Scalar) -> Scalar:
    """The last row whose entry below the diagonal is negligible, as in Ahues & Tisseur (1997)."""
    floats = np.finfo(H.dtype)
    least = floats.tiny / floats.eps
    row = Cell.of(last)
    with loop() as leave_unless:
        k = row.value
        leave_unless(k > 0)
        below = abs(H[k, k - 1])
        beside = abs(H[k - 1, k - 1]) + abs(H[k, k])
        neighbours = abs(H[k - 1, maximum(k - 2, 0)]) + abs(H[minimum(k + 1, last), k])
        negligible = Cell.of(below <= least)
        with when(below <= floats.eps * where(beside.equals(0), neighbours, beside)):
            above = abs(H[k - 1, k])
            own = abs(H[k, k])
            gap = abs(H[k - 1, k - 1] - H[k, k])
            scale = maximum(own, gap) + maximum(below, above)
            effect = minimum(below, above) * (maximum(below, above) / scale)
            allowed = floats.eps * minimum(own, gap) * (maximum(own, gap) / scale)
            negligible.value |= effect <= maximum(allowed, least)
        leave_unless(~negligible.value)
        row.value = k - 1
    with when(row.value > 0):
        H[row.value, row.value - 1] = 0
    return row.value


def _pair(H: Stored, last: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """The eigenvalues of a 2 x 2 block: real parts, the second nearer its corner, and imaginary."""
    corner = H[last, last]
    half = (H[last - 1, last - 1] - corner) * 0.5
    above = H[last - 1, last]
    below = H[last, last - 1]
    unit = power_of_two(abs(half) + abs(above) + abs(below))
    scale = 1 / unit
    product = (above * scale) * (below * scale)
    square = (half * scale) * (half * scale) + product
    root = sqrt(abs(square))
    far = half * scale + copysign(root, half)
    near = where(far.equals(0), 0, -product / far)
    real = square >= 0
    return (
        corner + where(real, far * unit, half),
        corner + where(real, near * unit, half),
        where(real, 0, root * unit),
    )


def _shifts(H: Stored, last: Scalar, steps: Scalar) -> tuple[Scalar, Scalar]:
    """The real and imaginary part of a conjugate pair of shifts."""
    _, real, imaginary = _pair(H, last)
    size = abs(H[last, last - 1]) + abs(H[last - 1, last - 2])
    odd = (steps % _ODD_SHIFT_EVERY).equals(0)
    return where(odd, H[last, last] + 0.75 * size, real), where(odd, 0.6614 * size, imaginary)


def _francis_step(H: Stored, first: Scalar, last: Scalar, real: Scalar, imaginary: Scalar) -> None:
    """Make a bulge at the top of the block, and chase it down by reflections of three rows."""
    # This is the first column of the shifted square. Differences keep close eigenvalues apart.
    a = H[first, first] - real
    scale = 1 / power_of_two(abs(a) + imaginary + abs(H[first + 1, first]))
    below = H[first + 1, first] * scale
    x = Cell.of(below * H[first, first + 1] + a * (a * scale) + imaginary * (imaginary * scale))
    y = Cell.of(below * (a + (H[first + 1, first + 1] - real)))
    z = Cell.of(below * H[first + 2, first + 1])
    for k in count(first, last - 1):
        _reflect_block(H, first, last, k, [x.value, y.value, z.value])
        x.value = H[k + 1, k]
        y.value = H[k + 2, k]
        z.value = H[minimum(k + 3, last), k]
    _reflect_block(H, first, last, last - 1, [x.value, y.value])


def _reflect_block(H: Stored, first: Scalar, last: Scalar, k: Scalar, bulge: list[Number]) -> None:
    """From both sides, by the reflection of rows k and on that leaves one entry of the bulge."""
    tail: Number = sum(map(abs, bulge[1:]))
    with when(tail.differs(0)):
        unit = power_of_two(abs(bulge[0]) + tail)
        x: list[Number] = [entry * (1 / unit) for entry in bulge]
        squares: Number = sum(entry * entry for entry in x)
        norm = copysign(sqrt(squares), x[0])
        head = x[0] + norm
        v = [head.like(1), *(entry / head for entry in x[1:])]
        tau = head / norm
        with when(k > first):
            for i in range(len(x)):
                H[k + i, k - 1] = 0 if i else -norm * unit
        for M, start, end in ((H, k, last), (H.T, first, minimum(k + 3, last))):
            for j in count(start, end + 1):
                old = [M[k + i, j] for i in range(len(v))]
                weight = tau * sum(a * b for a, b in zip(v, old, strict=True))
                for i, entry in enumerate(old):
                    M[k + i, j] = entry - weight * v[i]
