"""A sheet of an xlsx workbook as a table."""

import io
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from jaxmeta.io.errors import fault, option, parsing, quoted
from jaxmeta.io.libraries import openpyxl
from jaxmeta.io.tables import layout
from jaxmeta.io.tables.decoding import plain, require_small
from jaxmeta.io.tables.delimited import Row
from jaxmeta.io.tables.numerals import is_number
from jaxmeta.io.tables.table import Storage, Table


def read(file: str, data: bytes, storage: Storage) -> Table:
    """The table in the named sheet, or in the only sheet that holds one."""
    name = storage.select if storage.sheet is None else storage.sheet
    with parsing(file, "an xlsx workbook"):
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        require_small(file, "the unpacked workbook", size)
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        rows = _rows(_choose(file, book.worksheets, name), storage.decimal or ".")
        return layout.locate(file, rows, None, storage)


def _choose(file: str, sheets: list[Any], name: str | int | None) -> Any:
    if name is None:
        sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
        found = sheets = [sheet for sheet in sheets if _holds_table(sheet)] or sheets
    else:
        found = [x for x in sheets if x.title.strip().casefold() == str(name).strip().casefold()]
    titles = quoted(sheet.title for sheet in sheets)
    if not found:
        raise fault(file, f"there is no sheet {name!r}. The sheets are {titles}.")
    if len(found) > 1:
        remedy = f"Choose one, such as {option('sheet', found[0].title)}."
        raise fault(file, f"the table may be in any of the sheets {titles}. {remedy}")
    return found[0]


def _holds_table(sheet: Any) -> bool:
    top = [[cell for cell in cells if cell] for _, cells in islice(_rows(sheet, "."), 100)]
    return sum(len(cells) > 1 or any(map(is_number, cells)) for cells in top) > 1


def _rows(sheet: Any, decimal: str) -> Iterator[Row]:
    # Some programs record a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    return enumerate(([_text(cell, decimal) for cell in cells] for cells in sheet.iter_rows()), 1)


def _text(cell: Any, decimal: str) -> str:
    if isinstance(value := cell.value, float):
        return repr(value).replace(".", decimal)
    if type(value) is int and set(cell.number_format) == {"0"}:
        # The name 007 is often the number 7 shown with three digits.
        return str(value).zfill(len(cell.number_format))
    return "" if value is None else plain(str(value)).replace("\n", " ").strip()
