"""States by compartment and patch: at one time, and through time."""

from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes

from jaxmeta.analysis.long_run.measures import Attractor
from jaxmeta.analysis.simulate import Trajectory
from jaxmeta.numerics.checks import require_known
from jaxmeta.plot import style

Run = Trajectory | Attractor | xarray.Dataset

_MOST_BARS = 48


def over_time(run: Run, state: Any = None) -> xarray.DataArray:
    """A run's states with a last dimension "time", and with what to call them."""
    data = run if isinstance(run, xarray.Dataset) else run.to_xarray()
    if "ys" not in data:
        raise TypeError(f"This draws the result of simulate or attractor, but got {list(data)}.")
    ys = data["ys"]
    if "sample" in ys.dims and data["ts"].ndim == 1:
        ys = ys.rename(sample="time").assign_coords(time=data["ts"].values)
    elif "sample" in ys.dims:
        raise ValueError("These attractors have different times. Choose one, as with .isel.")
    return chosen(ys, state).transpose(..., "time")


def chosen(values: xarray.DataArray, state: Any) -> xarray.DataArray:
    """The part for a compartment or a list of them, or for a pair (compartment, patch)."""
    label = values.attrs.get("long_name", "density" if "patch" in values.coords else "state")
    if state is None:
        return values.assign_attrs(long_name=label)
    axes = [x for x in map(str, values.dims) if x.startswith(("compartment", "sta", "patch"))]
    entries = state if isinstance(state, tuple) else (state,)
    if len(entries) > len(axes):
        raise ValueError(f"state may choose along {axes}, but got {state!r}.")
    words = []
    for axis, entry in zip(axes, entries, strict=False):
        labels = values[axis].values
        if isinstance(entry, list):
            values = values.isel({axis: [position(axis, labels, x) for x in entry]})
        else:
            values = values.isel({axis: (i := position(axis, labels, entry))})
            words.append(f"{axis} {labels[i]}" if axis[:5] in ("patch", "state") else labels[i])
    return values.assign_attrs(long_name=style.plain(" in ".join(map(str, words)) or label))


def position(axis: str, labels: Any, entry: Any) -> int:
    """Where a name, or a number from 0, lies among the labels of an axis."""
    if isinstance(entry, str):
        names = [str(label) for label in labels]
        require_known(axis, entry, names)
        return names.index(entry)
    if not (isinstance(entry, int | np.integer) and -len(labels) <= entry < len(labels)):
        raise ValueError(
            f"A {axis} is chosen by its name or by a number below {len(labels)}, but got {entry!r}."
        )
    return int(entry) % len(labels)


def space_time(run: Run, state: Any = 0, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Colour one compartment's density, with time along x and a row for each patch.

    Patches in step make upright stripes, and a travelling wave makes slanted ones. `options` such
    as `cmap`, `norm` and `vmax` go to Matplotlib's `pcolormesh`.
    """
    ys = over_time(run)
    ys = chosen(ys, state) if ys.ndim > 2 else ys
    if ys.ndim != 2:
        raise ValueError(f"This needs one value for each patch and time, but got axes {ys.dims}.")
    ax = style.axes(ax)
    ax.set(xlabel="time", ylabel=str(ys.dims[0]))
    rows = style.positions(ax.yaxis, ys[ys.dims[0]])
    if np.isfinite(ys["time"]).all():
        options.setdefault("cmap", style.COLOUR_MAP)
        mesh = ax.pcolormesh(ys["time"], rows, ys, shading="nearest", rasterized=True, **options)
        ax.figure.colorbar(mesh, ax=ax, label=style.name(ys))
    return ax


def by_patch(y: xarray.DataArray, ax: Axes) -> Axes:
    """Draw one state: as bars grouped by patch, or with a line for each compartment."""
    if y.ndim == 2 and y.shape[1] == 1:
        y = y[:, 0]
    y = y if y.ndim else y.expand_dims("state")
    x = style.positions(ax.xaxis, y[y.dims[-1]])
    rows = list(style.series(y, keep=1))
    width = 0.8 / len(rows)
    for i, (label, row) in enumerate(rows):
        look = style.line(i + 1)
        if y.size > _MOST_BARS:
            ax.plot(x, row, label=label, linewidth=1, drawstyle="steps-mid", **look)
        else:
            places = x + width * (i + 0.5) - 0.4
            hatch = style.HATCHES[i % len(style.HATCHES)]
            ax.bar(places, row, width, label=label, color=look["color"], hatch=hatch, ec="white")
    # A level line and a pattern of rounding errors look alike unless the axis includes zero.
    ax.update_datalim([(0, 0)], updatex=False)
    ax.set(xlabel=style.name(x), ylabel=style.name(y))
    return style.legend(ax)
