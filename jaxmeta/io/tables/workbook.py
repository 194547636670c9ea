"""A sheet of an xlsx workbook as rows of cells."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from jaxmeta.io.errors import FileError, fault, option, quoted
from jaxmeta.io.tables.decoding import plain, require_small
from jaxmeta.io.tables.delimited import Row
from jaxmeta.io.tables.numerals import is_number


def rows(file: str, data: bytes, sheet: str | None, decimal: str | None) -> Iterator[Row]:
    """The rows of the named sheet, or of the only one that holds a table."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(part.file_size for part in archive.infolist())
        require_small(file, "the unpacked workbook", size)
        with warnings.catch_warnings():
            # They concern styles and extensions, which hold no values.
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        yield from _rows(_choose(file, book.worksheets, sheet), decimal or ".")
    except FileError:
        raise
    except Exception as error:
        # Damage surfaces as the errors of zipfile, zlib, the XML parser and openpyxl alike.
        cause = "this is not an xlsx workbook, or it is damaged. Save it again as xlsx or CSV."
        raise fault(file, cause) from error


def _choose(file: str, sheets: list[Any], name: str | None) -> Any:
    if name is not None:
        for sheet in sheets:
            if sheet.title.strip().casefold() == str(name).strip().casefold():
                return sheet
        titles = quoted(sheet.title for sheet in sheets)
        raise fault(file, f"there is no sheet {name!r}. The sheets are {titles}.")
    sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    tables = [sheet for sheet in sheets if _holds_table(sheet)] or sheets
    if len(tables) > 1:
        raise fault(
            file,
            f"the table may be in any of the sheets {quoted(sheet.title for sheet in tables)}. "
            f"Choose one, such as {option('sheet', tables[0].title)}.",
        )
    return tables[0]


def _holds_table(sheet: Any) -> bool:
    top = [[cell for cell in cells if cell] for _, cells in islice(_rows(sheet, "."), 100)]
    return sum(len(cells) > 1 or any(map(is_number, cells)) for cells in top) > 1


def _rows(sheet: Any, decimal: str) -> Iterator[Row]:
    # Some programs record a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    for line, cells in enumerate(sheet.iter_rows(), 1):
        yield line, [_text(cell, decimal) for cell in cells]


def _text(cell: Any, decimal: str) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if type(value) is int and set(cell.number_format) == {"0"}:
        # The name 007 is often the number 7 shown with three digits.
        return str(value).zfill(len(cell.number_format))
    return plain(str(value)).replace("\n", " ").strip()
