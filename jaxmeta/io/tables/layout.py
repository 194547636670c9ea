"""Where the table is among a file's rows: past titles, comments and units, under a header."""

from collections.abc import Iterable

import numpy as np

from jaxmeta.io.errors import fault, option, shown
from jaxmeta.io.tables import headings, margins, preamble
from jaxmeta.io.tables.delimited import Row
from jaxmeta.io.tables.numerals import is_missing, is_number, mostly_numbers
from jaxmeta.io.tables.preamble import extent, is_named
from jaxmeta.io.tables.table import Storage, Table, are_counting, are_whole, as_names, same_names

MAX_CELLS = 50_000_000


def locate(file: str, source: Iterable[Row], delimiter: str | None, storage: Storage) -> Table:
    """The table in these rows. A workbook has no delimiter."""
    header = storage.header
    rows, remark = preamble.without_comments(file, _filled(file, source))
    if not rows:
        raise fault(file, "the file is empty, or holds only comments.")
    if storage.census and header is not False and (dated := preamble.from_years(rows, remark)):
        rows, header, remark = dated, True, None
    else:
        rows = preamble.without_titles(rows, delimiter)
    if header is not False and remark and preamble.is_commented_header(remark, rows):
        rows, header = [remark, *rows], True
    require_size(file, len(rows) * (width := max(len(cells) for _, cells in rows)))
    cells = np.full((len(rows), width), "", object)
    for i, (_, row) in enumerate(rows):
        cells[i, : len(row)] = row
    if margins.ends_in_totals(file, cells, rows[-1][0]):
        rows, cells = rows[:-1], cells[:-1]
    used = np.flatnonzero([any(column) for column in cells.T])
    cells = cells[:, used] if len(used) < width else cells
    if header is not False and (found := margins.with_single_labels(file, cells, rows[0][0])):
        cells, rows, header = found[0], rows[found[1] - 1 :], True
    lines = np.array([line for line, _ in rows])

    top = None if header is False else _header_row(file, cells, rows[0][0], bool(header))
    start = 0 if top is None else top + 1
    start += 0 < start < len(cells) and _is_units(cells, start)
    if start == len(cells):
        raise fault(file, "there are no rows of data under the header.", rows[-1][0])
    if delimiter is not None:
        _require_even(file, rows[top or 0], rows[start:], int(used[-1]) + 1, delimiter)
    titles = None if top is None else cells[top].tolist()
    return Table(file, titles, cells[start:], lines[start:], storage, delimiter)


def require_size(file: str, cells: int, raster: bool = False) -> None:
    """Raise if a table or a raster has too many cells."""
    if cells > MAX_CELLS:
        what, remedy = "table", "Save a large network as an edge list, without links of weight 0."
        if raster:
            what, remedy = "raster", "Crop it, or make its cells larger."
        raise fault(file, f"the {what} is past the limit of {MAX_CELLS:,} cells. {remedy}")


def _filled(file: str, source: Iterable[Row]) -> list[Row]:
    rows, count = [], 0
    for row in source:
        require_size(file, count := count + len(row[1]))
        if any(row[1]):
            rows.append(row)
    return rows


def _is_units(cells: np.ndarray, row: int) -> bool:
    # A dash marks a quantity without a unit, unless the row has a name or a time.
    blank = all(map(is_missing, cells[row]))
    over_numbers = (
        (not is_missing(cell) or (cell == "-" and blank)) and mostly_numbers(cells[row + 1 :, i])
        for i, cell in enumerate(cells[row])
    )
    return headings.are_units(cells[row]) and any(over_numbers)


def _header_row(file: str, cells: np.ndarray, line: int, header: bool) -> int | None:
    """The row that names the columns, if any does."""
    numeric = np.array([mostly_numbers(column[len(column) // 2 :]) for column in cells.T])
    # Names of groups of columns may stand above the names of the columns.
    scores = []
    for i, row in enumerate(cells[:3].tolist()):
        if _labels_matrix(row, cells[i + 1 :]):
            return i
        words = [cell for cell in row if cell]
        wordy = not any(map(is_number, words)) and (numeric.any() or is_named(row))
        if i and not wordy:
            break
        if not (i and headings.are_units(row)):
            scores.append((len(set(words)) if wordy else 0, headings.recognised(row[:1]), -i))
        if is_named(row):
            return i
        if any(map(is_number, words)):
            break
    top = -max(scores)[-1]
    return top if top or header or _is_header(file, cells, line, numeric) else None


def _labels_matrix(row: list[str], below: np.ndarray) -> bool:
    """Whether a row holds the names that the first or last column holds too."""
    for corner, names in ((0, row[1:]), (-1, row[:-1])):
        if is_number(row[corner]) or not 1 < len(names) == len(set(names)):
            continue
        values = all(is_number(cell) or is_missing(cell) for cell in names) and not are_whole(names)
        if not values and same_names(names, below[:, corner].tolist()):
            return True
    return False


def _is_header(file: str, cells: np.ndarray, line: int, numeric: np.ndarray) -> bool:
    """Whether the first row is a header. Raises where it may be data as well."""
    first = cells[0].tolist()
    rows, columns = cells.shape
    over_numbers = cells[0, numeric].tolist()
    words = [cell for cell in over_numbers if not is_number(cell) and not is_missing(cell)]
    texts = cells[:, ~numeric]
    recurs = bool(set(texts[0]) & set(texts[1:].ravel()) - {""})
    whole = are_whole(first[1:]) and len(set(first[1:])) == columns - 1
    if rows == 1:
        return not any(map(is_number, first))
    if words and not any(map(is_number, over_numbers)):
        if not recurs or headings.recognised(first) or len(words) > 2:
            return True
    elif words:
        if set(words) <= set(cells[1:].ravel()):
            return False
        if headings.recognised(first) or (whole and columns > 3) or 2 * len(words) > columns:
            return True
    elif not numeric.any():
        if recurs or headings.recognised(first):
            return not recurs
    elif whole and not is_number(first[0]) and (not first[0] or headings.recognised(first[:1])):
        return columns > 3 or not first[0]
    else:
        over_square = whole and are_counting(as_names(first)) and 2 < columns == rows - 1
        if over_square and (columns > 3 or not are_whole(cells[:, :2].ravel().tolist())):
            return True
        if not over_square and (labelled := margins.are_ids(cells)) is not None:
            return labelled
    remedy = f"Give {option('header', True)} or {option('header', False)}."
    raise fault(file, f"{shown(', '.join(first))} may be a header or data. {remedy}", line)


def _require_even(file: str, first: Row, rows: list[Row], width: int, delimiter: str) -> None:
    """Raise if a row has lost or gained a cell, which would shift the others."""
    expected = min(len(first[1]), width)
    for line, cells in rows:
        if len(cells) != len(first[1]) and not len(cells) >= expected >= extent(cells):
            name = {"\t": "tab", " ": "space"}.get(delimiter, delimiter)
            raise fault(
                file,
                f"this row has {len(cells)} cell{'s' * (len(cells) > 1)}, but line {first[0]} has "
                f"{len(first[1])}. Start a note with '# ', and quote a cell that contains the "
                f"delimiter, which is {name!r} unless delimiter= (--delimiter) names another.",
                line,
            )
