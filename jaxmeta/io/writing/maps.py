"""Results back on the map, as GeoPackage, GeoTIFF or an ASCII grid."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxmeta.io.libraries import pyogrio, rasterio, shapely
from jaxmeta.io.maps import cells
from jaxmeta.landscape import Landscape
from jaxmeta.landscape.map_values import Layers, layers_of
from jaxmeta.landscape.origin import Cells, Shapes, layout_of
from jaxmeta.numerics.checks import required
from jaxmeta.numerics.storage import atomic

RASTERS = (".tif", ".tiff")
SUFFIXES = (".gpkg", *RASTERS)
_ASCII = ".asc"
_NO_DATA = -9999


def write_map(
    path: str | os.PathLike[str], landscape: Landscape, values: Any, *, force: bool = False
) -> None:
    """Save values on the map that `landscape` was read from, as a .gpkg or, for a raster, a .tif.

    `values` has one number for each patch. Or it is a dictionary or DataFrame of such, or a result,
    of which each variable by patch is saved. One value for each cell of an ASCII grid can also be
    saved as a .asc. `force` replaces a file that exists.
    """
    path = Path(path).expanduser()
    require_possible(path, landscape)
    if os.path.lexists(path) and not force:
        raise FileExistsError(f"{path} already exists. Give force=True to replace it.")
    layout = layout_of(landscape)
    layers = layers_of(landscape, values)
    with atomic(path, force) as partial:
        if isinstance(layout, Cells) and path.suffix.lower() == _ASCII:
            _ascii_grid(partial, layout, layers)
        elif isinstance(layout, Cells) and path.suffix.lower() in RASTERS:
            _geotiff(partial, layout, layers)
        else:
            _geopackage(partial, layout, landscape.names, layers)


def require_possible(path: Path, landscape: Landscape) -> None:
    """Raise now for whatever would stop this landscape's map from being written."""
    if not isinstance(landscape, Landscape):
        raise TypeError(f"landscape must be a Landscape, but got {type(landscape).__name__}.")
    if (suffix := path.suffix.lower()) not in (*SUFFIXES, _ASCII):
        raise ValueError(f"A map must end in .gpkg or .tif, but got {str(path)!r}.")
    layout = layout_of(landscape)
    if suffix == ".gpkg":
        required("pyogrio", "gis")
        required("shapely", "gis")
    elif not isinstance(layout, Cells):
        raise ValueError(f"{path} would be a raster, but the landscape is not one. Write a .gpkg.")
    elif suffix in RASTERS:
        required("rasterio", "gis")
    else:
        (width, shear, _), (tilt, height, _) = layout.transform.tolist()
        if layout.reference.crs or shear or tilt or width != -height:
            raise ValueError(
                "An ASCII grid holds no coordinate system, and only square cells with north up. "
                "Write a .tif."
            )


def _ascii_grid(path: Path, layout: Cells, layers: Layers) -> None:
    if len(layers) > 1:
        raise ValueError(f"An ASCII grid holds one layer. Choose from {list(layers)}.")
    (width, _, left), (_, height, top) = layout.transform.tolist()
    rows, columns = layout.patch.shape
    header = {"ncols": columns, "nrows": rows, "xllcorner": left, "yllcorner": top + rows * height}
    header |= {"cellsize": width, "NODATA_value": _NO_DATA}
    (values,) = layers.values()
    lines = "\n".join(f"{key} {x}" for key, x in header.items())
    grid = np.nan_to_num(layout.painted(values), nan=_NO_DATA)
    np.savetxt(path, grid, "%.17g", header=lines, comments="")


def _geotiff(path: Path, layout: Cells, layers: Layers) -> None:
    height, width = layout.patch.shape
    with (
        warnings.catch_warnings(category=rasterio.errors.NotGeoreferencedWarning, action="ignore"),
        rasterio.open(
            path,
            "w",
            driver="GTiff",
            width=width,
            height=height,
            count=len(layers),
            dtype="float64",
            nodata=np.nan,
            crs=layout.reference.crs,
            transform=rasterio.Affine(*layout.transform.ravel()),
            compress="deflate",
            zlevel=1,
            interleave="band",
            bigtiff="if_safer",
        ) as image,
    ):
        for band, (name, values) in enumerate(layers.items(), 1):
            image.write(layout.painted(values), band)
            image.set_band_description(band, name)


def _geopackage(path: Path, layout: Shapes | Cells, names: tuple[str, ...], layers: Layers) -> None:
    geometries = cells.outlines(layout) if isinstance(layout, Cells) else layout.geometries
    if geometries is None:
        geometries = shapely.points(layout.points)
    examples = geometries[np.unique(shapely.get_type_id(geometries), return_index=True)[1]]
    kinds = {example.geom_type for example in examples}
    if kinds == {"Polygon", "MultiPolygon"}:
        kinds = {"MultiPolygon"}
    kind = kinds.pop() if len(kinds) == 1 else "Unknown"
    fields = ["patch"]
    for name in layers:
        # SQLite ignores letter case, and GDAL keeps two names for itself.
        while name.casefold() in ("fid", "geom", *map(str.casefold, fields)):
            name += "_"
        fields.append(name)
    with warnings.catch_warnings():
        # The file has its suffix only once it is complete.
        warnings.filterwarnings("ignore", "'crs' was not provided|.*extension")
        pyogrio.raw.write(
            path,
            shapely.to_wkb(geometries),
            [np.array(names, object), *layers.values()],
            fields,
            layer="patches",
            driver="GPKG",
            geometry_type=kind,
            crs=layout.reference.crs,
            promote_to_multi=kind == "MultiPolygon",
        )
