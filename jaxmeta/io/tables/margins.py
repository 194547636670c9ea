"""What stands in the margins of a table: a row of totals, and the labels or ids of a matrix."""

import itertools
import re

import numpy as np
from jaxtyping import Float

from jaxmeta.io.errors import fault, option
from jaxmeta.io.tables.numerals import clues, is_number, parse
from jaxmeta.io.tables.table import are_whole, same_names

TOTAL = re.compile(r"((grand|column) )?(totals?|sum|mean|average):?", re.IGNORECASE)
# Totals and distances are rounded when they are saved.
_ROUNDING = 0.01
_MOST_LABELS = 3
_PIVOTS = 10
# The first row of a smaller matrix is all whole numbers, or symmetric, too easily by chance.
_FEWEST_IDS = 3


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


def are_distances(values: Float[np.ndarray, "n n"], slack: float = 0) -> bool:
    """Whether all patches are apart, and no way through a sample of third ones is shorter."""
    if values.diagonal().any() or np.count_nonzero(values > 0) < values.size - len(values):
        return False
    pivots = range(0, len(values), max(1, len(values) // _PIVOTS))
    detours = ((1 + _ROUNDING) * (values[:, [k]] + values[[k]]) + slack for k in pivots)
    return all((values <= detour).all() for detour in detours)


def are_ids(cells: np.ndarray) -> bool | None:
    """Whether the first row and column are ids, as Circuitscape writes. None if in doubt.

    Any symmetric matrix has the same numbers in its first row and column, which says nothing.
    """
    across, down = cells[0, 1:].tolist(), cells[1:, 0].tolist()
    distinct = 1 < len(across) == len(set(across))
    if not (distinct and are_whole(across) and same_names(across, down)):
        return False
    values = parse(cells, "," if "," in clues(cells) else ".")
    ids, inner = values[0, 1:], values[1:, 1:]
    rising = bool((np.diff(ids) > 0).all())
    counting = np.array_equal(ids, values[0, 0] + 1 + np.arange(len(ids))) and ids[0] <= 2
    several = len(ids) >= _FEWEST_IDS
    fractions = bool((inner % 1 > 0).any())
    # Whole numbers may have been rounded by 1.
    if are_distances(values, slack=not (values % 1).any()):
        return None if counting or (rising and several and fractions) else False
    if several and fractions and not values[0, 0] % 1:
        return True
    lopsided = several and not np.array_equal(inner, inner.T, equal_nan=True)
    suggestive = fractions or (several and are_distances(inner, slack=1))
    reordered = not np.array_equal(ids, values[1:, 0])
    doubt = counting or (lopsided and not reordered) or (rising and suggestive)
    return None if doubt else False
