"""The picture that `.plot()` draws for each kind of result."""

import functools
import textwrap
from typing import Any

import jax
import numpy as np
import xarray
from matplotlib.axes import Axes

from jaxmeta.analysis.continuation.cycles import Diagram
from jaxmeta.analysis.continuation.results import Curves, SpecialPoints
from jaxmeta.analysis.equilibrium import Equilibrium
from jaxmeta.analysis.extinction import Extinction
from jaxmeta.analysis.long_run.measures import Attractor
from jaxmeta.analysis.metrics import Scales, Variability
from jaxmeta.analysis.modes import SpatialModes
from jaxmeta.analysis.persistence import Persistence
from jaxmeta.analysis.sensitivity import Sensitivity
from jaxmeta.analysis.shared.labels import Status
from jaxmeta.analysis.shared.result import Result
from jaxmeta.analysis.simulate import Trajectory
from jaxmeta.analysis.threshold import Threshold
from jaxmeta.analysis.track import ThresholdCurve
from jaxmeta.inference.fitted import Fit
from jaxmeta.inference.posterior import Risk
from jaxmeta.landscape import Landscape
from jaxmeta.numerics.checks import is_traced
from jaxmeta.plot import curves, diagrams, maps, networks, rankings, states, style
from jaxmeta.sweep.basins import Basins, described

# With more patches than this, lines over time can no longer be told apart.
_MOST_PATCHES_AS_LINES = 6
_NOTE_WIDTH = 64


def draw(thing: Any, ax: Axes | None, member: Any = None, **options: Any) -> Axes:
    """The thing's picture, with the reason for whatever is missing from it."""
    if is_traced(thing):
        raise TypeError("Nothing can be drawn inside jit, vmap or grad. Return it, then draw it.")
    thing, which = _one_member(thing, member)
    ax = style.axes(ax)
    _picture(thing, ax, **options)
    if which:
        ax.set_title(which, loc="right", size="small")
    _note_failures(thing, ax)
    return ax


def _one_member(thing: Any, member: Any) -> tuple[Any, str]:
    """Of a batch that `vmap` has made, the one to draw and what to call it."""
    result = thing.equilibria if isinstance(thing, Diagram) else thing
    shape = (
        np.shape(result.ok) if isinstance(result, Result) and not isinstance(result, Basins) else ()
    )
    if isinstance(result, Curves | ThresholdCurve | SpecialPoints):
        shape = shape[:-1]
    if member is None and (not shape or (isinstance(thing, Threshold) and len(shape) == 1)):
        return thing, ""
    index = (0,) * len(shape) if member is None else tuple(np.atleast_1d(member).tolist())
    if len(index) != len(shape) or not all(-n <= i < n for i, n in zip(index, shape, strict=True)):
        raise ValueError(
            f"member must be an index into a batch of shape {shape}, but got {member}."
        )
    which = f"member {', '.join(map(str, index))} of {' × '.join(map(str, shape))}"
    return jax.tree.map(lambda x: x[index], thing), which


def _note_failures(thing: Any, ax: Axes) -> None:
    parts = thing if isinstance(thing, Diagram) else [getattr(thing, "thresholds", thing)]
    statuses = [np.ravel(np.asarray(part.status)) for part in parts if hasattr(part, "status")]
    texts = [text for status in statuses for text in status]
    harmless = {str(Status.of(word)) for word in ("ok", "unused")}
    if isinstance(thing, Diagram):
        # Where there is no Hopf point there are no cycles, and that is no failure.
        harmless.add(str(Status.of("no_start")))
    failures = [text for text in dict.fromkeys(texts) if text not in harmless]
    if not failures:
        return
    if str(Status.of("ok")) in texts:
        failures = [f"In part: {text.split('. ')[0].rstrip('.')}." for text in failures]
    note = "\n".join(textwrap.fill(text, _NOTE_WIDTH) for text in failures)
    below = {"xycoords": ax.xaxis.label, "xytext": (0, -6), "textcoords": "offset points"}
    ax.annotate(note, (0.5, 0), ha="center", va="top", size="small", color="#A33F00", **below)


@functools.singledispatch
def _picture(thing: Any, ax: Axes) -> None:
    raise TypeError(f"There is no picture of a {type(thing).__name__}.")


@_picture.register
def _(landscape: Landscape, ax: Axes, values: Any = None, **options: Any) -> None:
    networks.in_place(landscape, values, ax, **options)


@_picture.register
def _trajectory(run: Trajectory | Attractor, ax: Axes, state: Any = None) -> None:
    ys = states.over_time(run, state)
    if ys.sizes.get("patch", 0) > _MOST_PATCHES_AS_LINES and not isinstance(state, list):
        states.space_time(run, state or 0, ax=ax)
    else:
        curves.time_series(run, state=state, ax=ax)


@_picture.register
def _attractor(end: Attractor, ax: Axes, state: Any = None) -> None:
    if end.kind == "equilibrium":
        states.by_patch(states.chosen(end.to_xarray()["mean"], state), ax)
    else:
        _trajectory(end, ax, state)
    titles = {
        "equilibrium": "equilibrium",
        "cycle": f"cycle of period {end.period:.4g}",
        "irregular": f"irregular, with Lyapunov exponent {end.lyapunov:.2g}",
    }
    style.title(ax, titles.get(str(end.kind), "no attractor"))


@_picture.register
def _equilibrium(rest: Equilibrium, ax: Axes, state: Any = None) -> None:
    states.by_patch(states.chosen(rest.to_xarray()["y"], state), ax)
    style.title(ax, f"{'stable' if rest.stable else 'unstable' if rest.ok else 'no'} equilibrium")


@_picture.register
def _threshold(onset: Threshold, ax: Axes, state: Any = None) -> None:
    data = onset.to_xarray()
    if onset.ok.ndim:
        curves.threshold_curve(data, ax=ax)
        return
    states.by_patch(states.chosen(data["y"], state), ax)
    found = f"the state at the threshold, {onset.value:.5g} ({diagrams.called(str(onset.kind))})"
    style.title(ax, found if onset.ok else "no threshold")


@_picture.register
def _threshold_curve(curve: ThresholdCurve, ax: Axes) -> None:
    curves.threshold_curve(curve, ax=ax)
    ok = np.asarray(curve.ok)
    sorts = zip(np.asarray(curve.kind)[ok], np.asarray(curve.destabilises)[ok], strict=True)
    for kind, loses in dict.fromkeys(sorts):
        chosen = np.asarray(curve.kind == kind) & (np.asarray(curve.destabilises) == loses)
        x, y = (np.asarray(values)[chosen] for values in (curve.along, curve.value))
        label = f"{diagrams.called(kind)}, stability {'lost' if loses else 'gained'}"
        diagrams.mark(ax, kind, x, y, markersize=5, label=label, mfc=None if loses else "white")
    style.legend(ax)


@_picture.register
def _curves(found: Curves | Diagram, ax: Axes, state: Any = 0) -> None:
    diagrams.diagram(found, state=state, ax=ax)  # pyright: ignore[reportArgumentType]


@_picture.register
def _special_points(points: SpecialPoints, ax: Axes) -> None:
    kinds = np.ravel(np.asarray(points.kind))
    values = np.ravel(points.value)
    present = [kind for kind in dict.fromkeys(kinds) if kind != "none"]
    for row, kind in enumerate(present):
        x = values[kinds == kind]
        diagrams.mark(ax, kind, x, np.full(len(x), row))
    ax.set_yticks(range(len(present)), [diagrams.called(kind) for kind in present])
    ax.set(xlabel="parameter", ylim=(max(1, len(present)) - 0.5, -0.5))


@_picture.register
def _spatial_modes(modes: SpatialModes, ax: Axes) -> None:
    fineness = abs(np.real(modes.movement_eigenvalue))
    growth = np.asarray(modes.growth)
    ax.axhline(0, color="grey", linewidth=0.7)
    for chosen, fill, label in ((growth <= 0, "white", "fades"), (growth > 0, "#D55E00", "grows")):
        if chosen.any():
            ax.plot(fineness[chosen], growth[chosen], "o", mfc=fill, mec="black", label=label)
    ax.set(xlabel="fineness of the pattern (0 is uniform)", ylabel="growth rate")
    style.legend(ax)


@_picture.register
def _persistence(found: Persistence, ax: Axes) -> None:
    names = [str(name) for name in dict(found.axes)["patch"] or ()]
    elasticity = np.asarray(found.patch_elasticity)
    label = "elasticity of χ"
    if len(names) <= networks.MOST_NAMED and np.isfinite(np.asarray(found.link_weight)).all():
        links = found.link_source, found.link_target, found.link_weight, found.lonely
        sources, targets, weights, lonely = map(np.asarray, links)
        networks.of_links(names, sources, targets, weights, lonely, elasticity, label, ax)
    else:
        order = np.argsort(-elasticity, kind="stable")[: rankings.TOP]
        rankings.bars([names[i] for i in order], elasticity[order], ax)
        ax.set(xlabel=label, ylabel=f"the first {len(order)} of {len(names):,} patches")
    outcome = "persists" if found.persists else "dies out"
    if found.ok:
        style.title(ax, f"χ = {found.chi:.4g}: the population {outcome}")


@_picture.register
def _extinction(risk: Extinction, ax: Axes, state: Any = None) -> None:
    data = risk.to_xarray()
    first = len(ax.lines)
    probability = states.chosen(data["probability"], state).transpose(..., "time")
    curves.lines(probability.assign_attrs(long_name="probability of extinction"), ax=ax)
    band = states.chosen(data["probability_interval"], state).transpose(..., "bound", "time")
    for line, (_, (low, high)) in zip(ax.lines[first:], style.series(band, keep=2), strict=True):
        ax.fill_between(data["time"], low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.set_ylim(-0.02, 1.02)


@_picture.register
def _basins(found: Basins, ax: Axes) -> None:
    labels = found.to_xarray()["labels"]
    names = [f"{i}: {described(end)}" for i, end in enumerate(found.attractors)]
    if labels.ndim == 2 and set(labels.dims) <= set(labels.coords):
        words = labels.copy(data=np.array([*names, "failed"], object)[labels.values])
        maps.parameter_map(words, ax=ax, categories=names + ["failed"] * bool(found.failed))
        return
    shown = slice(rankings.TOP)
    shares = np.asarray(found.fractions)[shown]
    errors = abs(np.asarray(found.intervals)[:, shown] - shares)
    ax.barh(names[shown], shares, xerr=errors, color=style.COLOURS[1], capsize=3)
    ax.set(xlabel="fraction of the starts", xlim=(0, 1), ylim=(max(len(shares), 1) - 0.5, -0.5))


@_picture.register
def _sensitivity(found: Sensitivity, ax: Axes, top: int = rankings.TOP, entry: Any = None) -> None:
    if found.value.size > 1:
        index = (0,) * found.value.ndim if entry is None else tuple(np.atleast_1d(entry).tolist())
        found = rankings.of_entry(found, index)
        style.title(ax, f"entry {', '.join(map(str, index))} of the result")
    rankings.sensitivity(found, top=top, ax=ax)


@_picture.register
def _fit(found: Fit, ax: Axes, replicate: int = 0) -> None:
    rankings.fit(found, replicate, ax=ax)


@_picture.register
def _risk(risk: Risk, ax: Axes) -> None:
    values = np.asarray(risk.thresholds.value)
    past = np.asarray(risk.past)
    groups = [values[np.isfinite(values) & (past == side)] for side in (False, True)]
    looks: Any = {"color": [style.COLOURS[1], style.COLOURS[2]], "hatch": style.HATCHES[:2]}
    ax.hist(groups, 30, stacked=True, ec="white", label=["short of it", "past it"], **looks)
    ax.set(xlabel="threshold", ylabel="draws")
    style.title(ax, f"past the threshold with probability {risk.probability:.2f}")
    style.legend(ax)


@_picture.register
def _measures(measures: Scales | Variability, ax: Axes) -> None:
    values = np.reshape(np.asarray(measures), (len(measures), -1)).T
    table = xarray.DataArray(values, {"scale": list(measures._fields)}, ("entry", "scale"))
    states.by_patch(table[0] if len(table) == 1 else table, ax)
