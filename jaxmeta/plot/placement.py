"""Places for patches that have no map, such that linked ones lie near each other."""

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.sparse.csgraph import shortest_path

Points = Float[np.ndarray, "patch 2"]

_PIVOTS = 30
# Stress majorisation needs the distance of every pair.
_MOST_REFINED = 300
_REFINEMENTS = 150


def on_circle(count: int) -> Points:
    angles = 2 * np.pi * np.arange(count) / count
    return np.c_[np.cos(angles), np.sin(angles)]


def by_links(links: scipy.sparse.csr_array) -> Points:
    """Pivot multidimensional scaling of the path lengths, refined by stress majorisation."""
    count = links.shape[0]  # pyright: ignore[reportOptionalSubscript]
    joined = scipy.sparse.csr_array(links != 0)
    small = count <= _MOST_REFINED
    pivots = np.arange(count) if small else np.random.default_rng(0).choice(count, _PIVOTS, False)
    steps = shortest_path(joined, directed=False, unweighted=True, indices=pivots).T
    longest = steps[np.isfinite(steps)].max()
    if longest <= 1:
        return on_circle(count)
    steps = np.minimum(steps, longest + 1)
    squares = steps**2 - (steps**2).mean(axis=0)
    vectors, sizes, _ = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), False)
    points = vectors[:, :2] * np.sqrt(sizes[:2] / 2)
    return _refined(points + on_circle(count) / 100, steps) if small else points


def _refined(points: Points, steps: Float[np.ndarray, "patch patch"]) -> Points:
    weights = np.where(steps > 0, 1 / np.maximum(steps, 1) ** 2, 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(_REFINEMENTS):
        apart = np.linalg.norm(points[:, None] - points, axis=-1)
        pull = weights * steps / np.where(apart > 0, apart, 1)
        points = inverse @ (pull.sum(axis=1, keepdims=True) * points - pull @ points)
    return points
