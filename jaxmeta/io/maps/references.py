"""Coordinate systems: the unit of lengths, and distances on the ground in that unit."""

import re
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmeta.io.errors import fault, option, warn
from jaxmeta.io.libraries import pyproj, shapely
from jaxmeta.landscape import kernels
from jaxmeta.landscape.origin import Reference

Points = Float[np.ndarray, "point 2"]
Neighbours = tuple[Int[np.ndarray, "pair 2"], Float[np.ndarray, " pair"]]

WGS84 = "EPSG:4326"
DEGREES = Reference(WGS84, True, "km", 1000.0)
METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "mi": 1609.344}

# UTM and national grids are truer than this, and the sphere that would replace them is no truer.
_MOST_DISTORTION = 0.003
_PROBES = 50
# No false easting or northing is as many metres.
_FARTHEST = 1e8
# Those of the units of METRES in NetCDF files.
_SPELLINGS = ("m|met(er|re)s?", "km|kilomet(er|re)s?", "ft|(us.survey.)?f(oo|ee)ts?", "mi|miles?")
# Coordinates in the millions round a distance that is exactly the cutoff to either side of it.
_ROUNDING = 1e-9
# Pairs are measured so many at a time, since each makes a line.
_BLOCK = 100_000


def reference_of(
    file: str, crs: str | None, geographic: bool | None, points: Points, metres: float | None = None
) -> Reference:
    """The system that the file states, or else its unit of `metres`. `geographic` overrules it."""
    reference = DEGREES if crs == WGS84 else _planar(None, metres)
    if crs not in (None, WGS84):
        system = _system(file, crs)
        axis = system.axis_info[0]
        if system.is_geographic and not axis.unit_name.casefold().startswith("degree"):
            raise fault(file, f"its angles are in {axis.unit_name!r}. Save the map in WGS 84.")
        if system.is_geographic:
            reference = DEGREES._replace(crs=crs)
        elif system.is_projected:
            reference = _planar(crs, axis.unit_conversion_factor)
    remedy = f"To take them as planar, give {option('geographic', False)}."
    if geographic is not None and geographic != reference.geographic:
        reference = DEGREES if geographic else Reference()
    elif reference.crs and not reference.geographic and _is_astray(file, reference, points):
        if geographic is False:
            return reference._replace(crs=None)
        cause = f"its coordinates lie far outside the zone of {_system(file, crs).name!r}"
        warn(file, f"{cause}, which may be the wrong system and rescale all lengths. {remedy}")
    if reference.geographic and (np.abs(points) > [360, 90]).any():
        cause = "the coordinates should be degrees of longitude and latitude"
        raise fault(file, f"{cause}, but reach {np.abs(points).max():g}. {remedy}")
    return reference


def _planar(crs: str | None, metres: float | None) -> Reference:
    if metres is None:
        return Reference()
    known = (unit for unit in METRES if np.isclose(METRES[unit], metres))
    return Reference(crs, False, next(known, f"units of {metres:g} m"), metres)


def _is_astray(file: str, reference: Reference, points: Points) -> bool:
    """Whether a projected map lies far outside the zone for which its projection is meant."""
    system = _system(file, reference.crs)
    probes = _probes(points)
    east, north = pyproj.Proj(system)(*probes.T, inverse=True)
    if not np.isfinite([east, north]).all():
        return True
    # Older descriptions of a system leave out its zone.
    zone = system.area_of_use or ((code := system.to_epsg()) and pyproj.CRS(code).area_of_use)
    west, south, last, top = zone.bounds if zone else (-180, -90, 180, 90)
    if not zone and system.coordinate_operation.method_name == "Transverse Mercator":
        meridian = system.coordinate_operation.params[1].value
        west, last = meridian - 3, meridian + 3
    half = ((last - west) % 360 or 360) / 2
    aside = np.abs((east - west - half + 180) % 360 - 180) - half
    outside = np.max([aside * np.cos(np.radians(north)), south - north, north - top])
    # Maps often spill over. That is suspect if it rescales them, or if they may be in degrees.
    suspect = Ground.of(reference, points).curved or (np.abs(probes) <= [360, 90]).all()
    return bool(outside > (1 if suspect else 10))


def _probes(points: Points) -> Points:
    extremes = np.r_[points.argmin(axis=0), points.argmax(axis=0)]
    return np.r_[points[extremes], points[:: max(1, len(points) // _PROBES)]]


def of_cf(file: str, mapping: dict[str, Any], unit: str, degrees: bool) -> tuple[Any, float | None]:
    """The system of a NetCDF grid mapping, in the axes' `unit`, or else that unit in metres.

    `degrees` says that the axes are called longitude and latitude.
    """
    found = (re.fullmatch(rf"([\d.]+ +)?({words})", unit.lower().strip()) for words in _SPELLINGS)
    lengths = zip(found, METRES.values(), strict=True)
    metres = next((float(x[1] or 1) * length for x, length in lengths if x), None)
    if not mapping.keys() & {"crs_wkt", "spatial_ref", "grid_mapping_name"}:
        return WGS84 if degrees and not metres else None, metres
    # CF gives the false origin in the axes' unit, but pyproj reads and writes it in metres.
    origin = {x: mapping[x] * (metres or 1) for x in mapping if x.startswith("false_")}
    in_unit = all(abs(value) < _FARTHEST for value in origin.values())
    system = _system(file, pyproj.CRS.from_cf(mapping | origin if in_unit else mapping).to_wkt())
    own = system.axis_info[0].unit_conversion_factor
    if system.is_projected and unit and metres is None:
        if "degree" in unit:
            return WGS84, None
        raise fault(file, f"its axes are in {unit!r}, which is no known unit of length.")
    if not system.is_projected or np.isclose(metres or own, own):
        return system.to_wkt(), None
    details = {key: value for key, value in system.to_json_dict().items() if key != "id"}
    for axis in details["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": unit, "conversion_factor": metres}
    return pyproj.CRS.from_json_dict(details).to_wkt(), None


def same_system(file: str, first: str | None, second: str | None) -> bool:
    """Whether two coordinate systems agree, as far as both are known."""
    if first is None or second is None or first == second:
        return True
    one, other = _system(file, first), _system(file, second)
    # ESRI's .prj files spell the same system differently.
    return one.equals(other, ignore_axis_order=True) or (one.to_epsg() or 0) == other.to_epsg()


def _system(file: str, crs: str | None) -> Any:
    try:
        system = pyproj.CRS(crs).to_2d()
    except pyproj.exceptions.CRSError as error:
        raise fault(file, "its coordinate system is not known. Save it with another.") from error
    # A bound system only adds a shift to WGS 84.
    return system.source_crs if system.is_bound else system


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
        system = pyproj.CRS(reference.crs).to_2d()
        projection = pyproj.Proj(system)
        probes = _probes(points)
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

    @property
    def radius(self) -> float:
        """The Earth's, in the map's unit."""
        return kernels.EARTH_RADIUS * self.per_km

    def degrees(self, points: Points) -> Points:
        """Longitudes and latitudes, on a curved map."""
        if self.projection is None:
            return points
        return np.column_stack(self.projection(*points.T, inverse=True))

    def local_plane(self, points: Points, kind: str) -> Any:
        """A projection of the sphere about these points, to the map's unit: "stere" or "laea"."""
        east, north = np.radians(self.degrees(points)).T
        mean = (np.cos(north) * np.exp(1j * east)).mean()
        east, north = np.degrees([np.angle(mean), np.arctan2(np.sin(north).mean(), abs(mean))])
        return pyproj.Proj(proj=kind, lon_0=east, lat_0=north, R=self.radius)

    def flattened(self, geometries: np.ndarray, plane: Any) -> np.ndarray:
        """Geometries on a `local_plane`."""
        return shapely.transform(geometries, lambda x: np.column_stack(plane(*self.degrees(x).T)))

    def between_points(self, points: Points, cutoff: float | None) -> Neighbours:
        """Each pair within the cutoff, once, and its distance."""
        cutoff = None if cutoff is None else cutoff * (1 + _ROUNDING)
        if not self.curved:
            return kernels.neighbours(points, False, cutoff)
        reach = None if cutoff is None else cutoff / self.per_km
        pairs, lengths = kernels.neighbours(self.degrees(points), True, reach)
        return pairs, lengths * self.per_km

    def between_edges(
        self, points: Points, geometries: np.ndarray, cutoff: float | None
    ) -> Neighbours:
        """The same for the nearest points of two geometries, about these centroids."""
        reach = np.inf if cutoff is None else cutoff * (1 + _ROUNDING)
        plane = None
        stretch = 1.0
        if self.curved:
            # The stereographic projection keeps angles, so the nearest points stay the nearest.
            plane = self.local_plane(points, "stere")
            geometries = self.flattened(geometries, plane)
            farthest = np.abs(shapely.total_bounds(geometries)).max() * 2**0.5
            stretch += (farthest / (2 * self.radius)) ** 2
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
                lengths[i : i + _BLOCK] = kernels.great_circle(ends[::2], ends[1::2]) * self.per_km
        near = lengths <= reach
        return pairs[near], lengths[near]
