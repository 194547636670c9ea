"""LU factors of a sparse matrix plus a product of two, kept for the next solve."""

import hashlib
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxmeta.numerics.host import graphs


class Factors:
    """Those of A + U V - shift I. The product is never formed: it borders the matrix instead."""

    def __init__(self, operator: Any, shift: complex = 0.0) -> None:
        A, self.size = graphs.matrix(operator.base), operator.base.size
        A = A - shift * sparse.eye_array(self.size)
        if operator.product is not None:
            U, V = map(graphs.matrix, operator.product)
            used = np.flatnonzero(np.diff(V.indptr))
            A = sparse.block_array([[A, U[:, used]], [V[used], -sparse.eye_array(len(used))]])
        self.matrix = sparse.csr_array(A)
        # Full rows are made to weigh so little that they are chosen last, and cause no fill.
        sums = abs(self.matrix).sum(axis=1)
        self.weights = np.where(_full_rows(self.matrix), 1e-7, 1) / np.where(sums > 0, sums, 1)
        scaled = sparse.csc_array(self.matrix * self.weights[:, None])
        self.lu: Any = None
        for nudge in (0, 1e-14) if np.isfinite(scaled.data).all() else ():
            try:
                self.lu = decomposed(scaled + nudge * sparse.eye_array(len(sums), format="csc"))
                break
            except RuntimeError:
                continue

    def solve(self, b: np.ndarray, transposed: bool = False, refined: bool = False) -> np.ndarray:
        if self.lu is None:
            return np.nan * b

        def once(b: np.ndarray) -> np.ndarray:
            return (
                self.weights * self.lu.solve(b, "T")
                if transposed
                else self.lu.solve(self.weights * b)
            )

        padded = np.zeros(len(self.weights), self.matrix.dtype)
        padded[: self.size] = b
        x = once(padded)
        if refined:
            x += once(padded - (self.matrix.T if transposed else self.matrix) @ x)
        return x[: self.size]

    def positive_determinant(self) -> bool:
        if self.lu is None:
            return False
        n = len(self.weights)
        moves = sparse.csr_array((np.ones(n), (self.lu.perm_r, self.lu.perm_c)))
        swaps = n - csgraph.connected_components(moves)[0]
        return (swaps + (self.lu.U.diagonal() < 0).sum() + n - self.size) % 2 == 0


def _full_rows(matrix: Any) -> np.ndarray:
    return np.diff(sparse.csr_array(matrix).indptr) > 100 + 10 * matrix.shape[0] ** 0.5


def decomposed(matrix: Any, pivoting: float = 1e-3) -> Any:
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
