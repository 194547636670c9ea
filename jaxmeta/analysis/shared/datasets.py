"""Datasets of results that can be saved by either of xarray's engines for NetCDF."""

import importlib.util
from typing import Any

import xarray


class Dataset(xarray.Dataset):
    """One whose `to_netcdf` splits complex variables, unless the engine would keep them whole."""

    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        if options.get("engine") == "h5netcdf" or options.get("auto_complex"):
            return super().to_netcdf(*arguments, **options)
        return in_real_parts(self).to_netcdf(*arguments, **options)


def savable(data: xarray.Dataset) -> xarray.Dataset:
    """The same data. Where netCDF4 is installed xarray prefers it, and it refuses eigenvalues."""
    plain = all(values.dtype.kind != "c" for values in data.variables.values())
    if plain or importlib.util.find_spec("netCDF4") is None:
        return data
    own = Dataset(data.data_vars, data.coords, data.attrs)
    own.encoding = data.encoding
    return own


def in_real_parts(dataset: xarray.Dataset) -> xarray.Dataset:
    """Each complex variable as "<name>_real" and "<name>_imag", which any program can read."""
    variables = {}
    for name, values in dataset.data_vars.items():
        if values.dtype.kind == "c":
            # A NaN that was cast to complex has an imaginary part of 0, which would look obtained.
            values = values.variable
            variables[f"{name}_real"] = values.real
            variables[f"{name}_imag"] = values.imag.where(values.notnull())
        else:
            variables[name] = values.variable
    return xarray.Dataset(variables, dataset.coords, dataset.attrs)
