"""The objects in a file, and the choice of one."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxmeta.io.errors import fault, option, quoted
from jaxmeta.io.libraries import pd
from jaxmeta.io.tables import layout

Objects = dict[str, Any]
"""By name, with "/" between the levels of nested ones. A `partial` is loaded if it is chosen."""


class Column(partial):
    """A vector that is part of a table. By itself it is chosen only by name."""


class Vector(NamedTuple):
    """An object that may be a column of a table. One of text is of no other use."""

    size: int
    load: partial
    text: bool = False


class LabelledSparse(NamedTuple):
    """A sparse matrix, with the names of its rows and columns if it has them."""

    matrix: Any
    rows: np.ndarray | None = None
    columns: np.ndarray | None = None

    def is_square(self) -> bool:
        """Whether the rows and the columns are the same things in the same order."""
        if self.rows is not None and self.columns is not None:
            return np.array_equal(self.rows, self.columns)
        return self.matrix.shape[0] == self.matrix.shape[-1]

    def names(self) -> list[str] | None:
        names = self.columns if self.rows is None else self.rows
        return None if names is None else names.tolist()


def with_tables(file: str, entries: Iterable[tuple[str, Any]]) -> Objects:
    """These objects, and a table of any vectors of one length that lie side by side."""
    found: Objects = {}
    tables: dict[tuple[str, int], dict[str, Vector]] = {}
    for name, entry in entries:
        # The entries of an R list may share a name.
        name = joined(name, len(found) + 1) if name in found else name
        parent, _, last = name.rpartition("/")
        if isinstance(entry, Vector) and not last.isdecimal():
            tables.setdefault((parent, entry.size), {})[last] = entry
        if not (isinstance(entry, Vector) and entry.text):
            found[name] = entry.load if isinstance(entry, Vector) else entry
    for (parent, size), columns in tables.items():
        if len(columns) > 1 and (own := {joined(parent, key) for key in columns} & set(found)):
            found |= {name: Column(found[name]) for name in own}
            name = parent or "columns"
            found[f"{name}_{size}" if name in found else name] = partial(_table, file, columns)
    return found


def _table(file: str, columns: dict[str, Vector]) -> "pd.DataFrame":
    layout.require_size(file, sum(vector.size for vector in columns.values()))
    return pd.DataFrame({name: vector.load() for name, vector in columns.items()})


def matching(names: Iterable[str], select: str | int) -> list[str]:
    """The names that `select` is, or else ends. R's $ may stand for /."""
    names, wanted = list(names), str(select).strip().replace("$", "/")
    for key in (str, str.casefold):
        paths = {name: key("/" + name.replace("$", "/")) for name in names}
        for fits in (str.__eq__, str.endswith):
            if found := [name for name in names if fits(paths[name], key(f"/{wanted}"))]:
                return found
    return []


def choose(file: str, names: list[str], select: str | int | None, within: str = "") -> str:
    """The name that `select` picks, or the only one. They may lie `within` an archive's member."""
    if not names:
        raise fault(file, "there is no table, matrix or map in this file.")
    found = names if select is None else matching(names, select)
    if not found:
        raise fault(file, f"there is no {str(select)!r} to select. The file holds {quoted(names)}.")
    if len(found) > 1:
        remedy = f"Choose one, such as {option('select', joined(within, found[0]))}."
        raise fault(file, f"there are several objects: {quoted(found)}. {remedy}")
    return found[0]


def joined(parent: str, child: str | int) -> str:
    return f"{parent}/{child}" if parent else str(child)
