"""Food webs as they are published: a feeding matrix of any shape, or a list of who eats whom."""

import difflib
import re
from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np

from jaxmeta.io import link_columns, matrices
from jaxmeta.io.containers.opening import read_table
from jaxmeta.io.errors import listed, option, shown
from jaxmeta.io.libraries import pd
from jaxmeta.io.patch_names import skeleton, warn_of_lookalikes
from jaxmeta.io.request import Request
from jaxmeta.io.tables import headings, margins
from jaxmeta.io.tables.numerals import is_missing, is_number
from jaxmeta.io.tables.table import Storage, Table, as_names, folded
from jaxmeta.landscape import labels
from jaxmeta.numerics.checks import require_known

_DIET = (*headings.WEIGHT, "diet", "proportion", "fraction", "preference", "frequency", "share")
_NOTES = ("note", "notes", "remark", "remarks", "comment", "comments")
_TAXON = ("taxonomy", "taxon", "species", "name", "id")
# Ways to mark a link, or its absence, that are not numbers.
_MARKS = {"": "0", "-": "0", ".": "0", "false": "0", "true": "1", "x": "1", "+": "1"}
# Web of Life adds such a row or column to some of its webs.
_SAMPLING = re.compile(r"abundance\"?|num\. of hosts sampled", re.IGNORECASE)
# Names that are this much alike differ by a letter or two.
_ALIKE = 0.85


class Web(TypedDict):
    """The keywords of `FoodWeb`."""

    feeding: "pd.DataFrame"
    consumers: str


def read_web(
    path: Any,
    consumers: str | None = None,
    *,
    columns: Sequence[str | int] | None = None,
    weight: str | int | None = None,
    where: str | None = None,
    select: str | int | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Web:
    """The keywords `feeding` and `consumers` of a `FoodWeb`, with a square table of all species.

    For a matrix, `consumers` says whether each "row" or "column" is a consumer. A list of links
    has the `columns` (resource, consumer), and perhaps a `weight`.

    >>> import pandas as pd
    >>> links = pd.DataFrame({"predator": ["pike", "roach"], "prey": ["roach", "algae"]})
    >>> web = jm.models.FoodWeb(jm.Landscape.ring(3), **jm.read_web(links))
    >>> print(web.compartments, web.trophic_levels)
    ('roach', 'pike', 'algae') [2. 3. 1.]
    """
    if consumers is not None:
        require_known("consumers", consumers, ("row", "column"))
    request = Request(columns=columns, weight=weight)
    header = request.header if header is None else header
    table = read_table(path, Storage(header, encoding, delimiter, decimal, sheet, select, where))
    ends = request.pair(table) or _named_ends(table)
    if ends:
        return Web(feeding=_of_links(table, ends, weight), consumers="column")
    table = _arranged(matrices.arranged(table))
    pair = link_columns.first_two(table)
    if weight is not None or link_columns.named_ends(table) or _hold_names(table, pair):
        cause = f"it is not clear which of the columns {table.quoted()} is eaten and which eats."
        raise table.fault(cause, f"Name them with {option('columns', ('RESOURCE', 'CONSUMER'))}.")
    if consumers is None:
        raise table.fault(
            f"who eats whom is never guessed. Give {option('consumers', 'column')} if each column "
            f"holds a consumer's diet, or {option('consumers', 'row')} if each row does."
        )
    feeding = _of_matrix(table)
    return Web(feeding=feeding.T if consumers == "row" else feeding, consumers="column")


def _marked(table: Table, columns: Sequence[int]) -> Table:
    """With numbers for the other marks in these columns."""
    marks = np.frompyfunc(lambda cell: _MARKS.get(cell.casefold(), cell), 1, 1)
    return table.with_cells(columns, np.asarray(marks(table.cells[:, columns])))


def _arranged(table: Table) -> Table:
    """A matrix of any shape with its row names first, and without columns of notes."""
    cells = _marked(table, range(table.width)).cells
    worded = (table.cells == "") | ~np.vectorize(is_number)(cells)
    texts = [i for i in range(table.width) if any(table[i]) and worded[:, i].all()]
    values = [i for i in range(table.width) if i not in texts]
    named = [i for i in texts if len(set(table[i])) == len(table)]
    shared = [i for i in named if folded(table[i]) & folded(table.header or [])]
    # A list of links has two columns of names at its start.
    listed = link_columns.named_ends(table) or (texts[:2] == [0, 1] and not shared)
    if table.header is None or not named or len(values) < 2 or listed:
        return table
    key = 0 if table.has_index else (shared or named)[0]
    if lost := [i for i in texts if i != key and not headings.mentions(table.titles[i], _NOTES)]:
        table.warn(f"these columns hold no numbers, and were left out: {table.quoted(lost)}.")
    return table.only([key, *(i for i in values if i != key)])


def _hold_names(table: Table, columns: list[int]) -> bool:
    marked = _marked(table, columns)
    return len(columns) == 2 and not any(map(marked.is_numeric, columns))


def _named_ends(table: Table) -> list[int]:
    """The columns of the resources and consumers, unless those are species in a matrix."""
    ends = []
    for role in (headings.RESOURCE, headings.CONSUMER):
        found = table.find(role)
        mentions = [i for i, title in enumerate(table.titles) if headings.mentions(title, role)]
        for word in _TAXON:
            found = found or [i for i in mentions if headings.mentions(table.titles[i], [word])]
        ends += found[:1] if len(found) == 1 else []
    if len(set(ends)) < 2:
        return []
    species = 0 not in ends and matrices.shared_names(table) and not _hold_names(table, ends)
    return [] if species else ends


def _of_links(table: Table, ends: list[int], weight: str | int | None) -> "pd.DataFrame":
    # A producer may be listed as eating nothing, and a top predator as eaten by nothing.
    linked = ~table.gaps(ends)
    cells = [cell for cell in table.cells[:, ends].ravel() if not is_missing(cell)]
    names = dict(zip(cells, as_names(cells), strict=True))
    index = {name: i for i, name in enumerate(dict.fromkeys(names.values()))}
    warn_of_lookalikes(table.file, index, "species")
    table = table.rows(linked)
    if not linked.any():
        raise table.fault("no row has both a resource and a consumer.")
    column = link_columns.weight(table, ends, _DIET) if weight is None else table.column(weight)
    pairs = [(names[eaten], names[eater]) for eaten, eater in table.cells[:, ends]]
    table.require_one_group(pairs, ends if column is None else [*ends, column], "links")
    values = 1.0
    if column is not None:
        table.require_distinct([f"{eaten} -> {eater}" for eaten, eater in pairs], "links")
        values = matrices.amounts(table, [column], "rates", None)[:, 0]
    feeding = np.zeros((len(index), len(index)))
    feeding[tuple(zip(*((index[a], index[b]) for a, b in pairs), strict=True))] = values
    # A slip makes a species that only eats, or one that is only eaten.
    eaten, eaters = ({*side} for side in zip(*pairs, strict=True))
    _warn_of_slips(table, sorted(eaten - eaters), sorted(eaters - eaten))
    return pd.DataFrame(feeding, pd.Index(list(index)), pd.Index(list(index)))


def _of_matrix(table: Table) -> "pd.DataFrame":
    """With its rows and columns as the file has them."""
    first = int(matrices.has_row_names(_marked(table, [0])))
    if table.header is None or not first:
        if table.width - first != len(table):
            cause = f"these {len(table)} rows and {table.width - first} columns can be joined only"
            raise table.fault(cause, "by the species' names over the columns and beside the rows.")
        values, names = matrices.read(_marked(table, range(first, table.width)), "rates")
        index = pd.Index(names or [f"B{i + 1}" for i in range(len(values))])
        return pd.DataFrame(values, index, index)
    table = table.rows(np.array([not _SAMPLING.fullmatch(name) for name in table.cells[:, 0]]))
    titles = table.header or []
    columns = [i for i in range(1, table.width) if not _SAMPLING.fullmatch(titles[i])]
    for i in columns:
        if not titles[i] or margins.TOTAL.fullmatch(titles[i]):
            raise table.fault(f"column {i + 1}, {titles[i]!r}, is no species. Name or delete it.")
    down, across = matrices.axis_names(table, columns)
    warn_of_lookalikes(table.file, dict.fromkeys([*down, *across]), "species")
    _warn_of_slips(table, sorted({*down} - {*across}), sorted({*across} - {*down}))
    values = matrices.amounts(_marked(table, columns), columns, "rates", None)
    return labels.over_all_names(pd.DataFrame(values, pd.Index(down), pd.Index(across)))


def _warn_of_slips(table: Table, first: list[str], second: list[str]) -> None:
    """Of names on one side only that are nearly those on the other side only."""

    def stem(name: str) -> str:
        """Without the number or letter that tells apart "sp 1" and "sp 2"."""
        return re.sub(r"\d+|\b\w$", "", name).casefold()

    alike = [
        f"{shown(name)} and {shown(other)}"
        for name in first
        for other in difflib.get_close_matches(name, second, 1, _ALIKE)
        if stem(name) != stem(other) and skeleton(name) != skeleton(other)
    ]
    if alike:
        table.warn(f"these were read as different species: {listed(alike, len(alike))}.")
