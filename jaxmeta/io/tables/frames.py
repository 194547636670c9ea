"""Data frames and arrays as tables of text, and a table's columns as a data frame."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxmeta.io.errors import fault
from jaxmeta.io.libraries import pd
from jaxmeta.io.tables import decoding, headings, layout
from jaxmeta.io.tables.numerals import is_missing
from jaxmeta.io.tables.table import Storage, Table, same_names

_FACTORS = ("treatment", "group", "level", "condition", "regime", "class", "category")
_ROWS_A_LEVEL = 3


def from_frame(file: str, frame: Any, storage: Storage) -> Table:
    """A data frame or an array as it would be saved. Its rows count as lines, from 1."""
    if isinstance(frame, np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        if frame.ndim not in (1, 2):
            raise fault(file, f"a table has two dimensions, but this has the shape {frame.shape}.")
        frame = pd.DataFrame(frame)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"path must be a file's path or a table, but got {type(frame).__name__}.")
    if frame.empty:
        raise fault(file, "there are no rows of data.")
    layout.require_size(file, frame.size)
    if all(dtype.kind == "b" for dtype in frame.dtypes):
        frame = frame.astype("Int8")

    def text(values: Any) -> list[str]:
        cells = ["" if gap else str(x) for x, gap in zip(values, values.isna(), strict=True)]
        if values.dtype.kind == "f":
            return [cell.replace(".", ",") for cell in cells] if storage.decimal == "," else cells
        return [decoding.plain(cell.strip()).replace("\n", " ") for cell in cells]

    if isinstance(frame.index, pd.MultiIndex):
        frame = frame.reset_index(allow_duplicates=True)
    header, index = text(frame.columns.to_flat_index()), text(frame.index)
    columns = [text(column) for _, column in frame.items()]
    own_header, own_index = (not axis.equals(pd.RangeIndex(len(axis))) for axis in frame.axes[::-1])
    if frame.index.name is not None or own_index or (own_header and same_names(header, index)):
        header, columns = [str(frame.index.name or ""), *header], [index, *columns]
    elif not own_header:
        header = None
    return Table(file, header, np.array(columns, object).T, np.arange(len(index)) + 1, storage)


def as_list(columns: Iterable[str | int] | str | int | None) -> list[str]:
    """The option `columns`, which may be one column or any collection of them."""
    if columns is None:
        return []
    return [str(columns)] if isinstance(columns, str | int) else list(map(str, columns))


def chosen_columns(table: Table, columns: list[str], key: int | None) -> dict[str, int]:
    """The position of each of `columns`, or else of every column but the key and a bare index."""
    if columns:
        return {name: table.column(name) for name in columns}
    if not (kept := table.others(key)):
        raise table.fault(f"there is no column of values beside {table.titles[-1]!r}.")
    titles = [table.titles[i] for i in kept]
    table.require_distinct(titles, "column names", rows=False)
    return dict(zip(titles, kept, strict=True))


def as_frame(table: Table, columns: dict[str, int], *, gaps: bool) -> "pd.DataFrame":
    """These columns as floats, except those of text. With `gaps`, a missing number is NaN."""
    numeric = [i for i in columns.values() if _holds_numbers(table, i)]
    values = dict(zip(numeric, table.numbers(numeric, gaps=gaps).T, strict=True))
    return pd.DataFrame({name: values.get(i, table.cells[:, i]) for name, i in columns.items()})


def _holds_numbers(table: Table, column: int) -> bool:
    """So does a column that is empty, or has a unit in every cell, and must not pass as text.

    The levels of a treatment, such as "20 weeks", are text. They repeat, or are named as such.
    """
    if not (units := table.units(column)):
        return units is not None or table.is_numeric(column)
    cells = [cell for cell in table[column] if not is_missing(cell)]
    repeated = len(set(cells)) * _ROWS_A_LEVEL <= len(cells)
    return not (repeated or headings.mentions(table.titles[column], _FACTORS))
