"""The structure of a sparse matrix's graph."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse import csgraph

from jaxmeta.numerics.tolerances import networks as limits


def matrix(entries: Any) -> sparse.csr_array:
    """A list of entries as a matrix with no stored zeros."""
    kept = entries.values != 0
    values = entries.values[kept].astype(np.result_type(entries.values, float))
    return sparse.csr_array(
        (values, (entries.rows[kept], entries.columns[kept])), (entries.size,) * 2
    )


def components(entries: Any, connection: str = "strong") -> Int[np.ndarray, " n"]:
    """For each node, the first node of its component."""
    labels = csgraph.connected_components(matrix(entries), connection=connection)[1]
    return np.unique(labels, return_index=True)[1][labels]


def _forest(pattern: sparse.csr_array) -> Int[np.ndarray, " n"]:
    """Each node's parent in a breadth-first search of each component; a root is its own."""
    n = pattern.diagonal().size
    roots = np.unique(csgraph.connected_components(pattern, directed=False)[1], return_index=True)[
        1
    ]
    ends = np.r_[pattern.indptr, pattern.nnz + len(roots)]
    joined = sparse.csr_array(
        (np.ones(ends[-1]), np.r_[pattern.indices, roots], ends), (n + 1, n + 1)
    )
    parents = csgraph.breadth_first_order(joined, n)[1][:n]
    return np.where(parents == n, np.arange(n), parents)


def _path_sums(parents: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The sum of `steps` from each node to its root, by doubling."""
    while (parents != parents[parents]).any():
        steps = steps + steps[parents]
        parents = parents[parents]
    return steps


def potential(entries: Any) -> Float[np.ndarray, " n"]:
    """Logarithms of units that make opposite links equal along a spanning tree."""
    A = matrix(entries)
    nodes = np.arange(entries.size)
    paired = sparse.csr_array(A.multiply(A.T))
    if (A != A.T).nnz == 0 or paired.nnz < A.nnz / 2:
        return np.zeros(entries.size)
    parents = _forest(paired)
    steps = np.log(A[nodes, parents] / A[parents, nodes]) / 2
    return _path_sums(parents, np.where(parents == nodes, 0, steps))


def is_thin(A: sparse.csr_array) -> bool:
    """Whether the graph is like a tree or a map, so that its LU factors stay sparse."""
    pattern = sparse.csr_array(A + A.T)
    parents = _forest(pattern)
    nodes = np.arange(len(parents))
    depths = _path_sums(parents, (parents != nodes).astype(int))
    loops = (pattern.nnz - np.count_nonzero(pattern.diagonal())) // 2 - np.count_nonzero(depths)
    return bool(min(loops, np.bincount(depths)[1:].max(initial=0)) <= limits.WIDEST_THIN)
