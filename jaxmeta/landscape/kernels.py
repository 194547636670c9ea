"""Distances between patches, and the link weights that a dispersal kernel gives them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmeta.numerics import checks
from jaxmeta.numerics.nullable import as_array

EARTH_RADIUS = 6371.0088
_MOST_LINKS = 30_000_000

KERNELS: dict[str, Callable[[Array], Array]] = {
    "exponential": lambda x: jnp.exp(-x),
    "gaussian": lambda x: jnp.exp(-(x**2) / 2),
    "fat_tailed": lambda x: 1 / (1 + x**2) ** 2,
}
_LATITUDE = checks.Domain("between -90 and 90, and come after longitude", lambda x: abs(x) <= 90)
_LONGITUDE = checks.Domain("between -360 and 360", lambda x: abs(x) <= 360)


def weights(distances: Any, scale: Any, kernel: str) -> Array:
    """The kernel at each distance: 1 at distance 0."""
    checks.require_known("kernel", kernel, KERNELS)
    return KERNELS[kernel](distances / checks.as_scalar("scale", scale, checks.POSITIVE))


def neighbours(
    coordinates: Any, geographic: bool, cutoff: float | None
) -> tuple[Int[np.ndarray, "pair 2"], Float[np.ndarray, " pair"]]:
    """Each pair of patches within the cutoff, once, and their distance: in km if `geographic`."""
    from scipy.spatial import KDTree

    if checks.is_traced((coordinates, cutoff)):
        raise TypeError("coordinates and cutoff cannot be traced; the kernel's scale can.")
    coordinates = as_array(coordinates) if hasattr(coordinates, "iloc") else coordinates
    checks.as_floats("coordinates", coordinates)
    points = np.asarray(coordinates, float)
    if points.ndim != 2 or not points.size or (geographic and points.shape[1] != 2):
        raise ValueError(
            "coordinates must have a row for each patch, such as (x, y) or (longitude, latitude), "
            f"but got shape {points.shape}."
        )
    reach = np.inf if cutoff is None else checks.as_number("cutoff", cutoff, checks.POSITIVE)
    if geographic:
        checks.require("Longitude", points[:, 0], _LONGITUDE)
        checks.require("Latitude", points[:, 1], _LATITUDE)
        points = _on_sphere(points)
        reach = 2 * np.sin(reach / EARTH_RADIUS / 2) if reach < np.pi * EARTH_RADIUS else np.inf
    tree = KDTree(points)
    require_few_links(len(points), int(tree.count_neighbors(tree, reach)) - len(points))
    pairs = tree.query_pairs(reach, output_type="ndarray")
    pairs = pairs[np.lexsort(pairs.T[::-1])]
    distances = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    return pairs, _arcs(distances) if geographic else distances


def great_circle(
    starts: Float[np.ndarray, "pair 2"], ends: Float[np.ndarray, "pair 2"]
) -> Float[np.ndarray, " pair"]:
    """The distances in km between rows of (longitude, latitude)."""
    return _arcs(np.linalg.norm(_on_sphere(starts) - _on_sphere(ends), axis=1))


def require_few_links(patches: int, links: int) -> None:
    """Raise before a kernel's links fill the memory."""
    if links > _MOST_LINKS:
        raise ValueError(
            f"These {patches:,} patches would have {links:,} links, but the limit is "
            f"{_MOST_LINKS:,}. Give a cutoff, or a shorter one, beyond which nothing disperses."
        )


def _on_sphere(degrees: Float[np.ndarray, "point 2"]) -> Float[np.ndarray, "point 3"]:
    east, north = np.radians(degrees).T
    return np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]


def _arcs(chords: Float[np.ndarray, " pair"]) -> Float[np.ndarray, " pair"]:
    return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chords / 2, 1))
