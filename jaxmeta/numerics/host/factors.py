"""LU factors of a sparse matrix plus a product of two, kept for the next solve."""

import hashlib
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxmeta.numerics.host import graphs
from jaxmeta.numerics.host.band import BandFactors, as_band
from jaxmeta.numerics.tolerances import networks as limits


class Factors:
    """Those of A + U V - shift I. The product is never formed: it borders the matrix instead."""

    def __init__(self, operator: Any, shift: complex = 0.0) -> None:
        self.size = operator.base.size
        A = _shifted(operator.base, shift)
        if operator.product is not None:
            U, V = map(graphs.matrix, operator.product)
            used = np.flatnonzero(np.diff(V.indptr))
            blocks = [[A, U[:, used]], [V[used], -sparse.eye_array(len(used))]]
            A = sparse.csr_array(sparse.block_array(blocks))
        self.matrix = A
        sums = np.add.reduceat(abs(A.data), A.indptr[:-1])
        importance = np.where(_full_rows(A), limits.FULL_ROW_WEIGHT, 1)
        self.weights = importance / np.where(sums > 0, sums, 1)
        values = A.data * np.repeat(self.weights, np.diff(A.indptr))
        scaled = sparse.csr_array((values, A.indices, A.indptr), A.shape)
        self.lu: BandFactors | _GeneralFactors | None = None
        if np.isfinite(values).all():
            self.lu = _regular(scaled) or _regular(_nudged(scaled))

    def solve(self, b: np.ndarray, transposed: bool = False, refined: bool = False) -> np.ndarray:
        if border := len(self.weights) - self.size:
            b = np.concatenate([b, np.zeros(border)])
        b = b.astype(self.matrix.dtype, copy=False)
        x = self._substituted(b, transposed)
        if refined:
            matrix = self.matrix.T if transposed else self.matrix
            x += self._substituted(b - matrix @ x, transposed)
        return x[: self.size]

    def _substituted(self, b: np.ndarray, transposed: bool) -> np.ndarray:
        if self.lu is None:
            return np.nan * b
        if transposed:
            return self.weights * self.lu.solve(b, transposed)
        return self.lu.solve(self.weights * b, transposed)

    def positive_determinant(self) -> bool:
        if self.lu is None:
            return False
        # Each unknown of the border has -1 on the diagonal.
        return self.lu.positive_determinant() == ((len(self.weights) - self.size) % 2 == 0)


class _GeneralFactors:
    """SuperLU's, for any pattern."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.lu = decomposed(matrix.tocsc())

    def solve(self, b: np.ndarray, transposed: bool) -> np.ndarray:
        return self.lu.solve(b, "T" if transposed else "N")

    def positive_determinant(self) -> bool:
        n = len(self.lu.perm_r)
        moves = sparse.csr_array((np.ones(n), (self.lu.perm_r, self.lu.perm_c)))
        swaps = n - csgraph.connected_components(moves)[0]
        return (swaps + (self.lu.U.diagonal() < 0).sum()) % 2 == 0


def _shifted(entries: Any, shift: complex) -> sparse.csr_array:
    """Less `shift` times the identity. The whole diagonal is stored, so no row is empty."""
    kept = entries.values != 0
    each = np.arange(entries.size, dtype=entries.rows.dtype)
    rows = np.concatenate([entries.rows[kept], each])
    columns = np.concatenate([entries.columns[kept], each])
    diagonal = np.full(entries.size, -shift, np.result_type(shift, float))
    values = np.concatenate([entries.values[kept], diagonal])
    return sparse.csr_array((values, (rows, columns)), (entries.size,) * 2)


def _regular(matrix: sparse.csr_array) -> BandFactors | _GeneralFactors | None:
    """The factors that suit the pattern, or None if a pivot is exactly zero."""
    band = as_band(matrix)
    try:
        return _GeneralFactors(matrix) if band is None else BandFactors(*band)
    except (RuntimeError, np.linalg.LinAlgError):
        return None


def _nudged(matrix: sparse.csr_array) -> sparse.csr_array:
    return matrix + limits.SINGULAR_NUDGE * sparse.eye_array(len(matrix.indptr) - 1)


def _full_rows(matrix: Any) -> np.ndarray:
    """COLAMD's rule of ten times the root of the size, which leaves a small matrix's rows alone."""
    return np.diff(matrix.tocsr().indptr) > 100 + 10 * matrix.shape[0] ** 0.5


def decomposed(matrix: Any, pivoting: float = limits.PIVOTING) -> Any:
    """SuperLU's factors, in an order that suits a nearly symmetric pattern of small blocks."""
    # Minimum degree gives less fill, but takes quadratic time over a row that is full.
    order = "COLAMD" if _full_rows(matrix).any() else "MMD_AT_PLUS_A"
    options = {"SymmetricMode": True}
    return linalg.splu(matrix, order, pivoting, relax=4, panel_size=4, options=options)


_latest: tuple[bytes, Factors] | None = None


def _factors(operator: Any) -> Factors:
    global _latest
    digest = hashlib.sha1(usedforsecurity=False)
    for part in (operator.base, *(operator.product or ())):
        for x in (part.rows, part.columns, part.values, np.array(part.size)):
            digest.update(np.ascontiguousarray(x))
    if (latest := _latest) is None or latest[0] != digest.digest():
        _latest = latest = digest.digest(), Factors(operator)
    return latest[1]


def solve(operator: Any, b: np.ndarray, transposed: bool) -> np.ndarray:
    return _factors(operator).solve(b, transposed, refined=True)


def positive_determinant(operator: Any) -> bool:
    return _factors(operator).positive_determinant()
