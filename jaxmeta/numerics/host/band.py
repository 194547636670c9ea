"""LU factors of a sparse matrix whose graph is long and thin, as those of rings and chains are."""

import functools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import get_blas_funcs, get_lapack_funcs
from scipy.sparse import csgraph

from jaxmeta.numerics.tolerances import roots


class BandFactors:
    """LAPACK's factors, with the unknowns in an `order` that keeps entries near the diagonal."""

    def __init__(self, band: np.ndarray, order: np.ndarray) -> None:
        """`band` is in the storage of LAPACK's gbtrf, as wide above the diagonal as below."""
        self.order = order
        self.places = np.argsort(order)
        self.width = width = len(band) // 3
        routines: Any = get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
        gbtrf, self.gbtrs = routines
        self.tbsv: Any = get_blas_funcs("tbsv", (band,))
        self.factors, self.pivots, zero_pivot = gbtrf(band, width, width)
        if zero_pivot:
            raise np.linalg.LinAlgError("The matrix is exactly singular.")
        self.diagonal = self.factors[2 * width]
        self.exchanges = np.count_nonzero(self.pivots != np.arange(len(order)))
        # The factors are L U D, with ones on the diagonals of L and U, so that no solve divides.
        self.reciprocals = 1 / self.diagonal
        self.lower = np.asfortranarray(self.factors[2 * width :])
        self.upper = np.asfortranarray(self.factors[width : 2 * width + 1] * self.reciprocals)

    def solve(self, b: np.ndarray, transposed: bool) -> np.ndarray:
        width = self.width
        x = b[self.order]
        if self.exchanges or transposed:
            x = self.gbtrs(self.factors, width, width, x, self.pivots, trans=int(transposed))[0]
        else:
            # Both factors are then bands as narrow as the matrix, which halves the time.
            x = self.tbsv(width, self.lower, x, lower=1, diag=1, overwrite_x=1)
            x = self.reciprocals * self.tbsv(width, self.upper, x, diag=1, overwrite_x=1)
        return x[self.places]

    def positive_determinant(self) -> bool:
        return (self.exchanges + np.count_nonzero(self.diagonal < 0)) % 2 == 0


def as_band(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray] | None:
    """The arguments of `BandFactors`, in the reverse Cuthill-McKee order; None if it is wide."""
    n = len(matrix.indptr) - 1
    counts = np.diff(matrix.indptr)
    # Ordering would take quadratic time over a row or a column that is full.
    if max(counts.max(), np.bincount(matrix.indices).max()) > 2 * roots.WIDEST_BAND + 1:
        return None
    order = _narrow_order(*(x.astype(np.int32).tobytes() for x in (matrix.indices, matrix.indptr)))
    places = np.argsort(order)
    columns = places[matrix.indices]
    below = np.repeat(places, counts) - columns
    if (width := abs(below).max()) > roots.WIDEST_BAND:
        return None
    band = np.zeros((3 * width + 1, n), matrix.dtype, order="F")
    band[2 * width + below, columns] = matrix.data
    return band, order


@functools.lru_cache(maxsize=1)
def _narrow_order(columns: bytes, starts: bytes) -> np.ndarray:
    """Of a pattern in compressed rows. A search meets the same one again and again."""
    indices, indptr = (np.frombuffer(x, np.int32) for x in (columns, starts))
    n = len(indptr) - 1
    pattern = sparse.csr_array((np.ones(len(indices)), indices, indptr), (n, n))
    return csgraph.reverse_cuthill_mckee(pattern)
