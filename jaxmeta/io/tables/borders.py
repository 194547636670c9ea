"""Whether a square of numbers has patch ids in its first row and column, as Circuitscape writes.

Any symmetric matrix has the same numbers in its first row and column, so that alone says nothing.
"""

import numpy as np
from jaxtyping import Float

from jaxmeta.io.tables import numerals
from jaxmeta.io.tables.table import are_whole, same_names

# Distances are rounded when they are saved.
_ROUNDING = 1.01
_PIVOTS = 10
# The first row of a smaller matrix is all whole numbers, or symmetric, too easily by chance.
_FEWEST_IDS = 3


def are_distances(values: Float[np.ndarray, "n n"], slack: float = 0) -> bool:
    """Whether all patches are apart, and no way through a sample of third ones is shorter."""
    if values.diagonal().any() or np.count_nonzero(values > 0) < values.size - len(values):
        return False
    pivots = range(0, len(values), max(1, len(values) // _PIVOTS))
    detours = (_ROUNDING * (values[:, [k]] + values[[k]]) + slack for k in pivots)
    return all((values <= detour).all() for detour in detours)


def are_ids(cells: np.ndarray) -> bool | None:
    """Whether the first row and column are ids. None if they may be ids or values."""
    across, down = cells[0, 1:].tolist(), cells[1:, 0].tolist()
    distinct = 1 < len(across) == len(set(across))
    if not (distinct and are_whole(across) and same_names(across, down)):
        return False
    values = numerals.parse(cells, "," if "," in numerals.clues(cells) else ".")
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
