"""A table as a list of links."""

import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxmeta.io.errors import listed, option, quoted, shown
from jaxmeta.io.tables import headings
from jaxmeta.io.tables.table import Table
from jaxmeta.landscape import Landscape

_DIGITS = re.compile("[0-9]+")


def read(
    table: Table,
    columns: Sequence[int] | None,
    weight: str | int | None,
    directed: bool | None,
    kernel: Callable[[np.ndarray], Any] | None = None,
) -> Landscape:
    """The landscape of these links, with its patches in the order of their names.

    With a `kernel` the values are distances, which hold both ways unless some pair has two.
    """
    columns = columns or _ends(table)
    ends = table.names(columns)
    if weight is not None:
        column = table.column(weight)
    else:
        column = table.find(headings.DISTANCE)[0] if kernel else _weight(table, columns)
    if column is not None and column in columns:
        raise table.fault(f"column {table.titles[column]!r} cannot hold both patches and weights.")
    weights = np.ones(len(ends))
    if column is not None:
        weights = table.numbers([column])[:, 0]
        table.refuse(weights[:, None] < 0, [column], "weights are negative")

    names = sorted(sorted(set(ends.ravel())), key=_natural)
    _warn_of_lookalikes(table, names)
    index = {name: i for i, name in enumerate(names)}
    pairs = np.array([index[name] for name in ends.ravel()]).reshape(-1, 2)
    if directed is None:
        directed = len(np.unique(np.sort(pairs), axis=0)) < len(pairs)
    weights = kernel(weights) if kernel else weights
    links = pairs if directed else np.sort(pairs)
    keys, order = np.unique(links[:, 0] * len(names) + links[:, 1], return_index=True)
    if len(keys) < len(links):
        arrow = "->" if directed else "--"
        table.require_distinct([f"{names[a]} {arrow} {names[b]}" for a, b in links], "links")
    return Landscape.from_edges(
        links[order].tolist(), weights[order], names=names, directed=directed
    )


def _warn_of_lookalikes(table: Table, names: Sequence[str]) -> None:
    """A slip in a name makes a new patch, and an edge list has nothing to check it against."""
    spellings = defaultdict(list)
    for name in names:
        key = unicodedata.normalize("NFKC", name).casefold().replace(" ", "").rstrip(".")
        spellings[key.lstrip("0") if key.isdecimal() else key].append(name)
    if alike := [" and ".join(map(shown, same)) for same in spellings.values() if len(same) > 1]:
        warnings.warn(
            f"{table.file}: these were read as different patches: {listed(alike, len(alike))}.",
            stacklevel=4,
        )


def _natural(name: str) -> str:
    """A key that puts "reef 2" before "reef 10"."""
    return _DIGITS.sub(lambda digits: digits[0].zfill(20), name.casefold())


def _ends(table: Table) -> list[int]:
    """The columns of the sources and of the targets."""
    sources, targets = table.find(headings.SOURCE), table.find(headings.TARGET)
    if len(sources) == len(targets) == 1:
        return sources + targets
    first = [i for i in range(table.has_index, table.width) if i not in table.find(headings.WEIGHT)]
    first = first[:2]
    # The entries of a matrix say no more about its direction than the matrix does.
    entries = table.find(headings.ROW) and table.find(headings.COLUMN)
    if (
        not entries
        and len(first) == 2
        and sources in ([], first[:1])
        and targets in ([], first[1:])
    ):
        return first
    raise table.fault(
        f"it is not clear which of the columns {quoted(table.titles)} hold the two ends of a "
        f"link. Name them with {option('columns', ('SOURCE', 'TARGET'))}."
    )


def _weight(table: Table, ends: Sequence[int]) -> int | None:
    others = [i for i in range(table.has_index, table.width) if i not in ends]
    unnamed = table.header is None
    found = others if unnamed else [i for i in table.find(headings.WEIGHT) if i in others]
    if len(found) > 1:
        titles = [table.titles[i] for i in found]
        raise table.fault(
            f"the weights may be in any of the columns {quoted(titles)}. "
            f"Choose one, such as {option('weight', titles[0])}."
        )
    numeric = [table.titles[i] for i in others if table.is_numeric(i)]
    if not found and (lengths := [i for i in table.find(headings.DISTANCE) if i in others]):
        warnings.warn(
            f"{table.file}: every link has weight 1. To weigh them by a kernel of the column "
            f"{table.titles[lengths[0]]!r}, give its scale, like scale=300 (--scale 300).",
            stacklevel=4,
        )
    elif not found and len(numeric) == 1:
        warnings.warn(
            f"{table.file}: every link has weight 1. "
            f"If column {numeric[0]!r} holds the weights, give {option('weight', numeric[0])}.",
            stacklevel=4,
        )
    return found[0] if found else None
