"""Observed time series, with the times down the rows or, as in a census, across the columns."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmeta.io.containers.opening import read_table
from jaxmeta.io.errors import listed, option
from jaxmeta.io.libraries import pd
from jaxmeta.io.patch_names import name_column, patch_names
from jaxmeta.io.tables import headings, times
from jaxmeta.io.tables.frames import as_frame, as_list, chosen_columns
from jaxmeta.io.tables.numerals import is_missing, is_number
from jaxmeta.io.tables.table import Storage, Table, are_counting, are_whole
from jaxmeta.landscape.labels import as_spelled_in
from jaxmeta.numerics.checks import require_known

_ACROSS = "across"
# A few rows may be out of order in a first column that still holds the times.
_LEAST_RISING = 0.9
# As in 2004b, or a spreadsheet's #REF!.
_FAULTY_TIME = re.compile(r"X?\d|#|inf(?:inity)?$", re.IGNORECASE)


def read_series(
    path: Any,
    *,
    time: str | int | None = None,
    columns: Sequence[str] | None = None,
    name: str | int | None = None,
    dates: str | None = None,
    where: str | None = None,
    select: str | int | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> "pd.DataFrame":
    """Observations indexed by increasing time, with NaN for each missing cell.

    `time` is the column of times or dates, and `dates` their form, such as "%d/%m/%y", or "serial"
    for a spreadsheet's numbers of days. `columns` keeps only these columns, spelled as given. A
    census with patches down and years across gives a column for each patch in its column `name`.
    For other times across, give `time="across"`.

    >>> import pandas as pd
    >>> counts = pd.DataFrame({"Hare": [47.2, None], "Year": [1901, 1900]})
    >>> jm.read_series(counts, columns=["hare"])["hare"].to_dict()
    {1900.0: nan, 1901.0: 47.2}
    """
    header = True if time == _ACROSS and header is None else header
    census = time in (None, _ACROSS)
    storage = Storage(header, encoding, delimiter, decimal, sheet, select, where, census)
    table = read_table(path, storage)
    if census and (across := _times_across(table, time == _ACROSS)):
        frame = _census(table, across, name, dates, as_list(columns))
    elif name is not None:
        remedy = f"If this is one, give {option('time', _ACROSS)}."
        raise table.fault("only a census with its times across takes name= (--name).", remedy)
    else:
        frame = _rows_of_times(table, time, dates, as_list(columns))
    return frame.sort_index(kind="stable")


def _index(table: Table, column: int, dates: str | None) -> "pd.Index":
    if dates != "serial" and (dates or not table.is_numeric(column)):
        return pd.Index(times.dates(table, column, dates), name="time")
    values = table.numbers([column])[:, 0]
    if dates:
        return pd.to_datetime(values, unit="D", origin="1899-12-30").round("s").rename("time")
    if headings.mentions(table.titles[column], ["date"]) and 1e4 < min(values) <= max(values) < 8e4:
        remedy = f"If a spreadsheet counted them from 1900, give {option('dates', 'serial')}."
        table.warn("the dates are numbers, and were read as so many days.", remedy)
    return pd.Index(values, name="time")


def _rows_of_times(
    table: Table, time: str | int | None, dates: str | None, columns: list[str]
) -> "pd.DataFrame":
    # A first column with no name goes by "1", which may be a patch's name too.
    first = time == "1" and table.has_index
    found = table.find(headings.TIME) if time is None else [0 if first else table.column(time)]
    if len(found) > 1:
        raise _which_column(table, f"the times may be in {table.quoted(found)}")
    key = found[0] if found else 0
    if not found and table.has_index and are_counting(table[0]):
        raise _which_column(table, "no column is called 'time', and the first only counts the rows")
    index = _index(table, key, dates)
    if not found and np.count_nonzero(index[1:] > index[:-1]) < _LEAST_RISING * (len(index) - 1):
        raise _which_column(table, f"column {table.titles[key]!r} does not rise as times would")
    chosen = chosen_columns(table, columns, key)
    frame = as_frame(table, chosen, gaps=True)
    if index.has_duplicates and columns:
        _warn_of_pooling(table, index, key, list(chosen.values()))
    return frame.set_axis(index)


def _warn_of_pooling(table: Table, index: "pd.Index", key: int, kept: list[int]) -> None:
    """Warn if a column that was left out tells apart the rows of one time, as patches would."""
    most_at_once = index.value_counts().max()

    def kinds(column: int) -> int:
        return len(set(table.cells[:, column]))

    def is_label(column: int) -> bool:
        if not table.is_numeric(column):
            return True
        few = kinds(column) <= most_at_once or column in table.find(headings.NAME)
        return few and are_whole(table[column])

    def distinct(columns: list[int]) -> int:
        return len(set(zip(index, *table.cells[:, columns].T, strict=True)))

    labels = list(filter(is_label, table.others(key)))
    named = table.find(headings.NAME)
    known = [i for i in labels if i in kept and (i in named or not table.is_numeric(i))]
    # Small counts may look like labels, but would hardly tell all rows apart.
    if len(kept) > 1 and any(i in kept and distinct([i]) == len(index) for i in labels):
        return
    telling = [i for i in labels if i not in kept and distinct([*known, i]) > distinct(known)]
    if telling:
        best = min(telling, key=lambda i: (-distinct([*known, i]), kinds(i)))
        names = [table.titles[i] for i in (*known, best)]
        pivot = f"table.pivot(columns={names if known else names[0]!r})"
        cause = f"times repeat, and {table.quoted([best])}, which tells rows apart, is left out."
        table.warn(cause, f"To observe each patch, keep it, and then use {pivot}.")


def _times_across(table: Table, asked: bool) -> dict[int, str]:
    """The time of each column that is headed by one, if the table is a census."""
    titles = table.header or []
    years = {i: times.of_heading(titles[i]) or "" for i in times.across(titles)}
    numbers = years or {i: title for i, title in enumerate(titles) if is_number(title)}
    if asked:
        counted = {i: headings.counted(title) for i, title in enumerate(titles)}
        found = numbers or {i: count for i, count in counted.items() if count}
        if len(found) < 2:
            raise table.fault(f"the headings {table.quoted()} are not times.")
        return found
    rest = [title for i, title in enumerate(titles) if i not in numbers]
    if len(numbers) < 2 or headings.find(rest, headings.TIME):
        return {}
    if 0 not in numbers and all(map(times.of_heading, table.cells[:, 0])):
        if table.find(headings.NAME) != [0]:
            remedy = f"Give {option('time', _ACROSS)} or {option('time', table.titles[0])}."
            raise table.fault("both the headings and the first column may be the times.", remedy)
        return numbers
    return numbers if years or headings.find(rest[:1], headings.NAME) else {}


def _census(
    table: Table, across: dict[int, str], name: Any, dates: str | None, patches: list[str]
) -> "pd.DataFrame":
    stamps = np.array(list(across.values()), object)[:, None]
    lines = np.full(len(stamps), table.lines[0] - 1)
    index = _index(replace(table, header=["header"], cells=stamps, lines=lines), 0, dates)
    key = name_column(table, name, list(across))
    if key is None and 0 not in across and are_whole(table[0]):
        key = 0
    _warn_of_lost_times(table, across, key)
    frame = pd.DataFrame(table.numbers(list(across), gaps=True).T, index)
    if key is not None:
        frame = frame.set_axis(patch_names(table, key, list(across)), axis=1)
    if patches:
        own = {str(patch): patch for patch in frame.columns}
        wanted = as_spelled_in(patches, list(own))
        for patch in wanted:
            require_known("patch", patch, own)
        frame = frame.loc[:, [own[patch] for patch in wanted]]
    return frame.rename_axis(columns="patch")


def _warn_of_lost_times(table: Table, across: dict[int, str], key: int | None) -> None:
    """Of numbers that lie among a census's counts, or follow them under a faulty heading."""
    titles = table.header or []
    lost = [
        str(i + 1)
        for i in range(min(across), table.width)
        if i not in across and i != key and table.is_numeric(i)
        if i < max(across) or is_missing(titles[i]) or _FAULTY_TIME.match(titles[i])
    ]
    if lost:
        cause = "these columns were left out, since their headings are not times like the others"
        table.warn(f"{cause}: {listed(lost, len(lost))}.")


def _which_column(table: Table, cause: str) -> Exception:
    remedy = f"Choose among the columns {table.quoted()} with {option('time', 'COLUMN')},"
    return table.fault(
        f"{cause}.", remedy, f"or if the headings are times, {option('time', _ACROSS)}."
    )
