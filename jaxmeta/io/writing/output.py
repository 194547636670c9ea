"""A result into the files that the user named, each in the format of its suffix."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray

from jaxmeta.analysis.shared.datasets import in_real_parts
from jaxmeta.io.writing import csv_output, maps, netcdf
from jaxmeta.io.writing.output_files import require_writable

FIGURES = (".png", ".pdf", ".svg")
_TABLES = (".nc", ".csv")


def check(paths: Sequence[Path], force: bool, inputs: Iterable[Path] = ()) -> None:
    """Raise if `save` would fail for these paths, or replace one of the `inputs`."""
    for path in paths:
        if path.suffix.lower() not in (*_TABLES, *maps.SUFFIXES, *FIGURES):
            raise ValueError(
                "An output must end in .nc (NetCDF) or .csv, or for a map in .gpkg, .tif, .png, "
                f".pdf or .svg, but got {str(path)!r}."
            )
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError(f"An output is named twice among {', '.join(map(str, paths))}.")
    require_writable([*paths, *companions(paths)], force, inputs)


def tables_among(paths: Sequence[Path]) -> list[Path]:
    """Those that are no maps."""
    return [path for path in paths if path.suffix.lower() in _TABLES]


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
    """Write each file that is no map, and return those written. `main` leads a CSV's variables."""
    main = f"{main}_real" if dataset[main].dtype.kind == "c" else main
    dataset = in_real_parts(dataset)
    written = []
    # NetCDF holds everything, so it goes first in case the disk fills.
    for path in sorted(tables_among(paths), key=_is_csv):
        if _is_csv(path):
            written += csv_output.write(dataset, path, main, force=force)
        else:
            netcdf.write(dataset, path, force=force, parameters=parameters, tolerances=tolerances)
            written.append(path)
    return written


def with_named_links(dataset: xarray.Dataset, varying: bool = False) -> xarray.Dataset:
    """The links that have any weight, with the names of their ends in place of their positions.

    If the landscape is `varying`, their weights stay a variable, and so do ends that differ.
    """
    if "link_source" not in dataset.variables:
        return dataset
    keys = ["link_source", "link_target", "link_weight"]
    links = dataset[keys].isel({name: 0 for name in dataset["link_source"].dims if name != "link"})
    if varying and any((dataset[key] != links[key].variable).any() for key in keys[:2]):
        return dataset
    ends = {
        end: ("link", dataset["patch"].values[links[f"link_{end}"].values])
        for end in ("source", "target")
    }
    if varying:
        others = [name for name in dataset["link_weight"].dims if name != "link"]
        used = (dataset["link_weight"] != 0).any(others).values
        return dataset.drop_vars(keys[:2]).assign_coords(ends).isel(link=used)
    weights = links["link_weight"].variable
    named = dataset.drop_vars(keys).assign_coords({**ends, "weight": weights})
    return named.isel(link=weights.values != 0)


def _is_csv(path: Path) -> bool:
    return path.suffix.lower() == ".csv"
