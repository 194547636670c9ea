"""Where the equilibrium is stable, over two parameters."""

from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm

from jaxmeta.analysis.equilibrium import equilibrium_of
from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.steady.admission import Credentials
from jaxmeta.analysis.track import track
from jaxmeta.models.base.model import Model
from jaxmeta.models.base.selection import Selector, with_value
from jaxmeta.numerics import checks
from jaxmeta.numerics.backend import without_compiling
from jaxmeta.plot import maps, style
from jaxmeta.system.building import suitable_system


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
    bound. Blue is stable and red unstable; a cell with no equilibrium is blank. Each cell is
    `equilibrium(model, y0)`, at one of `rows` values between the bounds.
    """
    curve = track(model, parameter, bounds, along, values, y0)
    low, high = sorted(map(float, bounds))
    logarithmic = style.spans_decades(low, high)
    levels = (np.geomspace if logarithmic else np.linspace)(
        low, high, checks.as_count("rows", rows)
    )
    x = np.asarray(curve.along)

    start = inputs.check_start(model, y0)
    # So few equilibria take less time than compiling their search would.
    with without_compiling():
        columns = (with_value(model, along, value) for value in x)
        rates = np.array([_growth(column, parameter, levels, start) for column in columns])
    known = np.append(rates[np.isfinite(rates)], 0)
    reach = abs(known).max() or 1.0
    norm = TwoSlopeNorm(0, known.min() or -reach, known.max() or reach)
    names = map(style.plain, curve.names)
    places = [
        xarray.DataArray(entries, dims=dimension, attrs={"long_name": name})
        for dimension, entries, name in zip("yx", (levels, x), names, strict=True)
    ]
    table = xarray.DataArray(rates, places[::-1], name="growth rate of a disturbance")
    ax = maps.parameter_map(table, ax=ax, cmap="RdBu_r", norm=norm)
    ax.plot(x, curve.value, color="white", linewidth=3.5)
    ax.plot(x, curve.value, color="black", label="threshold")
    return ax


def _growth(model: Model, parameter: Selector, levels: np.ndarray, y0: Any) -> np.ndarray:
    """The leading growth rate at each level. The model is traced once for them all."""
    system = suitable_system(model, [lambda model, _: model, parameter], y0)
    credentials = Credentials.of(model, (parameter, levels[[0, -1]]))
    rests = (equilibrium_of(system.holding(x), credentials, y0 is not None, ())[0] for x in levels)
    # The zeros of conserved totals come last.
    leading = np.array([np.asarray(rest.eigenvalues)[0] for rest in rests])
    return leading.real
