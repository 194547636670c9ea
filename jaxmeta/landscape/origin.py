"""Where a landscape came from: how its file was read, and where its patches lie on the map."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

if TYPE_CHECKING:
    from jaxmeta.landscape import Landscape


class Reference(NamedTuple):
    """A coordinate system. Lengths are in `unit`, which is km if coordinates are degrees."""

    crs: str | None = None
    geographic: bool = False
    unit: str | None = None
    metres: float | None = None


@dataclass(frozen=True, eq=False)
class Shapes:
    """A point for each patch, which is the centroid of its shapely geometry if it has one."""

    reference: Reference
    points: Float[np.ndarray, "patch 2"]
    geometries: Shaped[np.ndarray, " patch"] | None = None


@dataclass(frozen=True, eq=False)
class Cells:
    """The patch of each cell of a raster, or -1. A `merged` patch may have many cells.

    `transform` takes (column, row, 1), counted from the first cell's outer corner, to (x, y).
    """

    reference: Reference
    transform: Float[np.ndarray, "2 3"]
    patch: Int[np.ndarray, "row column"]
    merged: bool = False

    def centres(self) -> Float[np.ndarray, "cell 2"]:
        """Those of the cells of habitat, row by row."""
        rows, columns = np.nonzero(self.patch >= 0)
        return np.c_[columns + 0.5, rows + 0.5] @ self.transform[:, :2].T + self.transform[:, 2]

    def total(self, values: Float[np.ndarray, " cell"]) -> Float[np.ndarray, " patch"]:
        """Each patch's sum over its cells."""
        return np.bincount(self.patch[self.patch >= 0], values)

    def mean(self, values: Float[np.ndarray, " cell"]) -> Float[np.ndarray, " patch"]:
        """Each patch's mean over its cells."""
        return self.total(values) / self.total(np.ones(len(values)))

    @property
    def points(self) -> Float[np.ndarray, "patch 2"]:
        return np.column_stack([self.mean(axis) for axis in self.centres().T])

    def painted(self, values: Float[np.ndarray, " patch"]) -> Float[np.ndarray, "row column"]:
        """A value for each patch as a raster, with NaN outside the habitat."""
        return np.append(np.asarray(values, float), np.nan)[self.patch]


class Origin(NamedTuple):
    """`kept` marks the file's rows that became patches, and `left_out` names the others."""

    reading: str
    layout: Shapes | Cells | None = None
    kept: Bool[np.ndarray, " row"] | None = None
    left_out: frozenset[str] = frozenset()


def with_origin(landscape: "Landscape", origin: Origin) -> "Landscape":
    """A new landscape, marked with its origin.

    The mark is no part of the pytree. So landscapes from different files share compiled code and
    can be stacked, and one that comes out of `jit` has no origin rather than another's.
    """
    object.__setattr__(landscape, "_origin", origin)
    return landscape


def origin_of(landscape: "Landscape") -> Origin:
    """What `with_origin` noted. That of a landscape which was not read is blank."""
    return vars(landscape).get("_origin", Origin(""))


def layout_of(landscape: "Landscape") -> Shapes | Cells:
    """Where the patches lie. Raises if that is not known."""
    layout = origin_of(landscape).layout
    if layout is None:
        raise ValueError(
            "This landscape has no map. Read it from a map or from coordinates, or give a matrix "
            'or list of links its places, as in patches="reefs.gpkg" (--patches reefs.gpkg).'
        )
    return layout
