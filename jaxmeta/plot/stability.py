"""Where the equilibrium is stable, over two parameters."""

from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm

from jaxmeta.analysis.steady.survey import growth_rates
from jaxmeta.analysis.track import track
from jaxmeta.models.base.model import Model
from jaxmeta.models.base.selection import Selector
from jaxmeta.numerics import checks
from jaxmeta.plot import maps, style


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
    bound. Blue is stable and red unstable; a cell with no equilibrium is blank. The equilibrium is
    followed from the first bound through `rows` values. For a map, growth is a logarithm per step.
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
    norm = TwoSlopeNorm(0, float(known.min() or -reach), float(known.max() or reach))
    names = map(style.plain, curve.names)
    places = [
        xarray.DataArray(entries, dims=dimension, attrs={"long_name": name})
        for dimension, entries, name in zip("yx", (levels, x), names, strict=True)
    ]
    table = xarray.DataArray(rates, places[::-1], name="growth rate of a disturbance")
    ax = maps.parameter_map(table, ax=ax, cmap=style.SIGNED_COLOUR_MAP, norm=norm)
    ax.plot(x, curve.value, color="white", linewidth=3.5)
    ax.plot(x, curve.value, color="black", label="threshold")
    return ax
