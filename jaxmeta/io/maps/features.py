"""Points and polygons with their attributes, from GeoPackages, shapefiles and GeoJSON."""

import json
import re
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxmeta.io.containers.contents import Objects
from jaxmeta.io.containers.source import Source
from jaxmeta.io.errors import fault, listed
from jaxmeta.io.libraries import pd, pyogrio, shapely
from jaxmeta.io.maps.references import Ground, reference_of
from jaxmeta.io.tables import layout
from jaxmeta.landscape.origin import Shapes

# GDAL would fetch a coordinate system that old GeoJSON gives as an address.
_LINKED_SYSTEM = re.compile(
    rb'"crs"\s*:\s*\{(?:[^{}]|\{[^{}]*\})*?(?:"type"\s*:\s*"(?:link|url)"|"(?:href|url)"\s*:)', re.I
)


class Features(NamedTuple):
    """A shapely geometry, or None, for each row of the attributes."""

    geometries: Shaped[np.ndarray, " row"]
    attributes: "pd.DataFrame"
    crs: str | None
    ids: np.ndarray | None = None

    def table(self, name: str | int | None) -> "pd.DataFrame":
        """The attributes, with the features' own `ids` if `name` asks for them."""
        taken = {str(title).casefold() for title in self.attributes}
        asked = self.ids is not None and str(name).casefold() in {"fid", "id"} - taken
        return self.attributes.assign(**{str(name): self.ids} if asked else {})

    def placed(self) -> Bool[np.ndarray, " row"]:
        """Which have a geometry."""
        return np.isfinite(shapely.bounds(self.geometries)).all(axis=1)

    def shapes(self, file: str, geographic: bool | None, rows: np.ndarray) -> Shapes:
        """The geometries of these rows, and their centroids."""
        geometries = shapely.force_2d(self.geometries[rows])
        lines = np.flatnonzero(shapely.get_dimensions(geometries) == 1)
        if len(lines):
            numbers = listed(map(str, np.flatnonzero(rows)[lines] + 1), len(lines))
            raise fault(file, f"a patch is a point or a polygon, but features {numbers} are lines.")
        corners = shapely.bounds(geometries).reshape(-1, 2)
        reference = reference_of(file, self.crs, geographic, corners)
        whole = _unwrapped(geometries) if reference.geographic else geometries.copy()
        # The lobes of an outline that crosses itself would cancel each other's area.
        crossed = ~shapely.is_valid(whole)
        whole[crossed] = shapely.make_valid(whole[crossed])
        return Shapes(reference, shapely.get_coordinates(shapely.centroid(whole)), whole)


def areas(shapes: Shapes) -> Float[np.ndarray, " patch"]:
    """In the square of the unit of lengths."""
    ground = Ground.of(shapes.reference, shapes.points)
    geometries: Any = shapes.geometries
    if ground.curved:
        geometries = ground.flattened(geometries, ground.local_plane(shapes.points, "laea"))
    return shapely.area(geometries)


def _unwrapped(geometries: np.ndarray) -> np.ndarray:
    """With those that are cut at the date line made whole."""
    points, owners = shapely.get_coordinates(geometries, return_index=True)
    west, _, east, _ = shapely.bounds(geometries).T
    central = np.bincount(owners, np.abs(points[:, 0]) < 90, len(geometries)) > 0
    cut = (east - west > 180) & (west < 0) & ~central
    points[cut[owners] & (points[:, 0] < 0), 0] += 360
    return shapely.set_coordinates(geometries.copy(), points)


def of_frame(frame: Any) -> Features:
    """From a GeoDataFrame or a GeoSeries."""
    attributes = pd.DataFrame(frame)
    plain = [kind.name != "geometry" for kind in attributes.dtypes]
    attributes = attributes.loc[:, plain]
    # Numbers that are left from filtering a larger table name nothing.
    if attributes.index.name is None and attributes.index.dtype.kind in "iu":
        attributes = attributes.reset_index(drop=True)
    crs = None if frame.crs is None else frame.crs.to_wkt()
    return Features(np.array(frame.geometry.values, object), attributes, crs)


def of_geopackage(source: Source) -> Objects:
    """Its layers, but for the one in which QGIS keeps its styles."""
    # A prefix keeps pyogrio from taking ! or ; in a path for part of an address.
    place = f"GPKG:{source.on_disk()}"
    names = [name for name, _ in pyogrio.list_layers(place) if name != "layer_styles"]
    return {name: partial(_layer, source.file, place, name) for name in names}


def of_shapefile(source: Source) -> Objects:
    for part in sorted({".shx", ".dbf"} - set(source.sidecars())):
        raise fault(source.file, f"a shapefile needs its {part} file beside it.")
    return {"": _layer(source.file, f"/vsisubfile/0,{source.on_disk()}")}


def of_geojson(source: Source) -> Objects:
    if _LINKED_SYSTEM.search(source.data):
        raise fault(source.file, "its coordinate system is only a link. Save it as a GeoPackage.")
    data = source.data[source.data.index(b"{") : source.data.rindex(b"}") + 1]
    found = _layer(source.file, f"GeoJSON:{Source('map', data, source.resources).on_disk()}")
    # GDAL passes over a faulty feature in silence.
    if (entries := _entries(data)) > (rows := len(found.geometries)):
        cause = f'only {rows:,} of its {entries:,} features have "type": "Feature", as each must.'
        raise fault(source.file, cause)
    return {"": found}


def _entries(data: bytes) -> int:
    """The length of GeoJSON's list of features."""

    def count(members: dict[str, Any]) -> int:
        return len(found) if isinstance(found := members.get("features"), list) else 0

    try:
        return json.loads(data.decode("utf-8", "replace"), object_hook=count)
    except ValueError:
        # GDAL reads more than strict JSON.
        return 0


def _layer(file: str, place: str, name: str | None = None) -> Any:
    """Features, or a data frame if the layer has no geometries."""
    about = pyogrio.read_info(place, layer=name)
    layout.require_size(file, about["features"] * (len(about["fields"]) + 1))
    details, ids, shapes, columns = pyogrio.raw.read(place, name, force_2d=True, return_fids=True)
    if not len(ids):
        raise fault(file, "the map has no features.")
    fields = dict(zip(details["fields"], columns, strict=True))
    # GDAL keeps a primary key apart from the fields. One called fid is its own count of the rows.
    if (key := about["fid_column"]) and key.casefold() != "fid":
        fields = {key: ids} | fields
    attributes = pd.DataFrame(fields, pd.RangeIndex(len(ids)))
    # A GeoPackage with no coordinate system states a placeholder.
    crs = None if "Undefined " in (details["crs"] or "") else details["crs"]
    return (
        attributes if shapes is None else Features(shapely.from_wkb(shapes), attributes, crs, ids)
    )
