"""What stands in the margins of a table: a row of totals, and further labels of a matrix."""

import itertools
import re

import numpy as np

from jaxmeta.io.errors import fault, option
from jaxmeta.io.tables.numerals import is_number, parse
from jaxmeta.io.tables.table import are_whole, same_names

TOTAL = re.compile(r"((grand|column) )?(totals?|sum|mean|average):?", re.IGNORECASE)
# Totals are rounded when they are saved.
_ROUNDING = 0.01
_MOST_LABELS = 3


def ends_in_totals(file: str, cells: np.ndarray, line: int) -> bool:
    """Whether the last row sums or averages the others. Raises if it says so, but does not."""
    label = next(filter(TOTAL.fullmatch, cells[-1]), None)
    if label is None or len(cells) < 3 or (cells == label).sum() > 2 or label in cells[1:-1]:
        return False
    for values in (parse(cells, mark) for mark in ".,"):
        values = values[:, ~np.isnan(values[-1])]
        # The header may be numbers too.
        for rows in (values[:-1], values[1:-1]):
            total, count = np.nansum(rows, axis=0), (~np.isnan(rows)).sum(axis=0).clip(1)
            fits = (np.isclose(x, values[-1], _ROUNDING) for x in (total, total / count))
            if values.size and np.logical_or(*fits).all():
                return True
    cause = f"{label!r} marks a summary, but not that of the rows above. Delete this row."
    raise fault(file, cause, line)


def with_single_labels(file: str, cells: np.ndarray, line: int) -> tuple[np.ndarray, int] | None:
    """A matrix with several rows or columns of labels, with just one of each; and its first row."""
    for down in range(1, _MOST_LABELS + 1):
        size = len(cells) - down
        across = cells.shape[1] - size
        if size < 2 or not 0 < across <= _MOST_LABELS or down * across == 1:
            continue
        corner, over, beside = cells[:down, :across], cells[:down, across:], cells[down:, :across].T
        # The corner is empty, but its last row may say what the columns of labels are.
        blank = corner[:-1] if min(down, across) > 1 else corner
        if any(blank.flat) or any(map(is_number, corner[-1])):
            continue
        if not any(cells[down:, across:].flat):
            return None
        for names, labels in itertools.product(over[::-1].tolist(), beside[::-1].tolist()):
            if _are_labels(names) and len(set(names)) == size and same_names(names, labels):
                rows = np.c_[np.array(labels, object), cells[down:, across:]]
                return np.vstack([np.array(["", *names], object), rows]), down
        empty = min(down, across) > 1 and not any(corner[-1])
        if empty and all(map(_are_labels, [*over, *beside])):
            raise fault(
                file,
                f"the empty corner suggests {down} rows and {across} columns of labels, but they "
                f"do not match. Keep one of each, or for values give {option('header', False)}.",
                line,
            )
    return None


def _are_labels(cells: list[str]) -> bool:
    return all(cells) and are_whole(list(filter(is_number, cells)))
