"""The leading eigenvector of a large map, by LOBPCG with an algebraic multigrid preconditioner.

On a map of n cells, Lanczos's method takes about n^1.5 operations and so do sparse LU factors.
This takes about n.
"""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxmeta.numerics.tolerances import networks as limits


def suits(A: sparse.csr_array) -> bool:
    """Whether the graph of an irreducible matrix is that of a large map."""
    nodes = len(A.indptr) - 1
    if nodes < limits.FEWEST_FOR_MULTIGRID or A.nnz < limits.FEWEST_ENTRIES_A_NODE * nodes:
        return False
    order, parents = csgraph.breadth_first_order(A, 0)
    node = order[-1]
    for _ in range(limits.SHORTEST_CROSSING):
        node = parents[node]
        if node == 0:
            return False
    return True


def leading_vector(A: sparse.csr_array) -> Float[np.ndarray, " n"] | None:
    """That of a symmetric non-negative matrix, with a length of 1. None if it was not found."""
    import pyamg

    nodes = len(A.indptr) - 1
    A = A / A.sum(axis=1).max()
    # This is a graph's Laplacian plus a positive diagonal, which is what multigrid is made for.
    shifted = sparse.csr_matrix((1 + limits.MULTIGRID_MARGIN) * sparse.eye_array(nodes) - A)
    shifted.indices = shifted.indices.astype(np.int32, copy=False)
    shifted.indptr = shifted.indptr.astype(np.int32, copy=False)
    smoothers: dict[str, Any] = {
        "presmoother": ("gauss_seidel", {"sweep": "forward"}),
        "postsmoother": ("gauss_seidel", {"sweep": "backward"}),
    }
    grids = pyamg.ruge_stuben_solver(
        shifted, max_coarse=limits.COARSEST_GRID, coarse_solver="splu", **smoothers
    )
    with warnings.catch_warnings():
        # It warns if it falls short, which the residual below shows too.
        warnings.simplefilter("ignore", UserWarning)
        found = linalg.lobpcg(
            shifted,
            np.ones((nodes, 1)),
            M=grids.aspreconditioner(),
            tol=limits.MULTIGRID_RESIDUAL,
            maxiter=limits.MULTIGRID_ITERATIONS,
            largest=False,
        )
    x = found[1][:, 0]
    x = x * np.sign(x.sum()) / np.linalg.norm(x)
    image = A @ x
    residual = np.linalg.norm(image - (x @ image) * x)
    return x if residual < 10 * limits.MULTIGRID_RESIDUAL else None
