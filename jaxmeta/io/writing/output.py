"""A result into the files that the user named, each in the format of its suffix."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray

from jaxmeta.io.writing import csv_output, netcdf
from jaxmeta.io.writing.output_files import require_writable


def check(paths: Sequence[Path], force: bool, inputs: Iterable[Path] = ()) -> None:
    """Raise if `save` would fail for these paths, or replace one of the `inputs`."""
    for path in paths:
        if path.suffix.lower() not in (".nc", ".csv"):
            raise ValueError(f"An output must end in .nc (NetCDF) or .csv, but got {str(path)!r}.")
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError(f"An output is named twice among {', '.join(map(str, paths))}.")
    require_writable([*paths, *companions(paths)], force, inputs)


def companions(paths: Sequence[Path]) -> list[Path]:
    """The existing further tables of these outputs."""
    return [other for path in paths if _is_csv(path) for other in csv_output.companions(path)]


def save(
    dataset: xarray.Dataset,
    paths: Sequence[Path],
    main: str,
    *,
    force: bool = False,
    parameters: Mapping[str, Any] | None = None,
    tolerances: Mapping[str, float] | None = None,
) -> list[Path]:
    """Write each file, and return all that were written. `main` leads a CSV file's variables."""
    main = f"{main}_real" if dataset[main].dtype.kind == "c" else main
    dataset, written = in_real_parts(dataset), []
    # NetCDF holds everything, so it goes first in case the disk fills.
    for path in sorted(paths, key=_is_csv):
        if _is_csv(path):
            written += csv_output.write(dataset, path, main, force=force)
        else:
            netcdf.write(dataset, path, force=force, parameters=parameters, tolerances=tolerances)
            written.append(path)
    return written


def with_named_links(dataset: xarray.Dataset) -> xarray.Dataset:
    """The links that have any weight, with the names of their ends in place of their positions."""
    if "link_source" not in dataset.variables:
        return dataset
    keys = ["link_source", "link_target", "link_weight"]
    links = dataset[keys].isel({name: 0 for name in dataset["link_source"].dims if name != "link"})
    ends = {
        end: ("link", dataset["patch"].values[links[f"link_{end}"].values])
        for end in ("source", "target")
    }
    weights = links["link_weight"].variable
    named = dataset.drop_vars(keys).assign_coords({**ends, "weight": weights})
    return named.isel(link=weights.values != 0)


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


def _is_csv(path: Path) -> bool:
    return path.suffix.lower() == ".csv"
