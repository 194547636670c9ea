"""A table's columns as a data frame."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxmeta.io.tables import headings
from jaxmeta.io.tables.numerals import is_missing
from jaxmeta.io.tables.table import Table

if TYPE_CHECKING:
    import pandas as pd

_FACTORS = ("treatment", "group", "level", "condition", "regime", "class", "category")
_ROWS_A_LEVEL = 3


def chosen_columns(table: Table, columns: Sequence[str] | None, key: int | None) -> dict[str, int]:
    """The position of each of `columns`, or else of every column but the key and a bare index."""
    if columns:
        names = [columns] if isinstance(columns, str) else columns
        return {str(name): table.column(name) for name in names}
    kept = [i for i in range(table.has_index, table.width) if i != key]
    if not kept:
        raise table.fault(f"there is no column of values beside {table.titles[-1]!r}.")
    titles = [table.titles[i] for i in kept]
    table.require_distinct(titles, "column names", rows=False)
    return dict(zip(titles, kept, strict=True))


def as_frame(table: Table, columns: dict[str, int], *, gaps: bool) -> "pd.DataFrame":
    """These columns as floats, except those of text. With `gaps`, a missing number is NaN."""
    import pandas as pd

    numeric = [
        i
        for i in columns.values()
        if table.is_numeric(i) or _hides_numbers(table.titles[i], table.cells[:, i].tolist())
    ]
    values = dict(zip(numeric, table.numbers(numeric, gaps=gaps).T, strict=True))
    return pd.DataFrame({name: values.get(i, table.cells[:, i]) for name, i in columns.items()})


def _hides_numbers(title: str, cells: list[str]) -> bool:
    """Whether a column is empty or has a unit in every cell, and so must not pass as text.

    The levels of a treatment, such as "20 weeks", are text. They repeat, or are named as such.
    """
    levels = {cell for cell in cells if not is_missing(cell)}
    repeated = len(levels) * _ROWS_A_LEVEL <= len(cells) - sum(map(is_missing, cells))
    if levels and (repeated or headings.mentions(title, _FACTORS)):
        return False
    return all(
        is_missing(cell) or re.fullmatch(r"[\d.,]+( ?%| [^\s\d]\S*)", cell) for cell in cells
    )
