"""Where the equilibrium is stable, over two parameters."""

from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm

from jaxmeta.analysis.shared.labels import oscillates
from jaxmeta.analysis.steady.survey import growth_rates
from jaxmeta.analysis.track import ThresholdCurve, track
from jaxmeta.models.base.model import Model
from jaxmeta.models.base.selection import Selector, label
from jaxmeta.numerics import checks
from jaxmeta.plot import curves, maps, style


def stability_map(
    model: Model,
    parameter: Selector,
    bounds: Any,
    along: Selector,
    values: Any,
    y0: Any = None,
    *,
    rows: int = 24,
    ax: Axes | None = None,
) -> Axes:
    """Colour the growth rate of a disturbance of the equilibrium, and draw the threshold curve.

    The arguments are those of `track`, whose curve is the first change of stability from the first
    bound. If the colours show another, the first from the last bound is dashed. Blue is stable and
    red unstable, and a cell with no equilibrium is blank. Where another equilibrium has taken over,
    its colours are hatched. The equilibrium is followed from the first
    bound through `rows` values. For a map, growth is a logarithm per step.
    """
    curve = track(model, parameter, bounds, along, values, y0)
    first, last = map(float, bounds)
    logarithmic = style.spans_decades(*sorted((first, last)))
    levels = (np.geomspace if logarithmic else np.linspace)(
        first, last, checks.as_count("rows", rows)
    )
    x = np.asarray(curve.along)

    rates = np.asarray(growth_rates(model, parameter, levels, along, x, y0))
    known = np.append(rates[np.isfinite(rates)], 0)
    reach = abs(known).max() or 1.0
    low = float(known.min() or -reach)
    high = float(known.max() or reach)
    norm = TwoSlopeNorm(0, low, high)
    names = map(style.plain, (label(parameter, "parameter"), curve.names[1]))
    places = [
        xarray.DataArray(entries, dims=dimension, attrs={"long_name": name})
        for dimension, entries, name in zip("yx", (levels, x), names, strict=True)
    ]
    table = xarray.DataArray(rates, places[::-1], name="growth rate of a disturbance")
    ax = maps.parameter_map(table, ax=ax, cmap=style.SIGNED_COLOUR_MAP, norm=norm)
    if bar := ax.collections[-1].colorbar:
        # The two halves have scales of their own.
        ticks = [float(f"{share * end:.1g}") for end in (low, high) for share in (0.4, 0.8)]
        bar.set_ticks(sorted({0, *(tick for tick in ticks if low <= tick <= high)}))
    past = (levels - np.asarray(curve.value)[:, None]) * (last - first) > 0
    stable_past = past.any(axis=1) & (rates[np.arange(len(x)), past.argmax(axis=1)] < 0)
    replaced = stable_past & np.asarray(curve.destabilises & ~oscillates(curve.kind))
    if replaced.any():
        look: Any = {"facecolor": "none", "edgecolor": "#666666", "linewidth": 0, "hatch": "//"}
        ax.fill_between(x, curve.value, last, replaced, label="another equilibrium", **look)
        ax.legend(fontsize="small")
    _outline(ax, curve, "-")
    changes = rates[:, 1:] * rates[:, :-1] < 0
    if (changes.sum(axis=1) + replaced > 1).any():
        _outline(ax, track(model, parameter, (last, first), along, values, y0), "--")
    return ax


def _outline(ax: Axes, curve: ThresholdCurve, dashes: str) -> None:
    points = curves.in_stretches(curve)
    ax.plot(*points, color="white", linewidth=3.5)
    ax.plot(*points, color="black", linestyle=dashes, label="threshold")
