"""Styles that stay apart in grey and for colour-blind eyes, and the labelling of axes."""

from typing import Any, Literal

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.axis import Axis

# Colours from Okabe and Ito's palette, each with a dash pattern of its own.
COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":", (0, (7, 1.5, 1, 1.5, 1, 1.5)), (0, (9, 3)))
MARKERS = ("o", "^", "s", "x", "D", "+")
HATCHES = ("", "///", "\\\\\\", "...", "xxx", "|||", "---", "ooo")
COLOUR_MAP = "viridis"
_MOST_NAMES = 12


def line(index: int) -> dict[str, Any]:
    """The style of the line with this number."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def axes(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def name(values: xarray.DataArray) -> str:
    """What to write beside an axis: the attribute "long_name", or else the variable's name."""
    return values.attrs.get("long_name", str(values.name or "value"))


def plain(text: str) -> str:
    """A user's name for something, kept from being read as mathematics."""
    # A legend leaves out any label that begins with "_".
    return "\N{ZERO WIDTH SPACE}" * text.startswith("_") + text.replace("$", r"\$")


def positions(axis: Axis, values: xarray.DataArray) -> xarray.DataArray:
    """Where a coordinate lies along `axis`. Names are evenly spaced from 0, and written on it."""
    if values.dtype.kind not in "OUT":
        return values
    step = -(-len(values) // _MOST_NAMES)
    axis.set_ticks(range(0, len(values), step), [plain(str(x)) for x in values.values[::step]])
    return xarray.DataArray(np.arange(len(values)), name=values.name, attrs=values.attrs)


def scale(values: Any) -> Literal["linear", "log"]:
    """Logarithmic for positive values that are more evenly spaced in their logarithm."""
    if np.asarray(values).dtype.kind in "OUT":
        return "linear"
    values = np.unique(np.asarray(values, float))
    if len(values) < 3 or values[0] <= 0 or values[-1] < 20 * values[0]:
        return "linear"
    gaps, log_gaps = np.diff(values), np.diff(np.log(values))
    return "log" if log_gaps.max() / log_gaps.sum() < gaps.max() / gaps.sum() else "linear"
