"""The one way from a file or a data frame to a table."""

import os
from typing import Any

import numpy as np

from jaxmeta.io.errors import fault
from jaxmeta.io.tables import decoding, delimited, layout, workbook
from jaxmeta.io.tables.table import Table, same_names


def read_table(
    path: Any,
    header: bool | None,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    sheet: str | None,
) -> Table:
    """The table in a text file, a workbook, a data frame or an array."""
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", but got {decimal!r}.')
    if not (header is None or isinstance(header, bool)):
        raise ValueError(f"header must be True, False or None, but got {header!r}.")
    if not isinstance(path, str | os.PathLike):
        return _from_frame(path, decimal)
    file = os.fsdecode(path)
    data = decoding.load(file)
    if workbook.is_workbook(data):
        rows, delimiter = workbook.rows(file, data, sheet, decimal), None
    else:
        text = decoding.plain(decoding.decode(file, data, encoding))
        rows, delimiter = delimited.split(file, text, delimiter)
        del data, text
    return Table(file, *layout.locate(file, rows, header, delimiter), decimal, delimiter)


def _from_frame(frame: Any, decimal: str | None) -> Table:
    """A data frame as it would be saved. Its rows count as lines, from 1."""
    import pandas as pd

    if isinstance(frame, np.ndarray | pd.Series) and frame.ndim in (1, 2):
        frame = pd.DataFrame(frame)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"path must be a file's path or a pandas DataFrame, but got {type(frame).__name__}."
        )
    if frame.empty:
        raise fault("The data frame", "there are no rows of data.")

    def text(values: Any) -> list[str]:
        cells = [
            "" if gap else str(x).strip() for x, gap in zip(values, values.isna(), strict=True)
        ]
        if values.dtype.kind == "f":
            return [cell.replace(".", ",") for cell in cells] if decimal == "," else cells
        return [decoding.plain(cell).replace("\n", " ") for cell in cells]

    if isinstance(frame.index, pd.MultiIndex):
        frame = frame.reset_index(allow_duplicates=True)
    header, index = text(frame.columns.to_flat_index()), text(frame.index)
    columns = [text(column) for _, column in frame.items()]
    own_header, own_index = (not axis.equals(pd.RangeIndex(len(axis))) for axis in frame.axes[::-1])
    if frame.index.name is not None or own_index or (own_header and same_names(header, index)):
        header, columns = [str(frame.index.name or ""), *header], [index, *columns]
    elif not own_header:
        header = None
    cells = np.array(columns, object).T
    return Table("The data frame", header, cells, np.arange(1, len(cells) + 1), decimal)
