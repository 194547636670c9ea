"""Quantities against time or against one parameter."""

from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes

from jaxmeta.analysis.track import ThresholdCurve
from jaxmeta.plot import states, style

# Up to so many whole steps of time, each gets a dot.
_MOST_DOTS = 150


def lines(values: xarray.DataArray, *, ax: Axes | None = None) -> Axes:
    """Draw `values` along their last dimension, with a line for each combination of the others."""
    if values.ndim == 0:
        raise ValueError("A line needs a dimension to run along, but the values have none.")
    ax = style.axes(ax)
    x = style.positions(ax.xaxis, values[values.dims[-1]])
    for label, row in style.series(values, keep=1):
        ax.plot(x, row, label=label, **style.line(len(ax.lines)))
    if x.dtype.kind in "fiu" and np.isnan(values).any():
        # The axis covers all that was asked for, so that a gap at its end shows.
        ax.update_datalim(np.c_[x, x], updatey=False)
    return _labelled(ax, x, style.name(values))


def time_series(run: states.Run, *, state: Any = None, ax: Axes | None = None) -> Axes:
    """Draw each state of a trajectory or an attractor over time.

    `state` chooses a compartment, a list of them, or a pair (compartment, patch).
    """
    ys = states.over_time(run, state)
    first = len(ax.lines) if ax is not None else 0
    ax = lines(ys, ax=ax)
    if ys.sizes["time"] <= _MOST_DOTS and (np.diff(ys["time"]) == 1).all():
        for line in ax.lines[first:]:
            line.set(marker=".", linewidth=0.8)
    return style.legend(ax)


def threshold_curve(curve: ThresholdCurve | xarray.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the result of `track`, or a sweep of `threshold`, with a gap where there is none."""
    if isinstance(curve, ThresholdCurve):
        values = curve.to_xarray()["value"]
        label = f"threshold in {curve.names[0]}"
    else:
        values = curve["value"]
        label = "threshold"
    ax = lines(values.assign_attrs(long_name=values.attrs.get("long_name", label)), ax=ax)
    if isinstance(curve, ThresholdCurve) and curve.value.ndim == 1:
        ax.lines[-1].set_data(*in_stretches(curve))
    return ax


def in_stretches(curve: ThresholdCurve) -> tuple[np.ndarray, np.ndarray]:
    """The points, with a gap between a loss of stability and a gain, which are unrelated."""
    ok = np.asarray(curve.ok)
    gaps = 1 + np.flatnonzero(np.diff(curve.destabilises) & ok[1:] & ok[:-1])
    return np.insert(curve.along, gaps, np.nan), np.insert(curve.value, gaps, np.nan)


def extrema_diagram(data: xarray.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the local extrema in a sweep of `attractor` against the sweep's first axis."""
    both = xarray.concat([data["minima"], data["maxima"]], "extremum")
    ax = style.axes(ax)
    x = both[both.dims[0]]
    for i, (label, points) in enumerate(
        style.series(both.transpose(..., "extremum", x.name), keep=2)
    ):
        marker = style.MARKERS[i % len(style.MARKERS)]
        colour = style.line(i)["color"]
        xs = np.broadcast_to(x, points.shape).ravel()
        ax.plot(xs, points.values.ravel(), marker, color=colour, markersize=2.5, label=label)
    return _labelled(ax, x, "local extrema")


def _labelled(ax: Axes, x: xarray.DataArray, y: str) -> Axes:
    ax.set(xlabel=style.name(x), ylabel=y)
    style.set_x_scale(ax, x)
    return style.legend(ax)
