"""Text, a workbook or a data frame as a table."""

from typing import Any

import numpy as np

from jaxmeta.io.errors import fault
from jaxmeta.io.storage import Storage
from jaxmeta.io.tables import decoding, delimited, layout, workbook
from jaxmeta.io.tables.table import Table, same_names


def from_text(file: str, text: str, storage: Storage) -> Table:
    rows, delimiter = delimited.split(file, text, storage.delimiter)
    found = layout.locate(file, rows, storage.header, delimiter, storage.census)
    return Table(file, *found, storage.decimal, delimiter)


def from_workbook(file: str, data: bytes, storage: Storage) -> Table:
    rows = workbook.rows(file, data, storage.sheet, storage.decimal)
    found = layout.locate(file, rows, storage.header, None, storage.census)
    return Table(file, *found, storage.decimal)


def from_frame(file: str, frame: Any, decimal: str | None) -> Table:
    """A data frame or an array as it would be saved. Its rows count as lines, from 1."""
    import pandas as pd

    if isinstance(frame, np.ndarray | pd.Series):
        if frame.ndim not in (1, 2):
            raise fault(file, f"a table has two dimensions, but this has the shape {frame.shape}.")
        frame = pd.DataFrame(frame)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"path must be a file's path or a pandas DataFrame, but got {type(frame).__name__}."
        )
    if frame.empty:
        raise fault(file, "there are no rows of data.")
    layout.require_size(file, frame.size)
    if all(dtype.kind == "b" for dtype in frame.dtypes):
        frame = frame.astype("Int8")

    def text(values: Any) -> list[str]:
        cells = [
            "" if gap else str(x).strip() for x, gap in zip(values, values.isna(), strict=True)
        ]
        if values.dtype.kind == "f":
            return [cell.replace(".", ",") for cell in cells] if decimal == "," else cells
        return [decoding.plain(cell).replace("\n", " ") for cell in cells]

    if isinstance(frame.index, pd.MultiIndex):
        frame = frame.reset_index(allow_duplicates=True)
    header = text(frame.columns.to_flat_index())
    index = text(frame.index)
    columns = [text(column) for _, column in frame.items()]
    own_header, own_index = (not axis.equals(pd.RangeIndex(len(axis))) for axis in frame.axes[::-1])
    if frame.index.name is not None or own_index or (own_header and same_names(header, index)):
        header = [str(frame.index.name or ""), *header]
        columns = [index, *columns]
    elif not own_header:
        header = None
    cells = np.array(columns, object).T
    return Table(file, header, cells, np.arange(1, len(cells) + 1), decimal)
