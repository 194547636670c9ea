"""The eigenvalues of movement on a large landscape, from its structure where it has any."""

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Complex

from jaxmeta.landscape.links import Links
from jaxmeta.landscape.movement import RULES
from jaxmeta.numerics.tolerances import networks as limits
from jaxmeta.numerics.tolerances.equilibria import MOST_MODAL_PATCHES
from jaxmeta.numerics.xla.staging import outside_any_trace


def movement_matrix(links: Links, rule: str) -> scipy.sparse.csr_array:
    """The matrix of `Landscape.move` for SciPy. The weights must not be traced."""
    with outside_any_trace():
        scale = np.asarray(RULES[rule](links))
        weights = links.to_scipy()
    between = weights - scipy.sparse.diags_array(weights.diagonal())
    matrix = scipy.sparse.csr_array((between - scipy.sparse.diags_array(between.sum(0))) * scale)
    matrix.eliminate_zeros()
    return matrix


def eigenvalues(operator: scipy.sparse.csr_array) -> Complex[np.ndarray, " mode"] | None:
    """All of them, or None if that would take long."""
    size = operator.diagonal().size
    entries = operator.tocoo()
    for columns in (n for n in range(size, 0, -1) if size % n == 0):
        if (values := _periodic(entries, size // columns, columns)) is not None:
            return values
    symmetric = abs(operator - operator.T).max() <= limits.SYMMETRIC_WEIGHTS * abs(operator).max()
    if symmetric:
        for columns in (n for n in range(size, 0, -1) if size % n == 0):
            if (values := _separable(operator, size // columns, columns)) is not None:
                return values
    if size > MOST_MODAL_PATCHES:
        return None
    return (np.linalg.eigvalsh if symmetric else np.linalg.eigvals)(operator.toarray()) + 0j


def _periodic(entries: scipy.sparse.coo_array, rows: int, columns: int) -> np.ndarray | None:
    """If every patch of a ring or torus of this shape has the same links, a Fourier transform."""
    i, j = np.divmod(entries.row, columns)
    k, m = np.divmod(entries.col, columns)
    shifts = (i - k) % rows, (j - m) % columns
    stencil = np.zeros((rows, columns))
    first = entries.col == 0
    stencil[shifts[0][first], shifts[1][first]] = entries.data[first]
    same = entries.nnz == first.sum() * stencil.size
    if same and np.allclose(stencil[shifts], entries.data, rtol=limits.SAME_WEIGHT, atol=0):
        return np.fft.fft2(stencil).ravel()
    return None


def _separable(operator: scipy.sparse.csr_array, rows: int, columns: int) -> np.ndarray | None:
    """On a chain, or a grid of two chains, every sum of an eigenvalue of each."""
    steps = operator.diagonal(1)[: columns - 1], operator.diagonal(columns)[::columns]
    chains = []
    for weights in steps:
        leaving = np.r_[weights, 0] + np.r_[0, weights]
        links = scipy.sparse.diags_array(weights, offsets=1, shape=(len(leaving),) * 2)
        chains.append(links + links.T - scipy.sparse.diags_array(leaving))
    difference = abs(scipy.sparse.kronsum(*chains) - operator).max()
    if difference > limits.SAME_WEIGHT * abs(operator).max():
        return None
    along, across = (
        scipy.linalg.eigvalsh_tridiagonal(x.diagonal(), x.diagonal(1), lapack_driver="sterf")
        for x in chains
    )
    return np.add.outer(along, across).ravel() + 0j
