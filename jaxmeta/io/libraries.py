"""The libraries that read files. Each is imported when first used, so jaxmeta imports quickly."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxmeta.numerics.checks import required


class _Deferred:
    """Stands for a module. If it is part of an `extra`, its absence says what to install."""

    def __init__(self, name: str, extra: str | None = None) -> None:
        self._name, self._extra = name, extra

    def __getattr__(self, key: str) -> Any:
        if self._extra:
            return getattr(required(self._name, self._extra), key)
        return getattr(importlib.import_module(self._name), key)


if TYPE_CHECKING:
    import pandas as pd
else:
    pd = _Deferred("pandas")
chardet, clevercsv, h5py, netCDF4 = map(_Deferred, ("chardet", "clevercsv", "h5py", "netCDF4"))
openpyxl, xarray = _Deferred("openpyxl"), _Deferred("xarray")
pyogrio, pyproj = _Deferred("pyogrio", "gis"), _Deferred("pyproj", "gis")
rasterio, shapely = _Deferred("rasterio", "gis"), _Deferred("shapely", "gis")

__all__ = ["pd"]
