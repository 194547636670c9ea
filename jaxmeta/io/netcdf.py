"""Datasets as NetCDF files."""

from pathlib import Path

import xarray


def write(dataset: xarray.Dataset, path: Path) -> None:
    """Write `dataset`. A file that is already there stays whole until the new one is complete."""
    partial = path.with_name(f"{path.name}.partial")
    try:
        dataset.to_netcdf(partial, engine="h5netcdf")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
