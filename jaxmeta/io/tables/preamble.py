"""The comments and titles that stand around a table."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from jaxmeta.io.errors import fault, shown
from jaxmeta.io.tables import headings, times
from jaxmeta.io.tables.delimited import Row
from jaxmeta.io.tables.numerals import is_missing, is_number
from jaxmeta.io.tables.table import are_counting, same_names

_TOP = 50
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")


def extent(cells: Sequence[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return next((i for i in range(len(cells), 0, -1) if cells[i - 1]), 0)


def _usual_extent(rows: list[Row]) -> int:
    extents = sorted(extent(cells) for _, cells in rows[len(rows) // 2 :][-_TOP:])
    return extents[len(extents) // 2]


def without_comments(file: str, rows: list[Row]) -> tuple[list[Row], Row | None]:
    """The rows that are not comments, and the comment just above them without its #."""
    marked = {
        line: cells
        for line, cells in rows
        if cells[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(cells[0])
    }
    if not marked:
        return rows, None
    width = _usual_extent(rows)
    doubtful = {
        line: cells
        for line, cells in marked.items()
        if re.match(r"#[^\s#]", cells[0]) and extent(cells) == width > 1
    }
    elsewhere = {cell for _, cells in rows for cell in cells[1:]} if doubtful else set()
    first = next((line for line, _ in rows if line not in marked), np.inf)
    all_marked = rows[-1][0] in doubtful and len(doubtful) >= max(2, len(rows) - 1)
    for line, cells in doubtful.items():
        if cells[0] in elsewhere or all_marked:
            del marked[line]
        elif line > first or any(map(is_number, cells)):
            raise fault(
                file,
                f"{shown(cells[0])} may be a name or start a comment. Put a space after the # "
                "of a comment, or take the # out of a name.",
                line,
            )
    kept = [row for row in rows if row[0] not in marked]
    above = [line for line in marked if kept and line < kept[0][0]]
    if not above:
        return kept, None
    start, *rest = marked[above[-1]]
    start = start.lstrip("# ")
    return kept, (above[-1], [start, *rest] if start or len(rest) < width else rest)


def is_commented_header(remark: Row, rows: list[Row]) -> bool:
    """Whether a comment names the columns, as NumPy writes them."""
    cells, first = remark[1], rows[0][1]
    if extent(cells) != extent(first) or any(map(is_number, cells)) or headings.recognised(first):
        return False
    return headings.recognised(cells) >= (1 if any(map(is_number, first)) else 2)


def without_titles(rows: list[Row], delimiter: str | None) -> list[Row]:
    """The rows from the first that belongs to the table."""
    width = _usual_extent(rows)
    indent = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in rows[-_TOP:])
    for i, ((line, cells), (below, following)) in enumerate(itertools.pairwise(rows)):
        words = [cell for cell in cells if cell]
        apart = below > line + 1 and (i + 2 == len(rows) or rows[i + 2][0] == below + 1)
        if _lacks_corner(cells, rows[i + 1 :], width, delimiter):
            return [(line, ["", *cells]), *rows[i + 1 :]]
        if is_number(words[0]):
            return rows[i:]
        if width - indent == 1:
            title = not is_number(following[indent]) if len(following) > indent else True
        elif len(words) == 1:
            # A lone name over the second of two columns is a header with an empty corner.
            title = not (width - indent == 2 and extent(cells) == width)
        else:
            full = extent(cells) == width or (delimiter != " " and extent(cells) > width)
            signs = apart, _starts_table(rows[i + 1 :], width)
            title = (all if full else any)(signs) and not is_named(cells)
            title = title or words[0].endswith(":") or _details_end(rows[i:], width)
        if not title:
            return rows[i:]
    return rows[min(_TOP, len(rows) - 1) :]


def from_years(rows: list[Row], remark: Row | None) -> list[Row] | None:
    """The rows from a census's header of years or dates, if the table starts with one."""
    width = _usual_extent(rows)
    for above in ([], [remark]) if remark else ([],):
        candidates = [*above, *rows]
        for i, (line, cells) in enumerate(candidates[: min(_TOP, len(candidates) - 1)]):
            below = [row for _, row in candidates[i + 1 :]]
            if len(cells) == 1 and len(words := cells[0].replace('"', "").split()) >= width - 1:
                # A spreadsheet that does not split at spaces saves the header as one cell.
                cells = words if len(times.across(words)) == len(words) <= width else cells
            if columns := times.across(cells):
                # R writes no cell over the row names.
                corner = [""] * (len(cells) + 1 == len(below[0]) and bool(below[0][-1]))
                column = columns[0] + len(corner)
                if all(times.of_heading(row[column]) for row in below if len(row) > column):
                    break
                return [(line, [*corner, *cells]), *candidates[i + 1 :]]
            if sum(map(bool, cells)) >= max(width - 1, 3) or any(map(is_number, cells[:1])):
                break
    return None


def is_named(cells: Sequence[str]) -> bool:
    return headings.recognised(cells) >= 2 and not any(map(is_number, cells))


def _starts_table(rows: list[Row], width: int) -> bool:
    """Whether a full header comes before any other full row."""
    cells = next((cells for _, cells in rows[:_TOP] if extent(cells) >= width), None)
    if cells is None or headings.are_units(cells):
        return False
    numbers = any(map(is_number, rows[-1][1])) and not any(map(is_number, cells))
    return numbers or not cells[0] or is_named(cells)


def _details_end(rows: list[Row], width: int) -> bool:
    """Whether a few rows of keys and values end with an empty row and a header."""
    for i in range(1, min(len(rows) - 1, 15)):
        words = [cell for cell in rows[i - 1][1] if cell]
        if len(words) > 2 or is_number(words[0]) or is_named(words):
            return False
        if rows[i][0] > rows[i - 1][0] + 1:
            cells = rows[i][1]
            return _starts_table(rows[i:], width) and not any(map(is_missing, cells[1:width]))
    return False


def _lacks_corner(cells: list[str], below: list[Row], width: int, delimiter: str | None) -> bool:
    """Whether this is a header with no cell over the row labels, as R writes it."""
    if delimiter is None or not all(cells) or len(cells) != width - 1:
        return False
    labels = [row[0] for _, row in below]
    if width > 2 and same_names(cells, labels) and len(set(cells)) == len(cells):
        return True
    # With commas the extra cell is more likely half of a decimal number.
    if delimiter == "," or any(map(is_number, cells)) or _starts_table(below, width):
        return False
    numbered = labels[:1] == ["1"] and are_counting(labels)
    named = len(set(labels)) == len(labels) and not all(map(is_number, labels))
    return width > 2 and (numbered or named) and extent(below[0][1]) == width
