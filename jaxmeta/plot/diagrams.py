"""Bifurcation diagrams."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxmeta.analysis.continuation.branch import Branch
from jaxmeta.analysis.continuation.cycles import Cycles, Diagram
from jaxmeta.analysis.continuation.locus import Locus
from jaxmeta.numerics.checks import require_known
from jaxmeta.plot import style

_MARKERS = {
    "fold": ("fold", "o"),
    "hopf": ("Hopf", "s"),
    "branch": ("branch point", "D"),
    "period_doubling": ("period doubling", "v"),
    "torus": ("torus", "*"),
    "cusp": ("cusp", "^"),
    "bogdanov_takens": ("Bogdanov–Takens", "P"),
    "generalised_hopf": ("generalised Hopf", "X"),
    "fold_hopf": ("fold–Hopf", "h"),
    "resonance": ("resonance", "p"),
    "generalised_period_doubling": ("generalised period doubling", "<"),
    "generalised_torus": ("generalised torus", ">"),
    "fold_period_doubling": ("fold and period doubling", "d"),
    "fold_torus": ("fold and torus", "8"),
}

# Lines that share the cells of a grid this fine cannot be told apart.
_CELLS = 150


def diagram(
    *results: Diagram | Branch | Cycles | Locus, state: Any = 0, ax: Axes | None = None
) -> Axes:
    """Draw equilibria and the extremes of cycles, dashed where unstable; or else draw loci.

    `state` is a compartment's name or number, or a pair (compartment, patch). Without a patch,
    every patch is drawn.
    """
    parts = [x for result in results for x in (result if isinstance(result, Diagram) else [result])]
    loci = [part for part in parts if isinstance(part, Locus)]
    if not parts or not all(isinstance(part, Branch | Cycles | Locus) for part in parts):
        raise TypeError("diagram draws one or more results of diagram, branch, cycles or locus.")
    if loci and len(loci) < len(parts):
        raise ValueError("Loci have two parameters as their axes, so draw them on their own.")
    ax = style.axes(ax)
    for number, part in enumerate(parts):
        if isinstance(part, Locus):
            label = f"{called(str(part.kind))} curve"
            for curve in np.unique(part.curve):
                x, y = (np.asarray(x)[part.curve == curve] for x in (part.along, part.value))
                ax.plot(x, y, label=label, **style.line(number))
            _mark(ax, part, part.along, [part.value])
            ax.set(xlabel=part.names[1], ylabel=part.names[0])
            style.set_x_scale(ax, _known(part.along))
            continue
        pick, name = _picker(part, state)
        fields = [part.y] if isinstance(part, Branch) else [part.minimum, part.maximum]
        rows = [row for field in fields for row in pick(field)]
        _by_stability(ax, part, rows)
        _mark(ax, part, part.value, rows)
        ax.set(xlabel=part.names[0], ylabel=name)
        if number == 0:
            style.set_x_scale(ax, _known(part.value))
    return style.legend(ax)


def called(kind: str) -> str:
    """A kind of special point, as it is written in a paper."""
    return _MARKERS.get(kind, ("no",))[0]


def mark(ax: Axes, kind: str, x: Any, y: Any, **look: Any) -> None:
    """Draw special points of one kind."""
    label, marker = _MARKERS[kind]
    look = {"label": label} | look
    ax.plot(x, y, marker, color=style.COLOURS[2], mec="black", zorder=3, **look)


def _known(values: jax.Array | np.ndarray) -> np.ndarray:
    values = np.asarray(values)
    return values[np.isfinite(values)]


def _picker(part: Branch | Cycles, state: Any) -> tuple[Callable[[Any], np.ndarray], str]:
    """From a field of states to the chosen ones as rows, and what to call them."""
    index = []
    words = []
    for entry, (axis, labels) in zip(
        state if isinstance(state, tuple) else [state], part.axes, strict=False
    ):
        if isinstance(entry, str):
            require_known(axis, entry, names := [str(label) for label in labels or ()])
            entry = names.index(entry)
        index.append(entry)
        word = labels[entry] if labels else entry
        words.append(word if axis == "compartment" else f"{axis} {word}")

    def pick(field: Any) -> np.ndarray:
        return np.asarray(field)[:, *index].reshape(len(field), -1).T

    return pick, style.plain(" in ".join(words) or "state")


class _Drawn:
    """The dashed lines so far. Several on one path would fill each other's gaps, and look solid."""

    def __init__(self, value: np.ndarray, rows: list[np.ndarray]) -> None:
        self._spans = [np.ptp(np.append(_known(x), 0)) or 1 for x in (value, np.array(rows))]
        self._cells: set[tuple[int, int]] = set()

    def covers(self, x: np.ndarray, y: np.ndarray) -> bool:
        """Whether this line adds next to nothing. If it does add, it counts as drawn."""
        steps = np.linspace(0, len(x) - 1, _CELLS * 4)
        path = np.stack([np.interp(steps, np.arange(len(x)), z) for z in (x, y)], axis=1)
        path = path[np.isfinite(path).all(axis=1)]
        cells = {(i, j) for i, j in np.round(_CELLS * path / self._spans).astype(int).tolist()}
        if len(cells - self._cells) < len(cells) / 4:
            return True
        self._cells |= cells
        return False


def _by_stability(ax: Axes, part: Branch | Cycles, rows: list[np.ndarray]) -> None:
    value = np.asarray(part.value)
    curve = np.asarray(part.curve)
    stable = np.asarray(part.stable)
    # A stretch is as stable as its ends, other than one that is itself a special point.
    ordinary = np.diff(curve, prepend=-1) == 0
    ordinary[np.asarray(part.special_points.index)[np.asarray(part.special_points.ok)]] = False
    last = np.diff(curve, append=-1) != 0
    stretch = np.where(ordinary[1:] & ~last[1:], stable[1:], stable[:-1])
    what, colour = ("equilibrium", 0) if isinstance(part, Branch) else ("cycle", 1)
    cuts = np.flatnonzero(np.r_[True, (stretch[1:] != stretch[:-1]) | last[1:-1] | last[:-2], True])
    drawn = _Drawn(value, rows)
    for start, end in itertools.pairwise(cuts):
        if start == end or last[start] or not np.isfinite(value[start + 1]):
            continue
        for row in rows:
            if not stretch[start] and drawn.covers(value[start : end + 1], row[start : end + 1]):
                continue
            ax.plot(
                value[start : end + 1],
                row[start : end + 1],
                color=style.COLOURS[colour],
                linestyle="-" if stretch[start] else "--",
                linewidth=(1.8 if stretch[start] else 1.1) * (1 - 0.3 * colour),
                label=f"{'stable' if stretch[start] else 'unstable'} {what}",
            )


def _mark(ax: Axes, part: Branch | Cycles | Locus, x: Any, rows: list[Any]) -> None:
    for kind in _MARKERS:
        index = np.asarray(part.special_points.index)[np.asarray(part.special_points.kind == kind)]
        for row in rows if len(index) else ():
            mark(ax, kind, np.asarray(x)[index], np.asarray(row)[index])
