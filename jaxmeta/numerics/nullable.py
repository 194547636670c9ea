"""pandas' nullable columns as plain arrays."""

from typing import Any

import numpy as np


def as_array(value: Any) -> np.ndarray:
    """`np.asarray`, except that pandas' numbers stay numbers, with NaN for `pandas.NA`."""
    array = np.asarray(value)
    if array.dtype != object or not hasattr(value, "isna"):
        return array
    present = ~np.asarray(value.isna())
    if not all(isinstance(x, int | float | np.number | np.bool_) for x in array[present]):
        return array
    return np.where(present, array, np.nan).astype(float)
