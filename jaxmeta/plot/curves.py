"""Quantities against time or against one parameter."""

from collections.abc import Iterator

import numpy as np
import xarray
from matplotlib.axes import Axes

from jaxmeta.analysis.simulate import Trajectory
from jaxmeta.analysis.track import ThresholdCurve
from jaxmeta.plot import style

_LONGEST_LEGEND = 12


def lines(values: xarray.DataArray, *, ax: Axes | None = None) -> Axes:
    """Draw `values` along their last dimension, with a line for each combination of the others."""
    if values.ndim == 0:
        raise ValueError("A line needs a dimension to run along, but the values have none.")
    ax = style.axes(ax)
    x = style.positions(ax.xaxis, values[values.dims[-1]])
    for label, row in _series(values, keep=1):
        ax.plot(x, row, label=label, **style.line(len(ax.lines)))
    return _labelled(ax, x, style.name(values))


def time_series(run: Trajectory | xarray.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw each state over time. To draw fewer, pass `run.to_xarray().sel(...)`."""
    ys = (run.to_xarray() if isinstance(run, Trajectory) else run)["ys"]
    label = ys.attrs.get("long_name", "density" if "patch" in ys.coords else "state")
    return lines(ys.transpose(..., "time").assign_attrs(long_name=label), ax=ax)


def threshold_curve(curve: ThresholdCurve | xarray.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the result of `track`, or a sweep of `threshold`, with a gap where there is none."""
    if isinstance(curve, ThresholdCurve):
        values, label = curve.to_xarray()["value"], f"threshold in {curve.names[0]}"
    else:
        values, label = curve["value"], "threshold"
    return lines(values.assign_attrs(long_name=values.attrs.get("long_name", label)), ax=ax)


def extrema_diagram(data: xarray.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the local extrema in a sweep of `attractor` against the sweep's first axis."""
    both = xarray.concat([data["minima"], data["maxima"]], "extremum")
    ax, x = style.axes(ax), both[both.dims[0]]
    for i, (label, points) in enumerate(_series(both.transpose(..., "extremum", x.name), keep=2)):
        marker, colour = style.MARKERS[i % len(style.MARKERS)], style.line(i)["color"]
        xs = np.broadcast_to(x, points.shape).ravel()
        ax.plot(xs, points.values.ravel(), marker, color=colour, markersize=2.5, label=label)
    return _labelled(ax, x, "local extrema")


def _series(values: xarray.DataArray, keep: int) -> Iterator[tuple[str, xarray.DataArray]]:
    """Each part that has only the last `keep` dimensions, with its label."""
    dimensions = values.dims[:-keep]
    for index in np.ndindex(values.shape[:-keep]):
        words = []
        for dimension, i in zip(dimensions, index, strict=True):
            entry, name = values[dimension].values[i], style.name(values[dimension])
            words.append(style.plain(entry) if isinstance(entry, str) else f"{name} = {entry:g}")
        yield ", ".join(words), values[index]


def _labelled(ax: Axes, x: xarray.DataArray, y: str) -> Axes:
    ax.set(xlabel=style.name(x), ylabel=y)
    if (scale := style.scale(x)) != ax.get_xscale():
        ax.set_xscale(scale)
    if 0 < len(ax.get_legend_handles_labels()[1]) <= _LONGEST_LEGEND:
        ax.legend(frameon=False, handlelength=3, fontsize="small")
    return ax
