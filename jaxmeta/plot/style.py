"""Styles that stay apart in grey and for colour-blind eyes, and the labelling of axes."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import CenteredNorm
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from jaxmeta.numerics.tolerances import pictures

# Colours from Okabe and Ito's palette, each with a dash pattern of its own.
COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":", (0, (7, 1.5, 1, 1.5, 1, 1.5)), (0, (9, 3)))
MARKERS = ("o", "^", "s", "x", "D", "+")
HATCHES = ("", "///", "\\\\\\", "...", "xxx", "|||", "---", "ooo")
COLOUR_MAP = "viridis"
SIGNED_COLOUR_MAP = "RdBu_r"
_MOST_NAMES = 12
_SHORT_LEGEND = 1
_LONGEST_LEGEND = 12
# So many letters fit side by side under an axis.
_LETTERS_ACROSS = 48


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


def suitable_colours(values: np.ndarray, options: dict[str, Any]) -> dict[str, Any]:
    """White at zero if any value is negative, and one colour for values that differ by rounding."""
    known = values[np.isfinite(values)]
    if not len(known) or options.keys() & {"norm", "vmin", "vmax"}:
        return options
    size = abs(known).max() or 1
    if np.ptp(known) <= pictures.alike() * size:
        return {"vmin": known[0] - size / 10, "vmax": known[0] + size / 10, **options}
    if -known.min() > pictures.alike() * size:
        return {"cmap": SIGNED_COLOUR_MAP, "norm": CenteredNorm(), **options}
    return options


def set_x_scale(ax: Axes, values: Any) -> None:
    """That of `scale`. On a short logarithmic axis Matplotlib's own numbers would overlap."""
    if (wanted := scale(values)) == ax.get_xscale():
        return
    ax.set_xscale(wanted)
    if wanted == "log" and not spans_decades(float(np.min(values)), float(np.max(values))):
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())


def title(ax: Axes, text: str) -> None:
    ax.set_title(text, size="medium")


def legend(ax: Axes) -> Axes:
    """One entry for each label, beside the axes if there are several and the figure makes room."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    figure = ax.get_figure(root=True)
    beside: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    has_room = figure is not None and figure.get_layout_engine()
    place = beside if has_room and len(entries) > _SHORT_LEGEND else {}
    if 0 < len(entries) <= _LONGEST_LEGEND:
        ax.legend(entries.values(), entries, frameon=False, fontsize="small", **place)
    return ax


def series(values: xarray.DataArray, keep: int) -> Iterator[tuple[str, xarray.DataArray]]:
    """Each part that has only the last `keep` dimensions, with its label."""
    dimensions = values.dims[:-keep]
    for index in np.ndindex(values.shape[:-keep]):
        words = []
        for dimension, i in zip(dimensions, index, strict=True):
            entry = values[dimension].values[i]
            if isinstance(entry, str):
                words.append(plain(entry))
            elif dimension != "patch" or values.sizes["patch"] > 1:
                words.append(f"{name(values[dimension])} = {entry:g}")
        yield ", ".join(words), values[index]


def name(values: xarray.DataArray) -> str:
    """What to write beside an axis: the attribute "long_name", or else the variable's name."""
    return values.attrs.get("long_name", str(values.name or "value"))


def plain(text: str) -> str:
    """A user's name for something, kept from being read as mathematics."""
    # A legend leaves out any label that begins with "_".
    return "\N{ZERO WIDTH SPACE}" * text.startswith("_") + text.replace("$", r"\$")


def positions(axis: Axis, values: xarray.DataArray) -> xarray.DataArray:
    """Where a coordinate lies along `axis`. Names are evenly spaced from 0, and written on it."""
    if values.dtype.kind in "iu":
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5]))
    if values.dtype.kind not in "OUT":
        return values
    step = -(-len(values) // _MOST_NAMES)
    names = [plain(str(x)) for x in values.values[::step]]
    crowded = axis is axis.axes.xaxis and len(names) * max(map(len, names)) > _LETTERS_ACROSS
    slant: Any = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(range(0, len(values), step), names, **slant)
    return xarray.DataArray(np.arange(len(values)), name=values.name, attrs=values.attrs)


def spans_decades(low: float, high: float) -> bool:
    """Whether a range is best crossed in its logarithm."""
    return bool(low > 0 and high >= 100 * low)


def scale(values: Any) -> Literal["linear", "log"]:
    """Logarithmic for positive values that are more evenly spaced in their logarithm."""
    if np.asarray(values).dtype.kind in "OUT":
        return "linear"
    values = np.unique(np.asarray(values, float))
    if len(values) < 3 or values[0] <= 0 or values[-1] < 20 * values[0]:
        return "linear"
    gaps = np.diff(values)
    log_gaps = np.diff(np.log(values))
    return "log" if log_gaps.max() / log_gaps.sum() < gaps.max() / gaps.sum() else "linear"
