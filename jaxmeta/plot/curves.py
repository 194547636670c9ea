"""A threshold against a second parameter."""

from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes

from jaxmeta.analysis.track import ThresholdCurve
from jaxmeta.plot import style


def threshold_curve(
    curve: ThresholdCurve | xarray.Dataset | xarray.DataArray, *, ax: Axes | None = None
) -> Axes:
    """Draw the result of `track`, or a sweep of `threshold`, with a gap where there is none.

    A sweep's last axis runs along x, and an axis before it gives one line for each value.
    """
    if isinstance(curve, ThresholdCurve):
        values = curve.to_xarray()["value"].assign_attrs(long_name=f"threshold in {curve.names[0]}")
    else:
        values = curve["value"] if isinstance(curve, xarray.Dataset) else curve
    if values.ndim not in (1, 2):
        raise ValueError(f"A curve needs one or two axes, but got {values.dims}. Select with .sel.")
    ax, x = style.axes(ax), values[values.dims[-1]]
    for i, row in enumerate(values if values.ndim == 2 else [values]):
        label = _entry(row[values.dims[0]]) if values.ndim == 2 else None
        ax.plot(x, row, label=label, **style.line(i if values.ndim == 2 else len(ax.lines)))
    ax.set(xlabel=_name(x), ylabel=values.attrs.get("long_name", "threshold"), xscale=_scale(x))
    if values.ndim == 2:
        ax.legend(frameon=False, handlelength=3.5)
    return ax


def _name(values: xarray.DataArray) -> str:
    return values.attrs.get("long_name", str(values.name))


def _entry(label: xarray.DataArray) -> str:
    value = label.item()
    return value if isinstance(value, str) else f"{_name(label)} = {value:g}"


def _scale(values: Any) -> str:
    """Logarithmic for positive values that are more evenly spaced in their logarithm."""
    values = np.sort(np.asarray(values, float))
    if len(values) < 3 or values[0] <= 0 or values[-1] < 20 * values[0]:
        return "linear"
    gaps, log_gaps = np.diff(values), np.diff(np.log(values))
    return "log" if log_gaps.max() / log_gaps.sum() < gaps.max() / gaps.sum() else "linear"
