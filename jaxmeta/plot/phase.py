"""Phase portraits: nullclines, flow, equilibria and trajectories."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxmeta.analysis.equilibrium import Equilibrium
from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Status
from jaxmeta.analysis.simulate import simulate
from jaxmeta.models.base.discrete import is_discrete
from jaxmeta.models.base.model import Model
from jaxmeta.numerics import checks
from jaxmeta.plot import style
from jaxmeta.plot.plane import Plane, Points

_NODES = 151
_NODES_PER_ARROW = 10
_SAMPLES = 3000
# By default a trajectory lasts this many turns about the equilibrium, or times of return to it.
_TURNS = 12
_STEPS_OF_A_COBWEB = 40
_STEPS_IN_A_PLANE = 500
_MARGIN = 0.08


def phase_plane(
    model: Model,
    x: Any = 0,
    y: Any = None,
    *,
    starts: Any = None,
    duration: float | None = None,
    limits: Any = None,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the nullclines, the flow, the equilibria by stability, and a trajectory from each start.

    `x` and `y` are compartments by name or number, or pairs (compartment, patch). A compartment
    stands for all patches if they are identical, and otherwise for the first. Any further states
    are held at their equilibrium for the nullclines and arrows, but not for the rest.

    `starts` are points (x, y), each followed for `duration`. `limits` is ((left, right), (bottom,
    top)). A model of one state gets its rate of change against that state, and such a map a cobweb.

    >>> lake = jm.models.PredatorPrey(jm.Landscape.complete(1))
    >>> jm.plot.phase_plane(lake, "N", "P", starts=[]).get_xlabel()
    'N'
    """
    inputs.check_start(model, None)
    if model.forcings:
        raise ValueError(str(Status.of("forced")))
    plane = Plane.of(model, _chosen(model, x, y))
    names = [*(labels or plane.names)]
    if len(names) != len(plane.names):
        raise ValueError(f"labels must name {len(plane.names)} axes, but got {labels!r}.")
    paths = _paths(plane, starts, duration)
    box = _box(plane, paths) if limits is None else _given_box(limits, len(names))
    grid = np.stack(
        np.meshgrid(*np.linspace(box[:, 0], box[:, 1], _NODES).T, indexing="ij"), axis=-1
    )
    change = plane.change(grid)
    ax = style.axes(ax)
    if len(names) == 2:
        _draw_plane(ax, grid, change, names)
        _draw_paths(ax, paths, dotted=is_discrete(model))
        ax.set_ylim(*box[1])
    elif is_discrete(model):
        _draw_map(ax, grid[:, 0], change[:, 0], names[0])
        _draw_paths(ax, [_cobweb(path[:, 0]) for path in paths], dotted=False)
        ax.set_ylim(*box[0])
    else:
        _draw_line(ax, grid[:, 0], change[:, 0], names[0])
    ax.set_xlim(*box[0])
    for rest in plane.equilibria(grid, change):
        _mark(ax, plane, rest, box)
    if plane.is_slice:
        style.title(ax, "nullclines and arrows with the other states held fixed")
    return style.legend(ax)


def _chosen(model: Model, x: Any, y: Any) -> list[Any]:
    if y is not None:
        return [x, y]
    shape = inputs.default_start(model).shape
    if not shape or shape[0] == 1:
        return [x]
    if x != 0:
        raise ValueError(f"Give the state for the y axis too, after {x!r}.")
    return [0, 1]


def _paths(plane: Plane, starts: Any, duration: float | None) -> list[Points]:
    axes = len(plane.names)
    if starts is None:
        origins = [inputs.default_start(plane.model)]
    else:
        points = np.asarray(checks.as_floats("starts", starts)) if np.size(starts) else []
        if np.size(points) and axes > 1 and np.shape(points)[-1:] != (axes,):
            raise ValueError(f"starts must be points (x, y), but got shape {np.shape(points)}.")
        origins = [plane.state(point) for point in np.reshape(points, (-1, axes))]
    if is_discrete(plane.model):
        usual = _STEPS_OF_A_COBWEB if axes == 1 else _STEPS_IN_A_PLANE
        ts = np.arange(1 + checks.as_count("duration", usual if duration is None else duration))
    elif axes == 1:
        return [plane.projected(np.asarray(origin)[None]) for origin in origins]
    else:
        duration = _usual_duration(plane.rest) if duration is None else duration
        ts = np.linspace(0, checks.as_number("duration", duration, checks.POSITIVE), _SAMPLES)
    return [plane.projected(simulate(plane.model, ts, origin).ys) for origin in origins]


def _usual_duration(rest: Equilibrium) -> float:
    values = np.asarray(rest.eigenvalues)
    values = values[abs(values) > 0]
    if not len(values):
        return float(_TURNS)
    turning = abs(values[0].imag) > abs(values[0].real)
    return _TURNS * (2 * np.pi if turning else 1) / abs(values[0])


def _box(plane: Plane, paths: list[Points]) -> np.ndarray:
    """Room for the paths and the equilibrium, and for each density in the other's absence."""
    points = [*paths, plane.projected(plane.held[None])]
    if plane.model.nonnegative:
        points += [0 * points[-1], plane.capacities()]
    known = np.concatenate(points)
    known = known[np.isfinite(known).all(axis=1)]
    low = known.min(axis=0)
    high = known.max(axis=0)
    width = np.where(high > low, high - low, np.where(high != 0, abs(high), 1) / _MARGIN)
    # A single state may have further equilibria beyond the one that was found.
    margin = width * (_MARGIN if len(width) > 1 else 0.3)
    return np.c_[low if plane.model.nonnegative else low - margin, high + margin]


def _given_box(limits: Any, axes: int) -> np.ndarray:
    box = np.atleast_2d(np.asarray(checks.as_floats("limits", limits)))
    if box.shape != (axes, 2) or not (box[:, 0] < box[:, 1]).all():
        raise ValueError(f"limits must be a rising pair for each of {axes} axes, but got {limits}.")
    return box


def _draw_paths(ax: Axes, paths: list[Points], dotted: bool) -> None:
    look: Any = {"linestyle": "", "marker": ".", "markersize": 2.5} if dotted else {}
    for path in paths:
        ax.plot(*path.T, color="black", linewidth=0.8, label="trajectory", **look)
        ax.plot(*path[0], ".", color="black")


def _cobweb(x: np.ndarray) -> Points:
    """From the diagonal up or down to the map, and across to the diagonal again."""
    twice = np.repeat(x, 2)
    return np.c_[twice[:-1], twice[1:]]


def _draw_map(ax: Axes, x: np.ndarray, change: np.ndarray, name: str) -> None:
    ax.plot(x, x + change, color=style.COLOURS[1], linewidth=1.8, label="one step")
    ax.plot(x, x, color="grey", linestyle="--", linewidth=0.8, label="no change")
    ax.set(xlabel=f"{name} now", ylabel=f"{name} one step later")


def _draw_line(ax: Axes, x: np.ndarray, change: np.ndarray, name: str) -> None:
    ax.axhline(0, color="grey", linewidth=0.7)
    ax.plot(x, change, color=style.COLOURS[1])
    some = slice(_NODES_PER_ARROW // 2, None, _NODES_PER_ARROW)
    for marker, moving in ((">", change[some] > 0), ("<", change[some] < 0)):
        ax.plot(x[some][moving], np.zeros(moving.sum()), marker, color="grey", markersize=4)
    ax.set(xlabel=name, ylabel=f"rate of change of {name}")


def _draw_plane(ax: Axes, grid: Points, change: Points, names: list[str]) -> None:
    x, y = np.moveaxis(grid, -1, 0)
    some = (slice(_NODES_PER_ARROW // 2, None, _NODES_PER_ARROW),) * 2
    speed = np.linalg.norm(change / [np.ptp(x), np.ptp(y)], axis=-1, keepdims=True)
    arrows = np.ma.masked_invalid(change / np.where(speed > 0, speed, np.nan))[some] / 28
    units: Any = {"angles": "xy", "scale_units": "xy", "scale": 1, "pivot": "middle"}
    ax.quiver(x[some], y[some], *np.moveaxis(arrows, -1, 0), color="#AAAAAA", width=0.003, **units)
    for i, name in enumerate(names):
        look = {"color": style.COLOURS[i + 1], "linestyle": ("-", "--")[i], "linewidth": 1.8}
        # An absent species never changes, so its own axis is a nullcline that has no two sides.
        rates = np.ma.masked_invalid(change[..., i])
        edge = np.moveaxis(rates, i, 0)[0]
        if (edge == 0).all():
            ax.plot(*np.moveaxis(grid, i, 0)[0, [0, -1]].T, clip_on=False, zorder=2.6, **look)
            edge[:] = np.ma.masked
        if (rates > 0).any() and (rates < 0).any():
            plural: Any = {f"{key}s": [value] for key, value in look.items()}
            ax.contour(x, y, rates, [0], **plural)
        ax.plot([], [], label=f"{name} nullcline", **look)
    ax.set(xlabel=names[0], ylabel=names[1])


def _mark(ax: Axes, plane: Plane, rest: Equilibrium, box: np.ndarray) -> None:
    point = plane.projected(rest.y)
    if not ((box[:, 0] <= point) & (point <= box[:, 1])).all():
        return
    saddle = plane.is_saddle(point, np.ptp(box, axis=1))
    word = "stable" if rest.stable else "saddle" if saddle else "unstable"
    ax.plot(
        *np.append(point, point if is_discrete(plane.model) else 0)[:2],
        "o",
        color="black",
        markerfacecolor="white" if word == "unstable" else "black",
        markerfacecoloralt="white",
        fillstyle="left" if word == "saddle" else "full",
        markersize=8,
        clip_on=False,
        zorder=4,
        label=word,
    )
