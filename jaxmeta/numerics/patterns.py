"""Fixed numbers with no symmetry, for starts and probes that must not be special."""

import numpy as np
from jaxtyping import Float


def irregular(size: int, offset: int = 0) -> Float[np.ndarray, " size"]:
    """Numbers in (-1, 1) with no period, so that they contain every spatial mode."""
    index = np.arange(offset + 1, offset + size + 1, dtype=float)
    return np.sin(index * index)
