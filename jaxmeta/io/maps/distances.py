"""Distances between the patches of a map, on the ground and in the map's unit."""

import numpy as np
from jaxtyping import Float, Int

from jaxmeta.io.libraries import shapely
from jaxmeta.io.maps.references import Ground, Points
from jaxmeta.landscape import kernels

Neighbours = tuple[Int[np.ndarray, "pair 2"], Float[np.ndarray, " pair"]]

# Coordinates in the millions round a distance that is exactly the cutoff to either side of it.
_ROUNDING = 1e-9
# Pairs are measured so many at a time, since each makes a line.
_BLOCK = 100_000


def between_points(ground: Ground, points: Points, cutoff: float | None) -> Neighbours:
    """Each pair within the cutoff, once, and its distance."""
    cutoff = None if cutoff is None else cutoff * (1 + _ROUNDING)
    if not ground.curved:
        return kernels.neighbours(points, False, cutoff)
    reach = None if cutoff is None else cutoff / ground.per_km
    pairs, lengths = kernels.neighbours(ground.degrees(points), True, reach)
    return pairs, lengths * ground.per_km


def between_edges(
    ground: Ground, points: Points, geometries: np.ndarray, cutoff: float | None
) -> Neighbours:
    """The same for the nearest points of two geometries, about these centroids."""
    reach = np.inf if cutoff is None else cutoff * (1 + _ROUNDING)
    plane = None
    stretch = 1.0
    if ground.curved:
        # The stereographic projection keeps angles, so the nearest points stay the nearest.
        plane = ground.local_plane(points, "stere")
        geometries = ground.flattened(geometries, plane)
        farthest = np.abs(shapely.total_bounds(geometries)).max() * 2**0.5
        stretch += (farthest / (2 * kernels.EARTH_RADIUS * ground.per_km)) ** 2
    if cutoff is None:
        kernels.require_few_links(len(points), len(points) * (len(points) - 1))
        pairs = np.column_stack(np.triu_indices(len(points), 1))
    else:
        pairs = shapely.STRtree(geometries).query(geometries, "dwithin", reach * stretch).T
        kernels.require_few_links(len(points), len(pairs) - len(points))
        pairs = pairs[pairs[:, 0] < pairs[:, 1]]
        pairs = pairs[np.lexsort(pairs.T[::-1])]
    shapely.prepare(geometries)
    lengths = np.zeros(len(pairs))
    for i in range(0, len(pairs), _BLOCK):
        lines = shapely.shortest_line(*geometries[pairs[i : i + _BLOCK].T])
        if plane is None:
            lengths[i : i + _BLOCK] = shapely.length(lines)
        else:
            ends = np.column_stack(plane(*shapely.get_coordinates(lines).T, inverse=True))
            lengths[i : i + _BLOCK] = kernels.great_circle(ends[::2], ends[1::2]) * ground.per_km
    near = lengths <= reach
    return pairs[near], lengths[near]
