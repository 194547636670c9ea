"""NetCDF and HDF5 files, and xarray's objects, as tables and rasters.

netCDF4 masks the gaps and invalid values of a file and unpacks its numbers, and pyproj reads its
projection. xarray's objects are taken as xarray has decoded them.
"""

import contextlib
import io
import math
import re
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.io

from jaxmeta.io.containers.contents import Objects, joined
from jaxmeta.io.containers.source import Source
from jaxmeta.io.errors import fault
from jaxmeta.io.libraries import h5py, netCDF4, pd, xarray
from jaxmeta.io.maps import references
from jaxmeta.io.maps.rasters import Raster
from jaxmeta.io.tables import headings, layout

# Coordinates in single precision are evenly spaced only to about this share of a cell.
_UNEVEN = 0.02
_MOST_LAYERS = 10_000
# The headings of a raster's two axes, or else a word in the standard name or unit of each.
_AXES = [
    (headings.X, "projection_x"),
    (headings.Y, "projection_y"),
    (headings.LONGITUDE, "longitude|degrees?_?e"),
    (headings.LATITUDE, "latitude|degrees?_?n"),
]


class _Variable(NamedTuple):
    dims: tuple[str, ...]
    attrs: dict[str, Any]
    array: Any

    def read(self, index: Any = ...) -> np.ndarray:
        """With NaN for gaps, and with dates and text decoded."""
        values = np.asanyarray(self.array[index])
        if values.ndim > len(self.dims):
            return netCDF4.chartostring(np.ma.filled(values, b""), "bytes").astype(object)
        if values.dtype.kind == "f" and not np.ma.isMaskedArray(values):
            # xarray leaves in the number that stands for a gap where a file declares none.
            values = np.ma.masked_where(
                values == np.float64(netCDF4.default_fillvals["f8"]), values
            )
        if np.ma.is_masked(values) and values.dtype.kind in "iuf":
            values = np.ma.filled(values if values.dtype.kind == "f" else values * 1.0, np.nan)
        unit, calendar = str(self.attrs.get("units")), self.attrs.get("calendar", "standard")
        # Times stay numbers if they are no real dates, as with months or a year of 360 days.
        if " since " in unit and values.dtype.kind in "iuf" and calendar != "360_day":
            with contextlib.suppress(ValueError):
                return np.ma.filled(netCDF4.num2date(values, unit, calendar).astype(str), "")
        return np.asarray(values)

    def column(self) -> list[Any]:
        return [x.decode("utf-8", "replace") if isinstance(x, bytes) else x for x in self.read()]


def objects(source: Source) -> Objects:
    """Each plane of two dimensions, and a table of the variables along each single one."""
    if source.data.startswith((b"CDF\1", b"CDF\2")):
        # netCDF4 would read zeros past the end of a classic file that was cut short.
        scipy.io.netcdf_file(io.BytesIO(source.data)).close()
    elif not source.data.startswith(b"CDF") and not _is_netcdf(h5py.File(io.BytesIO(source.data))):
        # netCDF4 crashes on some types that only HDF5 has.
        options = {"engine": "h5netcdf", "phony_dims": "sort", "decode_timedelta": False}
        groups = xarray.open_groups(io.BytesIO(source.data), **options)
        found = {path: of_xarray(source.file, groups[path]) for path in groups}
        return {joined(path[1:], x): found[path][x] for path in found for x in found[path]}
    dataset = source.resources.enter_context(netCDF4.Dataset(source.on_disk()))
    dataset.set_auto_chartostring(False)
    return _of_group(source.file, dataset, {})


def _is_netcdf(file: Any) -> bool:
    scales = (getattr(node, "is_scale", False) for node in file.values())
    return "_NCProperties" in file.attrs or any(scales)


def _of_group(file: str, group: Any, outer: dict[str, _Variable]) -> Objects:
    """A group may use the coordinates of the `outer` ones."""
    # Classic files keep text as arrays of letters.
    own = {
        name: _Variable(x.dimensions[: x.ndim - (x.dtype == "S1" and x.ndim > 1)], vars(x), x)
        for name, x in group.variables.items()
    }
    listed = [x.get("coordinates", "") for x in (vars(group), *(x.attrs for x in own.values()))]
    found = _Group(file, outer | own).objects(list(own), set(" ".join(listed).split()))
    for path, inner in group.groups.items():
        found |= {joined(path, x): y for x, y in _of_group(file, inner, outer | own).items()}
    return found


def of_xarray(file: str, data: Any) -> Objects:
    """The `objects` of a dataset in memory."""
    own = {str(k): _Variable(x.dims, x.attrs | x.encoding, x) for k, x in data.variables.items()}
    return _Group(file, own).objects(list(own), set(data.coords))


class _Group(NamedTuple):
    file: str
    variables: dict[str, _Variable]

    def objects(self, names: list[str], coordinates: set[str]) -> Objects:
        found: Objects = {}
        skipped = coordinates | {x.attrs.get("bounds") for x in self.variables.values()}
        along: dict[str, list[str]] = {}
        for name in names:
            dims, _, array = self.variables[name]
            if len(dims) == 1 and dims != (name,):
                along.setdefault(dims[0], []).append(name)
            elif len(dims) > 1 and name not in skipped and np.dtype(array.dtype).kind in "biuf":
                found |= self._layers(name)
        for axis, columns in along.items():
            if set(columns) - coordinates or not found:
                found[str(axis)] = partial(self._table, axis, columns)
        return found

    def _table(self, axis: str, names: list[str]) -> "pd.DataFrame":
        layout.require_size(self.file, sum(math.prod(self.variables[x].array.shape) for x in names))
        return pd.DataFrame({x: self.variables[x].column() for x in names}, self._index(axis))

    def _index(self, axis: str) -> "pd.Index | None":
        labels = self.variables.get(axis)
        return pd.Index(labels.column(), name=axis) if labels and labels.dims == (axis,) else None

    def _layers(self, name: str) -> Objects:
        """Its map or matrix. Along further dimensions there are several: name/1, name/2 and on."""
        dims, _, array = self.variables[name]
        x, y, east, north = (self._find_axis(dims, *role) for role in _AXES)
        mapped = x + y if x and y else east + north if east and north else []
        sizes = array.shape
        # A matrix's two dimensions are equally long.
        square = [i for i, size in enumerate(sizes) if size > 1 and sizes.count(size) > 1]
        longer = sorted(range(len(dims)), key=lambda i: (i in square, sizes[i] > 1))
        plane = mapped or sorted(longer[-2:])
        others = [1 if i in plane else size for i, size in enumerate(sizes)]
        found: Objects = {}
        for layer in range(min(math.prod(others), _MOST_LAYERS)):
            place = list(map(int, np.unravel_index(layer, others)))
            index = tuple(slice(None) if i in plane else k for i, k in enumerate(place))
            numbers = [str(k + 1) for k, size in zip(place, others, strict=True) if size > 1]
            found["/".join([name, *numbers])] = partial(
                self._plane, name, index, plane, bool(mapped)
            )
        return found

    def _find_axis(self, dims: tuple[str, ...], role: tuple[str, ...], words: str) -> list[int]:
        details = [self.variables[x].attrs if x in self.variables else {} for x in dims]
        said = [f"{x.get('standard_name')} {x.get('units')}".lower() for x in details]
        stated = [i for i, text in enumerate(said) if re.search(words, text)]
        return (headings.find(list(map(str, dims)), role) or stated)[:1]

    def _plane(self, name: str, index: tuple, plane: list[int], mapped: bool) -> Any:
        dims, attrs, array = variable = self.variables[name]
        layout.require_size(self.file, array.shape[plane[0]] * array.shape[plane[1]], mapped)
        values = variable.read(index)
        if mapped:
            x, y = plane
            return self._raster(values.T if x < y else values, dims[x], dims[y], attrs)
        rows, columns = (self._index(dims[i]) for i in plane)
        return values if rows is columns is None else pd.DataFrame(values, rows, columns)

    def _raster(self, values: np.ndarray, x: str, y: str, attrs: dict[str, Any]) -> Raster:
        """With north up."""
        if x not in self.variables or y not in self.variables:
            return Raster(values, None)
        unit = str(self.variables[x].attrs.get("units", ""))
        degrees = "degree" in unit or bool(self._find_axis((x,), *_AXES[2]))
        transform = np.zeros((2, 3))
        for i, (axis, way) in enumerate(((x, 1), (y, -1))):
            centres = self.variables[axis].read().astype(float)
            # Longitudes may jump at the date line.
            if degrees and np.abs(centres).max() <= 360:
                centres = np.unwrap(centres, period=360)
            order = np.argsort(way * centres)
            values, centres = values.take(order, 1 - i), centres[order]
            step = (centres[-1] - centres[0]) / max(len(centres) - 1, 1)
            if not (step and np.abs(np.diff(centres) / step - 1).max() <= _UNEVEN):
                raise fault(self.file, f"{axis!r} is not evenly spaced, as a raster's cells are.")
            transform[i, [i, 2]] = step, centres[0] - step / 2
        # CF's longer form is "crs: x y".
        mapping = self.variables.get(str(attrs.get("grid_mapping")).partition(":")[0].strip())
        details = mapping.attrs if mapping else {}
        return Raster(values, transform, *references.of_cf(self.file, details, unit, degrees))
