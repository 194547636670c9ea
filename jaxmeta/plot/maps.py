"""A quantity over two parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from jaxmeta.plot import style

_FILLS = ("#FFFFFF", "#56B4E9", "#E69F00", "#009E73", "#F0E442", "#CC79A7", "#BBBBBB", "#D55E00")


def parameter_map(
    values: xarray.DataArray | xarray.Dataset,
    *,
    ax: Axes | None = None,
    legend: bool = True,
    categories: Sequence[Any] | None = None,
    **options: Any,
) -> Axes:
    """Colour a sweep's variable, with its first dimension along x. What is NaN stays blank.

    Words and booleans are hatched, in the order of `categories` if maps are to share one key.
    For numbers, `options` such as `vmax` go to `pcolormesh`.
    """
    if isinstance(values, xarray.Dataset):
        if "value" not in values:
            raise TypeError(f"Choose one of the variables {list(values)}, as in data[name].")
        values = values["value"]
    if values.ndim != 2:
        raise ValueError(f"A map needs two dimensions, but got {values.dims}. Choose with .sel.")
    ax = style.axes(ax)
    x, y = (values[name] for name in values.dims)
    ax.set(xlabel=style.name(x), ylabel=style.name(y), xscale=style.scale(x), yscale=style.scale(y))
    x = style.positions(ax.xaxis, x)
    y = style.positions(ax.yaxis, y)
    xs = _edges(x)
    ys = _edges(y)
    if values.dtype.kind in "fiu":
        options.setdefault("cmap", style.COLOUR_MAP)
        mesh = ax.pcolormesh(xs, ys, values.T, **options)
        if legend:
            ax.figure.colorbar(mesh, ax=ax, label=style.name(values))
    else:
        for k, word in enumerate(categories or np.unique(values)):
            cells = [
                [(xs[i], ys[j]), (xs[i + 1], ys[j]), (xs[i + 1], ys[j + 1]), (xs[i], ys[j + 1])]
                for i, j in np.argwhere(values.values == word)
            ]
            fill = _FILLS[k % len(_FILLS)]
            hatch = style.HATCHES[k % len(style.HATCHES)]
            ax.add_collection(
                PolyCollection(
                    cells,
                    facecolor=fill,
                    hatch=hatch,
                    linewidth=0,
                    edgecolor="#444444",
                    antialiased=False,
                    label=style.plain(str(word)),
                )
            )
        if legend:
            ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    ax.set(xlim=(xs.min(), xs.max()), ylim=(ys.min(), ys.max()))
    return ax


def _edges(centres: xarray.DataArray) -> np.ndarray:
    """The borders of the cells, halfway between their centres on the axis's own scale."""
    logarithmic = style.scale(centres) == "log"
    x = np.log(centres.values) if logarithmic else centres.values.astype(float)
    padded = np.r_[2 * x[0] - x[1], x, 2 * x[-1] - x[-2]] if len(x) > 1 else x + np.arange(-1, 2)
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if logarithmic else edges
