"""Points and polygons with their attributes, from GeoPackages, shapefiles and GeoJSON."""

import json
import re
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxmeta.io.containers.contents import Objects, Source, parsing
from jaxmeta.io.errors import fault, listed
from jaxmeta.io.maps.references import Ground, library, reference_of
from jaxmeta.io.tables import layout
from jaxmeta.landscape.origin import Shapes

if TYPE_CHECKING:
    import pandas as pd

_KINDS = {".gpkg": "a GeoPackage", ".shp": "a shapefile", ".geojson": "GeoJSON"}
_COMPANIONS = {".gpkg": (".gpkg-wal",), ".shp": (".shx", ".dbf", ".prj", ".cpg"), ".geojson": ()}
# GDAL would fetch a coordinate system that old GeoJSON gives as an address.
_LINKED_SYSTEM = re.compile(
    rb'"crs"\s*:\s*\{(?:[^{}]|\{[^{}]*\})*?(?:"type"\s*:\s*"(?:link|url)"|"(?:href|url)"\s*:)', re.I
)


class Features(NamedTuple):
    """A shapely geometry, or None, for each row of the attributes."""

    geometries: Shaped[np.ndarray, " row"]
    attributes: "pd.DataFrame"
    crs: str | None

    def placed(self) -> Bool[np.ndarray, " row"]:
        """Which have a geometry."""
        shapely = library("shapely")
        return np.isfinite(shapely.bounds(self.geometries)).all(axis=1)

    def shapes(self, file: str, geographic: bool | None, rows: np.ndarray) -> Shapes:
        """The geometries of these rows, and their centroids."""
        shapely = library("shapely")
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
    return library("shapely").area(geometries)


def _unwrapped(geometries: np.ndarray) -> np.ndarray:
    """With those that are cut at the date line made whole."""
    shapely = library("shapely")
    points, owners = shapely.get_coordinates(geometries, return_index=True)
    west, _, east, _ = shapely.bounds(geometries).T
    central = np.bincount(owners, np.abs(points[:, 0]) < 90, len(geometries)) > 0
    cut = (east - west > 180) & (west < 0) & ~central
    points[cut[owners] & (points[:, 0] < 0), 0] += 360
    return shapely.set_coordinates(geometries.copy(), points)


def is_geodataframe(value: Any) -> bool:
    return hasattr(value, "iloc") and hasattr(type(value), "total_bounds")


def of_frame(frame: Any) -> Features:
    """From a GeoDataFrame or a GeoSeries."""
    import pandas as pd

    attributes = pd.DataFrame(frame)
    plain = [kind.name != "geometry" for kind in attributes.dtypes]
    attributes = attributes.loc[:, plain]
    # Numbers that are left from filtering a larger table name nothing.
    if attributes.index.name is None and attributes.index.dtype.kind in "iu":
        attributes = attributes.reset_index(drop=True)
    crs = None if frame.crs is None else frame.crs.to_wkt()
    return Features(np.array(frame.geometry.values, object), attributes, crs)


@contextmanager
def copied(source: Source, suffix: str, companions: Sequence[str]) -> Iterator[Path]:
    """The file under a plain name, so that GDAL sees neither an address nor other files."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"map{suffix}")
        path.write_bytes(source.data)
        for other in companions:
            if (data := source.beside(other)) is not None:
                Path(folder, f"map{other}").write_bytes(data)
        yield path


def layers(source: Source, suffix: str) -> Objects:
    """Those of a file whose format has this suffix."""
    pyogrio = library("pyogrio")
    if suffix == ".geojson" and _LINKED_SYSTEM.search(source.data):
        raise fault(source.file, "its coordinate system is only a link. Save it as a GeoPackage.")
    for part in (".shx", ".dbf") if suffix == ".shp" else ():
        if source.beside(part) is None:
            raise fault(source.file, f"a shapefile needs its {part} file beside it.")
    if suffix != ".gpkg":
        return {"": _layer(source, suffix, None)}
    with copied(source, suffix, _COMPANIONS[suffix]) as path, parsing(source.file, _KINDS[suffix]):
        # QGIS keeps its styles in a layer.
        names = [name for name, _ in pyogrio.list_layers(path) if name != "layer_styles"]
    return {name: partial(_layer, source, suffix, name) for name in names}


def _entries(data: bytes) -> int:
    """The length of GeoJSON's list of features. GDAL passes over a faulty one in silence."""

    def count(members: dict[str, Any]) -> int:
        return len(found) if isinstance(found := members.get("features"), list) else 0

    try:
        return json.loads(data.decode("utf-8-sig", "replace"), object_hook=count)
    except ValueError:
        # GDAL reads more than strict JSON.
        return 0


def _layer(source: Source, suffix: str, name: str | None) -> "Features | pd.DataFrame":
    import pandas as pd

    pyogrio = library("pyogrio")
    shapely = library("shapely")
    with (
        copied(source, suffix, _COMPANIONS[suffix]) as path,
        parsing(source.file, _KINDS[suffix]),
        warnings.catch_warnings(),
    ):
        # They concern heights and measures, and name the copy.
        warnings.simplefilter("ignore")
        place = f"GeoJSON:{path}" if suffix == ".geojson" else path
        details = pyogrio.read_info(place, layer=name)
        layout.require_size(source.file, details["features"] * (len(details["fields"]) + 1))
        details, _, geometries, columns = pyogrio.raw.read(place, layer=name, force_2d=True)
        rows = len(geometries if geometries is not None else columns[0])
        if not rows:
            raise fault(source.file, "the map has no features.")
        if suffix == ".geojson" and (entries := _entries(source.data)) > rows:
            raise fault(
                source.file,
                f'only {rows:,} of its {entries:,} features have "type": "Feature", as each must.',
            )
        fields = zip(details["fields"], columns, strict=True)
        attributes = pd.DataFrame(dict(fields), pd.RangeIndex(rows))
        if geometries is None:
            return attributes
        # A GeoPackage with no coordinate system states a placeholder.
        crs = None if "Undefined " in (details["crs"] or "") else details["crs"]
        return Features(shapely.from_wkb(geometries), attributes, crs)
