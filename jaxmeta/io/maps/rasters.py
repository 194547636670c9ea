"""Rasters, and GeoTIFF files as GDAL reads them, with their masks, world files and the like."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmeta.io import conditions
from jaxmeta.io.containers.contents import Objects
from jaxmeta.io.containers.source import Source
from jaxmeta.io.errors import fault, option, warn
from jaxmeta.io.libraries import rasterio
from jaxmeta.io.maps.references import same_system
from jaxmeta.io.tables import layout
from jaxmeta.landscape.origin import Cells

# Programs write these for no data without always saying so.
_NO_DATA = (-9999, -99999, -32768, -32767, -2147483648, -2147483647)
_NEAR_FLOAT_LIMIT = 1e36
# These may be values, unless all others are less than half as large.
_PERHAPS_NO_DATA = (255, 9999, 32767, 65535, 2147483647)
# Grids are aligned if their corners agree to this share of a cell.
_SLACK = 0.01


class Raster(NamedTuple):
    """NaN marks a cell with no data. `placement` is the transform of `Cells`, if the file has one.

    `metres` is the length of the coordinates' unit, where there is no `crs` to give it.
    """

    stored: np.ndarray
    placement: Float[np.ndarray, "2 3"] | None
    crs: str | None = None
    metres: float | None = None

    @property
    def transform(self) -> Float[np.ndarray, "2 3"]:
        return np.eye(2, 3) if self.placement is None else self.placement

    @property
    def values(self) -> Float[np.ndarray, "row column"]:
        """In the file's precision, with NaN also for the usual marks that it does not declare."""
        return _without_marks(self.stored)

    def habitat(self, file: str, where: str | None) -> Bool[np.ndarray, "row column"]:
        """The cells that meet the conditions, or else those with a value above 0."""
        values = self.values
        chosen = np.ones(values.shape, bool)
        for condition in conditions.parse(where or "value>0"):
            if condition.column.casefold() != "value":
                remedy = f"Try {option('where', 'value>0.5')}."
                raise fault(file, f"a cell has a value, but no {condition.column!r}. {remedy}")
            chosen &= condition.on_numbers(values)
        if not chosen.any():
            cause = f"no cell is habitat, since none has {where or 'a value above 0'}."
            raise fault(file, f"{cause} Say which are, as in {option('where', 'value<=0')}.")
        top = values[chosen].max()
        others = values[chosen & (values < top)]
        if where is None and top in _PERHAPS_NO_DATA and others.size and 2 * others.max() < top:
            remedy = f"If that marks no data, give {option('where', f'value>0 & value<{top:.0f}')}."
            warn(file, f"cells of {top:.0f} were read as habitat. {remedy}")
        return chosen

    def under(self, file: str, cells: Cells) -> Float[np.ndarray, " cell"]:
        """The value of each cell of habitat. The raster must have the same grid, and cover it."""
        if not same_system(file, self.crs, cells.reference.crs):
            raise fault(file, "its coordinate system is not the landscape's. Reproject it first.")
        height, width = cells.patch.shape
        corners = np.array([[0, width, 0], [0, 0, height], [1, 1, 1]])
        places = cells.transform @ corners - self.transform[:, 2:]
        shifts = np.linalg.solve(self.transform[:, :2], places) - corners[:2]
        shift = np.rint(shifts[:, :1]).astype(int)
        if np.abs(shifts - shift).max() > _SLACK:
            own, other = _described(self.placement), _described(cells.transform)
            cause = f"its grid ({own}) is not aligned with the landscape's ({other})."
            raise fault(file, f"{cause} Resample it to that grid first.")
        wanted = np.argwhere(cells.patch >= 0)
        places = wanted + shift[::-1, 0]
        inside = ((places >= 0) & (places < self.stored.shape)).all(axis=1)
        values = np.full(len(wanted), np.nan)
        values[inside] = self.values[tuple(places[inside].T)]
        if len(gaps := wanted[np.isnan(values)] + 1):
            cause = f"there is no value for {len(gaps):,} of the landscape's cells"
            raise fault(file, f"{cause}, such as that in row {gaps[0, 0]}, column {gaps[0, 1]}.")
        return values


def _without_marks(values: np.ndarray) -> np.ndarray:
    values = values if values.dtype.kind == "f" else values.astype(float)
    return np.where(np.isin(values, _NO_DATA) | (abs(values) > _NEAR_FLOAT_LIMIT), np.nan, values)


def _described(transform: np.ndarray | None) -> str:
    if transform is None:
        return "with no placement"
    width, height = np.linalg.norm(transform[:, :2], axis=0)
    return f"cells of {width:g} by {height:g} from {transform[0, 2]:.10g}, {transform[1, 2]:.10g}"


def bands(source: Source) -> Objects:
    """Those of a GeoTIFF, by their descriptions or else by their numbers from 1."""
    image = source.resources.enter_context(rasterio.open(source.on_disk(), driver="GTiff"))
    layout.require_size(source.file, image.width * image.height, raster=True)
    # GDAL makes an alpha band the others' mask.
    used = [i for i, kind in enumerate(image.colorinterp) if kind.name != "alpha" or not i]
    names = [image.descriptions[i] for i in used]
    if not all(names) or len(set(names)) < len(names):
        names = [str(i + 1) for i in used]
    return {name: partial(_band, image, i) for i, name in zip(used, names, strict=True)}


def _band(image: Any, index: int) -> Raster:
    stored = image.read(index + 1, masked=True)
    if stored.dtype.kind == "c":
        raise ValueError("its cells are complex numbers")
    values = stored.astype(stored.dtype if stored.dtype.kind == "f" else float).filled(np.nan)
    # Unpacking would hide the marks of a file that declares none.
    values = _without_marks(values) if image.nodatavals[index] is None else values
    values = values * image.scales[index] + image.offsets[index]
    if image.transform.is_identity:
        return Raster(values, None)
    transform = np.reshape(tuple(image.transform)[:6], (2, 3))
    return Raster(values, transform, image.crs.to_wkt() if image.crs else None)
