"""The eigenvalues of a large sparse matrix that have the greatest real parts, or moduli.

The rightmost may lie at any frequency, so no one shift finds them. A survey by Arnoldi's method on
the matrix exponential shows about where they are, and shifts placed there find them exactly.
"""

from typing import Any

import numpy as np
from scipy.sparse import linalg

from jaxmeta.numerics.host import graphs
from jaxmeta.numerics.host.factors import Factors
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.tolerances import networks as limits

Values = np.ndarray[Any, np.dtype[np.complex128]]


def rightmost(
    operator: Any, pace: np.ndarray, count: int, expected: Values | None = None
) -> Values:
    """By falling real part; NaN if not found. `pace` bounds the frequencies of slow modes.

    Values that are `expected` take the place of the survey.
    """
    failure = np.full(count, np.nan + 0j)
    margin = limits.SURVEY_MARGIN * float(pace)
    rough = _survey(operator, limits.SURVEY_STEP / float(pace)) if expected is None else expected
    if not len(candidates := rough[(rough.imag >= 0) & np.isfinite(rough)]):
        return failure
    found: Values = np.zeros(0, np.complex128)
    discs: list[tuple[complex, float]] = []
    for _ in range(limits.MOST_SHIFTS):
        values = np.r_[found, found[found.imag > 0].conj()]
        values = values[np.lexsort((-values.imag, -values.real))][:count]
        floor = values[-1].real if len(values) == count else -np.inf
        likely = candidates[candidates.real > floor - margin]
        leads = np.r_[values[values.imag >= 0], np.maximum(likely.real, floor) + 1j * likely.imag]
        if not (unseen := [x for x in leads if not any(_covers(*disc, x) for disc in discs)]):
            return values if len(values) == count else failure
        lead = max(unseen, key=lambda x: x.real)
        shift = lead + margin
        last, near = _closing_in(operator, shift, count + limits.SPARE_EIGENVALUES)
        if not len(near):
            return failure
        discs += [(x, np.abs(near - x).max()) for x in (shift, last)]
        found = _merged(found, near, limits.SAME_EIGENVALUE * float(pace))
    return failure


def outermost(operator: Any, count: int) -> Values:
    """Those furthest from -1, furthest first; NaN if not found. No shift is needed for them."""
    A = graphs.matrix(operator.base)
    U, V = map(graphs.matrix, operator.product) if operator.product else (None, None)

    def step(x: np.ndarray) -> np.ndarray:
        return x + A @ x if U is None or V is None else x + A @ x + U @ (V @ x)

    n = operator.base.size
    start = 1 + 2 * irregular(n)
    if not np.isfinite(step(start)).all():
        return np.full(count, np.nan + 0j)
    one_step = linalg.LinearOperator((n, n), step, dtype=float)  # pyright: ignore[reportCallIssue]
    options: Any = dict(
        v0=start,
        ncv=min(n, limits.SURVEY_BASIS),
        maxiter=limits.MOST_RESTARTS,
        tol=limits.EXACT_EIGENVALUE,
    )
    try:
        # One more, so that a conjugate pair is not cut in two.
        found = np.asarray(linalg.eigs(one_step, count + 1, return_eigenvectors=False, **options))
    except linalg.ArpackError:
        return np.full(count, np.nan + 0j)
    return found[np.lexsort((-found.imag, -np.abs(found)))][:count] - 1


def _covers(shift: complex, radius: float, value: complex) -> bool:
    """Whether the value lies so well within a disc that was searched that its neighbours do too."""
    reach = radius**2 - (shift.real - value.real) ** 2
    # A shift that was aimed at the value and found others nearer has shown that it does not lead.
    aimed = shift.imag == value.imag and shift.real > value.real
    return aimed or 4 * (shift.imag - value.imag) ** 2 <= reach


def _merged(found: Values, new: Values, tolerance: float) -> Values:
    """Both lists in the upper half-plane. A value counts as often as one list has it."""
    new = np.where(np.abs(new.imag) <= tolerance, new.real, new)
    for part in (new[new.imag >= 0], new[new.imag < 0].conj()):
        unmatched = found.copy()
        added = []
        for value in part:
            gaps = np.abs(unmatched - value)
            if gaps.min(initial=np.inf) <= tolerance:
                unmatched[gaps.argmin()] = np.inf
            else:
                added.append(value)
        found = np.r_[found, added]
    return found


def _survey(operator: Any, step: float) -> Values:
    """Rough values of the slowest modes, from steps of the (1, 2) Padé approximation of exp."""
    pole = 2 + 1j * 2**0.5
    factors = Factors(operator, pole / step)
    weight = (6 + 2 * pole) / (1j * pole.imag * step)
    basis = np.zeros((limits.SURVEY_BASIS + 1, factors.size))
    H = np.zeros((limits.SURVEY_BASIS + 1, limits.SURVEY_BASIS))
    basis[0] = 1 + 2 * irregular(factors.size)
    basis[0] /= np.linalg.norm(basis[0])
    k = 0
    for k in range(1, limits.SURVEY_BASIS + 1):
        x = basis[k - 1]
        for _ in range(limits.SURVEY_STEPS):
            x = (weight * factors.solve(x)).real
        if not np.isfinite(x).all():
            return np.zeros(0, complex)
        for _ in range(2):
            H[:k, k - 1] += (overlap := basis[:k] @ x)
            x = x - overlap @ basis[:k]
        H[k, k - 1] = np.linalg.norm(x)
        if H[k, k - 1] <= limits.ARNOLDI_BREAKDOWN * np.abs(H).max():
            break
        basis[k] = x / H[k, k - 1]
    z = np.log(np.linalg.eigvals(H[:k, :k]) + 0j) / limits.SURVEY_STEPS
    # The approximation's logarithm is z - z^4 / 72, which damps oscillations a little.
    values = (z + np.where(np.abs(z) < 1, z**4 / 72, 0)) / step
    return values.astype(np.complex128)


def _closing_in(operator: Any, shift: complex, count: int) -> tuple[complex, Values]:
    """The eigenvalues nearest to a shift, which moves up to them if they lie too close together."""
    for _ in range(limits.MOST_SHIFT_MOVES):
        factors = Factors(operator, shift if shift.imag else shift.real)
        if len(near := _largest_of_inverse(factors, count, limits.EXACT_EIGENVALUE)):
            return shift, shift + 1 / near
        if not len(rough := _largest_of_inverse(factors, 1, limits.ROUGH_EIGENVALUE)):
            break
        shift += limits.SHIFT_APPROACH * (1 / rough[0] if shift.imag else (1 / rough[0]).real)
    return shift, np.zeros(0, np.complex128)


def _largest_of_inverse(factors: Factors, count: int, tolerance: float) -> Values:
    n = factors.size
    dtype = factors.matrix.dtype
    inverse = linalg.LinearOperator((n, n), factors.solve, dtype=dtype)  # pyright: ignore[reportCallIssue]
    start = (1 + 2 * irregular(n)).astype(dtype)
    basis = min(n, limits.SHIFT_BASIS)
    options: Any = dict(v0=start, ncv=basis, maxiter=limits.SHIFT_RESTARTS, tol=tolerance)
    try:
        return np.asarray(linalg.eigs(inverse, count, return_eigenvectors=False, **options))
    except linalg.ArpackError:
        return np.zeros(0, np.complex128)


def eigenvectors(operator: Any, value: np.ndarray, pace: np.ndarray) -> tuple[Values, Values]:
    """Left and right, with left @ right = 1, by inverse iteration."""
    factors = Factors(operator, complex(value) + limits.EIGENVECTOR_SHIFT * float(pace) + 0j)
    pair = [1 + 2 * irregular(factors.size) + 0j]
    for transposed in (False, True):
        x = pair[-1].conj()
        for _ in range(limits.EIGENVECTOR_STEPS):
            x = factors.solve(x, transposed)
            x /= np.linalg.norm(x)
        pair.append(x)
    return pair[2] / (pair[2] @ pair[1]), pair[1]
