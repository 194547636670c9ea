"""What a picture takes to be equal, and how far it looks."""

import numpy as np

from jaxmeta.numerics.tolerances import epsilon

SAME_MARK = 1e-3
"""Equilibria closer than this share of the axes would be drawn on one pixel, so one mark serves."""

MOST_SEEDS = 40
"""A line of equilibria crosses hundreds of cells of a phase plane. So many of them are tried."""

CAPACITY_FACTORS = np.logspace(-6, 6, 1201)
"""Multiples of the initial state at which a carrying capacity is sought: 2% apart, for a margin."""


def alike() -> float:
    """Equal patches have rates this close: movement cancels among them only to rounding."""
    return epsilon() ** 0.5


def slope_step() -> float:
    """As a share of the axes, the step at which a one-sided difference has its least error."""
    return epsilon() ** 0.5
