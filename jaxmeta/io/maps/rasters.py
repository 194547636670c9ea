"""Rasters, and GeoTIFF files."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmeta.io import conditions
from jaxmeta.io.containers.contents import Objects, Source, parsing
from jaxmeta.io.errors import fault, option, warn
from jaxmeta.io.maps.features import copied
from jaxmeta.io.maps.references import library, same_system
from jaxmeta.io.tables import layout
from jaxmeta.landscape.origin import Cells

_KIND = "a TIFF file"
_COMPANIONS = (".tfw", ".tif.aux.xml")
# Programs write these for no data without always saying so.
_NO_DATA = (-9999, -99999, -32768, -32767, -2147483648, -2147483647)
_NEAR_FLOAT_LIMIT = 1e36
# These may be values, unless all others are less than half as large.
_PERHAPS_NO_DATA = (255, 9999, 32767, 65535, 2147483647)
# Grids are aligned if their corners agree to this share of a cell.
_SLACK = 0.01


class Raster(NamedTuple):
    """NaN marks a cell with no data. `transform` is as in `Cells`."""

    stored: np.ndarray
    transform: Float[np.ndarray, "2 3"]
    crs: str | None

    @property
    def values(self) -> Float[np.ndarray, "row column"]:
        """In the file's precision, with NaN also for the usual marks that it does not declare."""
        values = self.stored if self.stored.dtype.kind == "f" else self.stored.astype(float)
        unset = np.isin(values, _NO_DATA) | (np.abs(values) > _NEAR_FLOAT_LIMIT)
        return np.where(unset, np.nan, values)

    def habitat(self, file: str, where: str | None) -> Bool[np.ndarray, "row column"]:
        """The cells that meet the conditions, or else those with a value above 0."""
        values = self.values
        chosen = np.ones(values.shape, bool)
        for condition in conditions.parse(where or "value>0"):
            if condition.column.casefold() != "value":
                example = option("where", "value>0.5")
                raise fault(
                    file, f"a cell has a value, but no {condition.column!r}. Try {example}."
                )
            chosen &= condition.on_numbers(values)
        if not chosen.any():
            raise fault(
                file,
                f"no cell is habitat, since none has {where or 'a value above 0'}. Say which are, "
                f"as in {option('where', 'value=3,5')}.",
            )
        top = values[chosen].max()
        others = values[chosen & (values < top)]
        if where is None and top in _PERHAPS_NO_DATA and others.size and 2 * others.max() < top:
            warn(
                f"{file}: cells of {top:.0f} were read as habitat. If that marks no data, give "
                f"{option('where', f'value>0 & value<{top:.0f}')}."
            )
        return chosen

    def under(self, file: str, cells: Cells) -> Float[np.ndarray, " cell"]:
        """The value of each cell of habitat. The raster must have the same grid, and cover it."""
        if not same_system(file, self.crs, cells.reference.crs):
            raise fault(file, "its coordinate system is not the landscape's. Reproject it first.")
        height, width = cells.patch.shape
        corners = np.array([[0, width, 0], [0, 0, height], [1, 1, 1]])
        places = cells.transform @ corners - self.transform[:, 2:]
        shifts = np.linalg.solve(self.transform[:, :2], places) - corners[:2]
        left, top = shift = np.rint(shifts[:, 0]).astype(int)
        if np.abs(shifts - shift[:, None]).max() > _SLACK:
            raise fault(
                file,
                f"its grid ({_described(self.transform)}) is not aligned with the landscape's "
                f"({_described(cells.transform)}). Resample it to that grid first.",
            )
        rows, columns = np.nonzero(cells.patch >= 0)
        places = np.array([rows + top, columns + left])
        inside = ((places >= 0) & (places < np.array(self.stored.shape)[:, None])).all(axis=0)
        values = np.full(len(rows), np.nan)
        values[inside] = self.values[tuple(places[:, inside])]
        if len(gaps := np.flatnonzero(np.isnan(values))):
            raise fault(
                file,
                f"there is no value for {len(gaps):,} of the landscape's cells, such as that in "
                f"its row {rows[gaps[0]] + 1}, column {columns[gaps[0]] + 1}.",
            )
        return values


def _described(transform: np.ndarray) -> str:
    width, height = np.linalg.norm(transform[:, :2], axis=0)
    return f"cells of {width:g} by {height:g} from {transform[0, 2]:.10g}, {transform[1, 2]:.10g}"


def bands(source: Source) -> Objects:
    """Those of a GeoTIFF, by their descriptions or else by their numbers from 1."""
    with _geotiff(source) as image:
        names = list(image.descriptions)
    if not all(names) or len(set(names)) < len(names):
        names = [str(i + 1) for i in range(len(names))]
    return {name: partial(_band, source, i) for i, name in enumerate(names)}


@contextmanager
def _geotiff(source: Source) -> Iterator[Any]:
    rasterio = library("rasterio")
    with (
        copied(source, ".tif", _COMPANIONS) as path,
        parsing(source.file, _KIND),
        warnings.catch_warnings(),
    ):
        # A TIFF with no place on earth has cells of size 1.
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path, driver="GTiff") as image:
            layout.require_size(source.file, image.width * image.height, raster=True)
            yield image


def _band(source: Source, index: int) -> Raster:
    with _geotiff(source) as image:
        stored = image.read(index + 1, masked=True)
        if stored.dtype.kind == "c":
            raise fault(source.file, "its cells are complex numbers.")
        values = stored.astype(stored.dtype if stored.dtype.kind == "f" else float).filled(np.nan)
        raster = Raster(
            values,
            np.reshape(tuple(image.transform)[:6], (2, 3)),
            image.crs.to_wkt() if image.crs else None,
        )
        return raster._replace(stored=raster.values * image.scales[index] + image.offsets[index])
