"""A raster's habitat as patches, and the links between cells that touch."""

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from jaxmeta.io.errors import warn
from jaxmeta.io.libraries import rasterio, shapely
from jaxmeta.io.maps.rasters import Raster
from jaxmeta.io.maps.references import Ground, reference_of
from jaxmeta.landscape.origin import Cells
from jaxmeta.numerics.checks import required

# The steps (down, right) that reach each neighbour once.
STEPS = {4: ((0, 1), (1, 0)), 8: ((0, 1), (1, 0), (1, 1), (1, -1))}


def of_raster(
    file: str, raster: Raster, where: str | None, geographic: bool | None, merge: int | None = None
) -> Cells:
    """Numbered row by row. With `merge`, cells that touch by so many neighbours are one patch."""
    habitat = raster.habitat(file, where)
    if raster.placement is None:
        remedy = "For lengths on the ground, save it with its coordinates or a world file."
        warn(file, f"this raster has no placement, so its cells have a size of 1. {remedy}")
    height, width = habitat.shape
    corners = np.array([[0.5, 0.5, 1], [width - 0.5, height - 0.5, 1]]) @ raster.transform.T
    reference = reference_of(file, raster.crs, geographic, corners, raster.metres)
    patch = np.full(habitat.shape, -1, np.int32)
    if merge is None:
        patch[habitat] = np.arange(np.count_nonzero(habitat))
    else:
        ndimage.label(habitat, ndimage.generate_binary_structure(2, merge // 4), output=patch)
        patch -= 1
    return Cells(reference, raster.transform, patch, merge is not None)


def touching(cells: Cells, neighbours: int) -> Int[np.ndarray, "pair 2"]:
    """Each pair of neighbouring cells of habitat, once. A map of the whole globe closes up."""
    height, width = cells.patch.shape
    size = abs(cells.transform[0, 0])
    closed = cells.reference.geographic and width > 2 and abs(width * size - 360) < size / 2
    padded = np.pad(cells.patch, ((0, 1), (0, 0)), constant_values=-1)
    padded = np.pad(padded, ((0, 0), (1, 1)), "wrap")
    if not closed:
        padded[:, [0, -1]] = -1
    pairs = []
    for down, right in STEPS[neighbours]:
        other = padded[down : down + height, 1 + right : 1 + right + width]
        linked = (cells.patch >= 0) & (other >= 0)
        pairs.append(np.c_[cells.patch[linked], other[linked]])
    return np.concatenate(pairs)


def areas(cells: Cells) -> Float[np.ndarray, " patch"]:
    """In the square of the unit of lengths."""
    centres = cells.centres()
    ground = Ground.of(cells.reference, centres)
    if not ground.curved:
        (a, b), (c, d) = cells.transform[:, :2]
        return cells.total(np.full(len(centres), abs(a * d - b * c)))
    sides = []
    for side in cells.transform[:, :2].T:
        start, end = (np.radians(ground.degrees(centres + way * side / 2)) for way in (-1, 1))
        turn = (end[:, 0] - start[:, 0] + np.pi) % (2 * np.pi) - np.pi
        # Longitude and the sine of latitude are coordinates of equal area.
        sides.append((turn, np.sin(end[:, 1]) - np.sin(start[:, 1])))
    (a, b), (c, d) = sides
    return cells.total(np.abs(a * d - b * c) * ground.radius**2)


def outlines(cells: Cells) -> np.ndarray:
    """Each patch as a shapely geometry."""
    if not cells.merged:
        corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2 @ cells.transform[:, :2].T
        return shapely.polygons(cells.centres()[:, None] + corners)
    transform = rasterio.Affine(*cells.transform.ravel())
    traced = required("rasterio.features", "gis").shapes(
        cells.patch, cells.patch >= 0, 4, transform
    )
    parts = sorted(traced, key=lambda part: part[1])
    polygons = [shapely.geometry.shape(outline) for outline, _ in parts]
    return shapely.multipolygons(polygons, indices=[int(patch) for _, patch in parts])
