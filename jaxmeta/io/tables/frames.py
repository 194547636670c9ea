"""A table's columns as a data frame."""

from collections.abc import Sequence

from jaxmeta.io.libraries import pd
from jaxmeta.io.tables import headings
from jaxmeta.io.tables.numerals import is_missing
from jaxmeta.io.tables.table import Table

_FACTORS = ("treatment", "group", "level", "condition", "regime", "class", "category")
_ROWS_A_LEVEL = 3


def chosen_columns(table: Table, columns: Sequence[str] | None, key: int | None) -> dict[str, int]:
    """The position of each of `columns`, or else of every column but the key and a bare index."""
    if columns:
        names = [columns] if isinstance(columns, str) else columns
        return {str(name): table.column(name) for name in names}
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
