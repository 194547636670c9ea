"""NetCDF and HDF5 files, and xarray's objects, as tables and rasters."""

import io
import warnings
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmeta.io.containers.contents import Objects, Source, joined, parsing
from jaxmeta.io.errors import fault
from jaxmeta.io.maps import references
from jaxmeta.io.maps.rasters import Raster
from jaxmeta.io.tables import headings, layout

if TYPE_CHECKING:
    import pandas as pd
    import xarray

_KIND = "a NetCDF or HDF5 file"
# Coordinates in single precision are evenly spaced only to about this share of a cell.
_UNEVEN = 0.02


def objects(source: Source) -> Objects:
    """Each variable of two dimensions, and a table of those that lie along each single one."""
    import xarray

    stream = io.BytesIO(source.data)
    with parsing(source.file, _KIND), warnings.catch_warnings():
        # They concern conventions that have no bearing on the values.
        warnings.simplefilter("ignore")
        if source.data.startswith(b"CDF"):
            groups = {"": xarray.open_dataset(stream, engine="scipy", decode_timedelta=False)}
        else:
            options = {"phony_dims": "sort", "decode_timedelta": False}
            groups = xarray.open_groups(stream, engine="h5netcdf", **options)
    found: Objects = {}
    for path, group in groups.items():
        for name, entry in variables(source.file, group).items():
            found[joined(path.strip("/"), name)] = entry
    return found


def variables(file: str, data: "xarray.Dataset") -> Objects:
    """The same, for a dataset in memory."""
    found: Objects = {}
    bounds = {x.attrs.get("bounds") for x in data.variables.values()}
    for name, values in data.data_vars.items():
        if values.ndim > 1 and values.dtype.kind in "biuf" and name not in bounds:
            found[str(name)] = partial(_plane, file, data, values)
    for axis in data.dims:
        along = [name for name, x in data.variables.items() if x.dims == (axis,) and name != axis]
        if any(name in data.data_vars for name in along) or (along and not found):
            found[str(axis)] = partial(_columns, file, data, axis, along)
    return found


def _columns(file: str, data: "xarray.Dataset", axis: Any, names: list[Any]) -> "pd.DataFrame":
    import pandas as pd

    layout.require_size(file, data.sizes[axis] * len(names))
    with parsing(file, _KIND):
        return pd.DataFrame({name: _text(data[name].values) for name in names}, _index(data, axis))


def _plane(file: str, data: "xarray.Dataset", values: "xarray.DataArray") -> Any:
    import pandas as pd

    layout.require_size(file, values.size)
    values = values.squeeze() if values.ndim > 2 else values
    if values.ndim > 2:
        raise fault(
            file,
            f"{values.name!r} has the dimensions {values.dims}, but a matrix or map has two. "
            "Choose along the others with xarray's .sel, and pass the result in place of the file.",
        )
    with parsing(file, _KIND):
        values = values.load()
        raster = _raster(file, data, values)
        if raster is not None:
            return raster
        indexes = [_index(data, axis) for axis in values.dims]
    if any(index is not None for index in indexes):
        return pd.DataFrame(values.values, indexes[0], indexes[1])
    return values.values


def _index(data: "xarray.Dataset", axis: Any) -> "pd.Index | None":
    import pandas as pd

    return pd.Index(_text(data[axis].values), name=str(axis)) if axis in data.coords else None


def _text(values: np.ndarray) -> np.ndarray:
    """Classic NetCDF keeps text as bytes."""
    if values.dtype.kind not in "SO":
        return values
    return np.array([x.decode("utf-8", "replace") if isinstance(x, bytes) else x for x in values])


def _raster(file: str, data: "xarray.Dataset", values: "xarray.DataArray") -> Raster | None:
    """A variable over x and y, or over longitude and latitude."""
    titles = [str(axis) for axis in values.dims]
    for roles in ((headings.X, headings.Y), (headings.LONGITUDE, headings.LATITUDE)):
        across, down = (headings.find(titles, role) for role in roles)
        if across and down and all(axis in values.coords for axis in values.dims):
            break
    else:
        return None
    x = titles[across[0]]
    y = titles[down[0]]
    values = values.transpose(y, x).sortby(x).sortby(y, ascending=False)
    steps = []
    for axis in (x, y):
        centres = values[axis].values.astype(float)
        step = (centres[-1] - centres[0]) / max(len(centres) - 1, 1)
        if not step or np.abs(np.diff(centres) / step - 1).max() > _UNEVEN:
            raise fault(file, f"{axis!r} is not evenly spaced, as the cells of a raster must be.")
        steps.append((step, centres[0] - step / 2))
    transform = np.array([[steps[0][0], 0, steps[0][1]], [0, *steps[1]]])
    mapping = (values.attrs | values.encoding).get("grid_mapping")
    details = data[mapping].attrs if mapping in data.variables else {}
    crs = details.get("crs_wkt") or details.get("spatial_ref")
    if crs is None and (
        roles[0] is headings.LONGITUDE or "degree" in values[x].attrs.get("units", "")
    ):
        crs = references.WGS84
    return Raster(values.values, transform, crs)
