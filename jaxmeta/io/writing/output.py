"""A result into the files that the user named, each in the format of its suffix."""

import csv
import functools
import glob
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas
import xarray

from jaxmeta.analysis.shared.datasets import in_real_parts
from jaxmeta.io.writing import maps, netcdf
from jaxmeta.io.writing.output_files import require_writable
from jaxmeta.numerics.storage import atomic

FIGURES = (".png", ".pdf", ".svg")
_TABLES = (".nc", ".csv")
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"[+-]\d+(\.\d+)?")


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
    return [
        other
        for path in filter(_is_csv, paths)
        for other in sorted(path.parent.glob(f"{glob.escape(path.stem)}.by_*{path.suffix}"))
    ]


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
            written += _write_csv(dataset, path, main, force)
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


def _write_csv(dataset: xarray.Dataset, path: Path, main: str, force: bool) -> list[Path]:
    """Write the variable `main` to `path`, with all those that have no further dimension.

    The others go to files beside it, named after their dimensions. Returns all the files.
    """
    written = []
    for suffix, table in _tables(dataset, main):
        written.append(path.with_stem(path.stem + suffix))
        for name in table.select_dtypes(exclude=["number", "bool"]):
            table[name] = table[name].map(functools.cache(_as_text))
        with atomic(written[-1], force) as partial:
            table.rename(columns=_as_text).to_csv(
                partial, index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n"
            )
    return written


def _as_text(text: Any) -> Any:
    """`text`, behind an apostrophe if a spreadsheet would run it as a formula."""
    runs = isinstance(text, str) and _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text)
    return f"'{text}" if runs else text


def _tables(dataset: xarray.Dataset, main: str) -> Iterator[tuple[str, pandas.DataFrame]]:
    dataset = dataset.reset_coords([name for name, x in dataset.coords.items() if x.ndim > 1])
    first = dataset[main].dims
    groups: dict[tuple[Hashable, ...], list[Hashable]] = {first: []}
    for name, values in dataset.data_vars.items():
        groups.setdefault(first if set(values.dims) <= set(first) else values.dims, []).append(name)
    shared = set(first).intersection(*groups)
    for dimensions, names in groups.items():
        part = dataset[names]
        if dimensions:
            table = part.to_dataframe(dimensions).reset_index()
        else:
            table = pandas.DataFrame({name: [part[name].item()] for name in names})
        own = [str(name) for name in dimensions if name not in shared]
        labels = [name for name in table if name not in names]
        yield "" if dimensions == first else f".by_{'_'.join(own)}", table.loc[:, labels + names]
