"""Datasets as NetCDF files that say how they were made."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from jaxmeta.numerics.storage import atomic, versions
from jaxmeta.numerics.tolerances import attractors, epsilon, noise

FORMAT_VERSION = 1


def write(
    dataset: xarray.Dataset,
    path: Path,
    *,
    force: bool = False,
    parameters: Mapping[str, Any] | None = None,
    tolerances: Mapping[str, float] | None = None,
) -> None:
    """Write `dataset`. A parameter that is an array becomes the variable "parameter_<name>"."""
    listed = {}
    arrays = {}
    for name, value in (parameters or {}).items():
        if getattr(value, "ndim", 0):
            variable = f"parameter_{name}"
            dimensions = getattr(value, "dims", [f"{variable}_dim_{i}" for i in range(value.ndim)])
            listed[name] = {"variable": variable}
            arrays[variable] = (dimensions, np.asarray(value))
        else:
            listed[name] = value
    dataset = dataset.assign(arrays).assign_attrs(
        format_version=FORMAT_VERSION,
        parameters=as_attribute(listed),
        tolerances=as_attribute(_fixed_tolerances() | dict(tolerances or {})),
        versions=as_attribute(versions()),
    )
    with atomic(path, force) as partial:
        dataset.to_netcdf(partial, engine="h5netcdf")


def as_attribute(value: Any) -> str:
    """Nested settings as JSON, since an attribute can hold only text or numbers."""
    return json.dumps(value, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x))


def _fixed_tolerances() -> dict[str, float]:
    """Those that follow from the precision, and that no option sets."""
    return {
        "epsilon": epsilon(),
        "eigenvalue_noise": noise(),
        "shooting_rtol": attractors.fine_rtol(),
    }
