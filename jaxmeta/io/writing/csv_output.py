"""Datasets as CSV tables: one for each set of dimensions."""

import csv
import functools
import glob
import re
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import pandas
import xarray

from jaxmeta.numerics.storage import atomic

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"[+-]\d+(\.\d+)?")


def write(dataset: xarray.Dataset, path: Path, main: str, *, force: bool = False) -> list[Path]:
    """Write the variable `main` to `path`, with all those that have no further dimension.

    The others go to files beside it, named after their dimensions. Returns all the files.
    """
    written = []
    for suffix, table in _tables(dataset, main):
        written.append(path.with_stem(path.stem + suffix))
        for name in table.select_dtypes(exclude=["number", "bool"]):
            table[name] = table[name].map(functools.cache(as_text))
        with atomic(written[-1], force) as partial:
            table.rename(columns=as_text).to_csv(
                partial, index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n"
            )
    return written


def companions(path: Path) -> list[Path]:
    """The existing files that `write` may have put beside `path`."""
    return sorted(path.parent.glob(f"{glob.escape(path.stem)}.by_*{path.suffix}"))


def as_text(text: Any) -> Any:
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
