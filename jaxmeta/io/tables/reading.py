"""Text, a workbook or a data frame as a table."""

from typing import Any

import numpy as np

from jaxmeta.io.containers.source import Source
from jaxmeta.io.errors import fault, parsing
from jaxmeta.io.libraries import pd
from jaxmeta.io.storage import Storage
from jaxmeta.io.tables import decoding, delimited, layout, workbook
from jaxmeta.io.tables.table import Table, same_names


def from_text(file: str, text: str, storage: Storage) -> Table:
    return layout.locate(file, *delimited.split(file, text, storage.delimiter), storage)


def from_workbook(source: Source, storage: Storage) -> Table:
    sheet = storage.select if storage.sheet is None else storage.sheet
    with parsing(source.file, "an xlsx workbook"):
        rows = workbook.rows(source.file, source.data, sheet, storage.decimal)
        return layout.locate(source.file, rows, None, storage)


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
