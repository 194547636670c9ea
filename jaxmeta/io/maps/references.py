"""Coordinate systems: the unit of lengths, and lengths on the ground."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmeta.io.errors import fault, option
from jaxmeta.landscape.kernels import EARTH_RADIUS
from jaxmeta.landscape.origin import Reference
from jaxmeta.numerics.checks import required

Points = Float[np.ndarray, "point 2"]

WGS84 = "EPSG:4326"
DEGREES = Reference(WGS84, True, "km", 1000.0)

# UTM and national grids are truer than this, and the sphere that would replace them is no truer.
_MOST_DISTORTION = 0.003
_PROBES = 50
_SHORT_UNITS = {"metre": "m", "meter": "m", "kilometre": "km", "foot": "ft", "US survey foot": "ft"}


def library(name: str) -> Any:
    """One of the libraries of the extra `gis`."""
    return required(name, "gis")


def reference_of(file: str, crs: str | None, geographic: bool | None, points: Points) -> Reference:
    """The system that the file states, unless `geographic` overrules it."""
    reference = Reference()
    if crs == WGS84:
        reference = DEGREES
    elif crs is not None:
        system = _system(file, crs)
        unit = system.axis_info[0].unit_name
        if system.is_geographic and unit.casefold().startswith("degree"):
            reference = DEGREES._replace(crs=crs)
        elif system.is_geographic:
            raise fault(file, f"its angles are in the unit {unit!r}. Save the map in WGS 84.")
        elif system.is_projected:
            metres = system.axis_info[0].unit_conversion_factor
            reference = Reference(crs, False, _SHORT_UNITS.get(unit, unit), metres)
    if geographic is not None and geographic != reference.geographic:
        reference = DEGREES if geographic else Reference()
    if reference.geographic and (np.abs(points) > [360, 90]).any():
        raise fault(
            file,
            "the coordinates should be degrees of longitude and latitude, but reach "
            f"{np.abs(points).max():g}. If they are planar, give {option('geographic', False)}.",
        )
    return reference


def same_system(file: str, first: str | None, second: str | None) -> bool:
    """Whether two coordinate systems agree, as far as both are known."""
    if first is None or second is None or first == second:
        return True
    first_system = _system(file, first)
    second_system = _system(file, second)
    if first_system.equals(second_system, ignore_axis_order=True):
        return True
    # ESRI's .prj files spell the same system differently.
    code = first_system.to_epsg()
    return code is not None and code == second_system.to_epsg()


def _system(file: str, crs: str) -> Any:
    pyproj = library("pyproj")
    try:
        return pyproj.CRS(crs).to_2d()
    except pyproj.exceptions.CRSError as error:
        raise fault(file, "its coordinate system is not known. Save it with another.") from error


class Ground(NamedTuple):
    """How to measure a map: on its own plane, or else on the sphere.

    `projection` takes a distorted map's coordinates back to degrees.
    """

    reference: Reference
    projection: Any = None

    @classmethod
    def of(cls, reference: Reference, points: Points) -> "Ground":
        """The plane, unless the projection stretches it, as Web Mercator does."""
        if reference.geographic or reference.crs is None or reference.metres is None:
            return cls(reference)
        pyproj = library("pyproj")
        system = pyproj.CRS(reference.crs).to_2d()
        projection = pyproj.Proj(system)
        extremes = np.r_[points.argmin(axis=0), points.argmax(axis=0)]
        probes = np.r_[points[extremes], points[:: max(1, len(points) // _PROBES)]]
        start = projection(*probes.T, inverse=True)
        # One metre along each axis and along the diagonal.
        for step in np.array([[1, 0], [0, 1], [0.5**0.5, 0.5**0.5]]) / reference.metres:
            end = projection(*(probes + step).T, inverse=True)
            lengths = system.get_geod().inv(*start, *end)[2]
            if np.isfinite(lengths).all() and np.abs(lengths - 1).max() > _MOST_DISTORTION:
                return cls(reference, projection)
        return cls(reference)

    @property
    def curved(self) -> bool:
        return self.reference.geographic or self.projection is not None

    @property
    def per_km(self) -> float:
        """The length of a km in the map's unit."""
        return 1000 / (self.reference.metres or np.nan)

    def degrees(self, points: Points) -> Points:
        """Longitudes and latitudes, on a curved map."""
        if self.projection is None:
            return points
        return np.column_stack(self.projection(*points.T, inverse=True))

    def local_plane(self, points: Points, kind: str) -> Any:
        """A projection of the sphere about these points, to the map's unit: "stere" or "laea"."""
        east, north = np.radians(self.degrees(points)).T
        x = (np.cos(north) * np.cos(east)).mean()
        y = (np.cos(north) * np.sin(east)).mean()
        centre = np.degrees([np.arctan2(y, x), np.arctan2(np.sin(north).mean(), np.hypot(x, y))])
        radius = EARTH_RADIUS * self.per_km
        return library("pyproj").Proj(proj=kind, lon_0=centre[0], lat_0=centre[1], R=radius)

    def flattened(self, geometries: np.ndarray, plane: Any) -> np.ndarray:
        """Geometries on a `local_plane`."""

        def move(points: Points) -> Points:
            return np.column_stack(plane(*self.degrees(points).T))

        return library("shapely").transform(geometries, move)
