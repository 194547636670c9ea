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

# Below this many nodes, the other methods are as quick.
_FEWEST_NODES = 5000
# A tree has two entries a node, and factors with no fill.
_FEWEST_ENTRIES_A_NODE = 2.1
# A network that is crossed in fewer steps has long links, which fill the coarse grids.
_SHORTEST_CROSSING = 30
# The residual, relative to the radius. Rounding stalls LOBPCG at about a hundredth of it.
_TOLERANCE = 1e-12
# Random habitat takes up to 150 iterations, and smooth habitat 10 to 40.
_MOST_ITERATIONS = 600
# The shift stays this far above the radius, so that the coarsest grid is never singular.
_MARGIN = 1e-9
_COARSEST_GRID = 500


def suits(A: sparse.csr_array) -> bool:
    """Whether the graph of an irreducible matrix is that of a large map."""
    nodes = len(A.indptr) - 1
    if nodes < _FEWEST_NODES or A.nnz < _FEWEST_ENTRIES_A_NODE * nodes:
        return False
    order, parents = csgraph.breadth_first_order(A, 0)
    node = order[-1]
    for _ in range(_SHORTEST_CROSSING):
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
    shifted = sparse.csr_matrix((1 + _MARGIN) * sparse.eye_array(nodes) - A)
    shifted.indices = shifted.indices.astype(np.int32, copy=False)
    shifted.indptr = shifted.indptr.astype(np.int32, copy=False)
    smoothers: dict[str, Any] = {
        "presmoother": ("gauss_seidel", {"sweep": "forward"}),
        "postsmoother": ("gauss_seidel", {"sweep": "backward"}),
    }
    grids = pyamg.ruge_stuben_solver(
        shifted, max_coarse=_COARSEST_GRID, coarse_solver="splu", **smoothers
    )
    with warnings.catch_warnings():
        # It warns if it falls short, which the residual below shows too.
        warnings.simplefilter("ignore", UserWarning)
        found = linalg.lobpcg(
            shifted,
            np.ones((nodes, 1)),
            M=grids.aspreconditioner(),
            tol=_TOLERANCE,
            maxiter=_MOST_ITERATIONS,
            largest=False,
        )
    x = found[1][:, 0]
    x = x * np.sign(x.sum()) / np.linalg.norm(x)
    image = A @ x
    residual = np.linalg.norm(image - (x @ image) * x)
    return x if residual < 10 * _TOLERANCE else None
