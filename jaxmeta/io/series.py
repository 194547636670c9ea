"""Observed time series."""

import re
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmeta.io.errors import option, quoted
from jaxmeta.io.tables import headings
from jaxmeta.io.tables.frames import as_frame, chosen_columns
from jaxmeta.io.tables.reading import read_table
from jaxmeta.io.tables.table import Table

if TYPE_CHECKING:
    import pandas as pd

_DATES = (
    *("ISO8601", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y"),
)


def read_series(
    path: Any,
    *,
    time: str | int | None = None,
    columns: Sequence[str] | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> "pd.DataFrame":
    """Observations indexed by increasing time, with NaN for each missing cell.

    `time` is the column of times or dates. `columns` keeps only these columns, spelled as given.

    >>> import pandas as pd
    >>> counts = pd.DataFrame({"Hare": [47.2, None], "Year": [1901, 1900]})
    >>> jm.read_series(counts, columns=["hare"])["hare"].to_dict()
    {1900.0: nan, 1901.0: 47.2}
    """
    import pandas as pd

    table = read_table(path, header, encoding, delimiter, decimal, sheet)
    found = table.find(headings.TIME) if time is None else [table.column(time)]
    if len(found) > 1:
        raise _which_column(table, f"the times may be in {quoted(table.titles[i] for i in found)}")
    key = found[0] if found else 0
    if not found and table.has_index and _counts_rows(table.cells[:, 0].tolist()):
        raise _which_column(table, "no column is called 'time', and the first only counts the rows")
    times = table.numbers([key])[:, 0] if table.is_numeric(key) else _dates(table, key)
    index = pd.Index(times, name="time")
    rises = np.diff(index.to_numpy()).astype(float) > 0
    if not found and rises.sum() < 0.9 * len(rises):
        raise _which_column(table, f"column {table.titles[key]!r} does not rise as times would")
    frame = as_frame(table, chosen_columns(table, columns, key), gaps=True)
    if index.has_duplicates:
        kept = {*map(table.column, frame.columns), key} if columns else set(range(table.width))
        for i in (i for i in range(table.width) if i not in kept and not table.is_numeric(i)):
            warnings.warn(
                f"{table.file}: times repeat, and the column {table.titles[i]!r} that may tell "
                "their rows apart was left out. To observe each patch, keep it, and then use "
                f"table.pivot(columns={table.titles[i]!r}).",
                stacklevel=2,
            )
    return frame.set_axis(index).sort_index(kind="stable")


def _counts_rows(cells: list[str]) -> bool:
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _which_column(table: Table, cause: str) -> Exception:
    return table.fault(
        f"{cause}. Choose among the columns {quoted(table.titles)} with {option('time', 'COLUMN')}."
    )


def _dates(table: Table, column: int) -> "pd.DatetimeIndex":
    import pandas as pd

    cells = table.cells[:, column]
    zoned = any(re.search(r":\d\d(\.\d+)?(Z|[+-][\d:]+)$", cell) for cell in cells)
    readings = [pd.to_datetime(cells, format=form, errors="coerce", utc=zoned) for form in _DATES]
    best, *others = sorted(readings, key=lambda dates: dates.isna().sum())
    table.refuse(
        best.isna()[:, None], [column], "times are neither numbers nor dates like 2024-01-31"
    )
    for other in others:
        if not other.hasnans and (other != best).any():
            row = int(np.argmax(other != best))
            cause = f"{cells[row]!r} may have the day or the month first. Write it like 2024-01-31."
            raise table.fault(cause, row)
    return best
