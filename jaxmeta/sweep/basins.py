"""Which starts lead where?"""

import contextlib
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import ndtri

from jaxmeta.analysis.alternatives import drawn_starts
from jaxmeta.analysis.attractor import attractor
from jaxmeta.analysis.long_run.catalogue import FAILED, Catalogue
from jaxmeta.analysis.long_run.measures import Attractor
from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Status
from jaxmeta.analysis.shared.result import STATE, Result
from jaxmeta.models.base.discrete import is_discrete
from jaxmeta.models.base.model import Axes, Model, state_axes
from jaxmeta.numerics import checks, memory, sampling
from jaxmeta.numerics.method import as_jax
from jaxmeta.numerics.tolerances import attractors as limits
from jaxmeta.sweep import compilation, workers
from jaxmeta.sweep.points import Points, count_points
from jaxmeta.sweep.progress import with_progress

if TYPE_CHECKING:
    import xarray

Starts = Float[np.ndarray, "start *state"]
Grid = tuple[tuple[str, tuple[float, ...] | None], ...]
"""The name of each axis of the starts, with its values if it runs over a state."""


class Basins(Result):
    """The `attractors` that the `starts` reach, the most often reached first.

    `labels` gives each start's number among them, or -1 if it failed, and then its `status` says
    why. The `fractions` of all starts and the fraction that `failed` sum to 1. Each of the
    `intervals` is (low, high), and holds for starts that were drawn at random.
    """

    attractors: tuple[Attractor, ...]
    labels: Int[Array, "*start"]
    fractions: Float[Array, " attractor"]
    intervals: Float[Array, "2 attractor"]
    failed: Float[Array, ""]
    starts: Float[Array, "*start_and_state"]
    _grid: Grid = eqx.field(static=True)

    _dims: ClassVar = {
        **dict.fromkeys(("labels", "status"), ("*start",)),
        **dict.fromkeys(("fractions", "kind", "period", "lyapunov"), ("attractor",)),
        **dict.fromkeys(("minimum", "maximum", "mean"), ("attractor", STATE)),
        "intervals": ("bound", "attractor"),
        "starts": ("*start", STATE),
    }

    def to_xarray(self, batch: Sequence[str] | None = None) -> "xarray.Dataset":
        """With each attractor's `kind`, `period`, `lyapunov`, `minimum`, `maximum` and `mean`."""
        return super().to_xarray(batch)

    def _variables(self) -> dict[str, Any]:
        own = {name: x for name, x in self._fields().items() if name != "attractors"}
        state = self.starts.shape[self.labels.ndim :]
        for name in ("kind", "period", "lyapunov", "minimum", "maximum", "mean"):
            values = np.array([np.asarray(getattr(x, name)).tolist() for x in self.attractors])
            own[name] = values.reshape(-1, *state) if STATE in self._dims[name] else values
        own["kind"] = own["kind"].astype(object)
        return own

    def _dimensions(self, name: str) -> tuple[str, ...]:
        grid = [axis for axis, _ in self._grid]
        declared = super()._dimensions(name)
        return tuple(axis for x in declared for axis in (grid if x == "*start" else [x]))

    def _coordinates(self) -> dict[str, Any]:
        grid = {name: list(values) for name, values in self._grid if values is not None}
        return grid | {"bound": ["low", "high"], "attractor": range(len(self.attractors))}

    def __repr__(self) -> str:
        lines = [f"Basins of {self.labels.size:,} starts"]
        rows = zip(self.attractors, self.fractions, *self.intervals, strict=True)
        for number, (one, share, low, high) in enumerate(rows):
            lines.append(f"  {number}: {share:.1%} ({low:.1%} to {high:.1%}) {described(one)}")
        if self.failed:
            codes = np.asarray(self.status.code)[np.asarray(self.labels) == FAILED]
            lines.append(f"  failed: {self.failed:.1%}. {Status(codes)}")  # pyright: ignore[reportArgumentType]
        return "\n".join(lines)


def described(end: Attractor) -> str:
    """Its kind, and its mean state if that is short."""
    kind = f"cycle of period {end.period:.4g}" if end.kind == "cycle" else str(end.kind)
    means = np.ravel(end.mean)
    shown = ", ".join(f"{x:.3g}" for x in np.where(abs(means) > 1e-9 * abs(means).max(), means, 0))
    near = "at" if end.kind == "equilibrium" else "around"
    return f"{kind} {near} ({shown})" if len(means) <= 4 else kind


def basins(
    model: Model,
    starts: Any = 256,
    y0: Any = None,
    *,
    seed: int = 0,
    confidence: float = 0.95,
    progress: bool | None = None,
    **options: Any,
) -> Basins:
    """Label each start by its `attractor`, to which the `options` go.

    `starts` is an array of states with any leading axes, or how many to draw around the initial
    state with its conserved totals. Or it is a dictionary that gives values to some states, and
    stands for all their combinations, with the other states as in `y0`. A key is a compartment, a
    pair (compartment, patch) or an index. Many starts run as a compiled batch on all cores. The
    number of attractors depends on the answer, so this does not run under `jit`.

    >>> allee = jm.ODE(lambda t, y, p: y * (y - 0.3) * (1 - y), [0.5])
    >>> found = jm.basins(allee, {0: [0.1, 0.2, 0.4, 0.6, 0.8]})
    >>> print(found.labels, found.fractions)
    [1 1 0 0 0] [0.6 0.4]
    """
    listed = list(starts.values()) if isinstance(starts, Mapping) else starts
    if checks.is_traced((model, listed, y0)):
        raise TypeError("basins cannot run under jit, grad or vmap. Use attractor there.")
    level = checks.as_number("confidence", confidence, sampling.CONFIDENCE)
    shaped, grid = _starts(model, starts, inputs.check_start(model, y0), seed)
    batch = shaped.shape[: len(grid)]
    flat = shaped.reshape(-1, *shaped.shape[len(grid) :])

    catalogue = Catalogue(flat, is_discrete(model))
    labels = []
    codes = []
    with contextlib.closing(
        _ends(lambda y: attractor(model, y, **options), flat, progress)
    ) as ends:
        for found in ends:
            labels.append(catalogue.labels(found, limits.MOST_BASINS))
            codes.append(found.status.code)
    labels = np.concatenate(labels)

    counts = np.bincount(labels[labels != FAILED], minlength=len(catalogue))
    order = np.argsort(-counts, kind="stable")
    labels = np.append(np.argsort(order), FAILED)[labels].astype(np.int32)
    shares = (counts[order] / len(flat)).astype(flat.dtype)
    intervals = sampling.wilson_interval(
        checks.owned(shares), len(flat), float(ndtri((1 + level) / 2))
    )
    failed = np.asarray(np.mean(labels == FAILED), flat.dtype)
    return Basins(
        tuple(catalogue[i] for i in order.tolist()),
        *as_jax((labels.reshape(batch), shares, intervals, failed, shaped)),
        grid,
        status=as_jax(Status(np.concatenate(codes).reshape(batch))),  # pyright: ignore[reportArgumentType]
        axes=state_axes(model),
    )


def _ends(
    end_of: Callable[[Any], Attractor], starts: Starts, progress: bool | None
) -> Generator[Attractor]:
    """Batches of results on NumPy, in the order of the starts."""
    points = Points.of({"start": starts})
    with compilation.suitable_device(end_of, points):
        pool = workers.Local()
        evaluator = compilation.build(end_of, points, pool.width(), None)
    firsts = range(0, len(starts), evaluator.size)
    tasks = ((i, [starts[first : first + evaluator.size]]) for i, first in enumerate(firsts))
    early = {}
    due = 0
    with contextlib.closing(pool.map(evaluator, tasks)) as finished:
        for number, leaves in with_progress(finished, 0, len(starts), progress):
            early[number] = leaves
            while due in early:
                yield evaluator.restored(early.pop(due))
                due += 1


def _starts(model: Model, given: Any, y0: Array | None, seed: int) -> tuple[np.ndarray, Grid]:
    base = np.asarray(inputs.default_start(model) if y0 is None else y0)
    if isinstance(given, Mapping):
        return _on_a_grid(model, given, base)
    if y0 is not None:
        raise ValueError("y0 fills in what a dictionary of starts leaves out. Give one, or no y0.")
    if not isinstance(given, list | tuple) and np.ndim(given) == 0:
        given = drawn_starts(model, given, seed)
    elif isinstance(given, list | tuple) and any(hasattr(x, "keys") for x in given):
        given = [inputs.check_start(model, start) for start in given]
    starts = np.asarray(checks.as_floats("starts", given, inputs.domain(model)))
    starts = starts.reshape(-1, *base.shape) if starts.ndim == base.size == 1 else starts
    leading = starts.ndim - base.ndim
    if leading < 1 or starts.shape[leading:] != base.shape or not starts.size:
        raise ValueError(
            f"starts must list states of shape {base.shape}, but got shape {starts.shape}."
        )
    names = ["start"] if leading == 1 else [f"start_{i}" for i in range(leading)]
    return starts, tuple((name, None) for name in names)


def _on_a_grid(model: Model, given: Mapping[Any, Any], base: np.ndarray) -> tuple[np.ndarray, Grid]:
    values = {}
    for key, listed in given.items():
        values[key] = np.asarray(checks.as_floats(f"starts[{key!r}]", listed, inputs.domain(model)))
        if values[key].ndim != 1 or not values[key].size:
            raise ValueError(f"starts[{key!r}] must list values, but got {listed!r}.")
    if not values:
        raise ValueError("starts must give values to at least one state.")
    shape = [len(x) for x in values.values()]
    count = count_points(shape)
    memory.require_floats(f"{count:,} starts", 3 * count * base.size, "Give fewer values.")
    starts = np.tile(base, (*shape, *[1] * base.ndim))
    taken = np.zeros(base.shape, bool)
    grid = []
    for (key, listed), spread in zip(values.items(), np.ix_(*values.values()), strict=True):
        name, index = _place(key, state_axes(model), base.shape)
        if taken[index].any():
            raise ValueError(f"starts sets {name} twice.")
        taken[index] = True
        starts[(*[slice(None)] * len(shape), *index)] = spread.reshape(
            spread.shape + (1,) * (base.ndim - len(index))
        )
        grid.append((name, tuple(listed.tolist())))
    return starts, tuple(grid)


def _place(key: Any, axes: Axes, shape: tuple[int, ...]) -> tuple[str, tuple[int, ...]]:
    """What to call a part of the state, and its index."""
    entries = key if isinstance(key, tuple) else (key,)
    if len(entries) > len(shape):
        raise ValueError(f"The state has shape {shape}, so {key!r} is no part of it.")
    index = []
    words = []
    for entry, (axis, labels), length in zip(entries, axes, shape, strict=False):
        names = [str(x) for x in labels or range(length)]
        if isinstance(entry, str):
            checks.require_known(axis, entry, names)
            entry = names.index(entry)
        if not (isinstance(entry, int | np.integer) and 0 <= entry < length):
            raise ValueError(f"A {axis} is a name or a number below {length}, but got {entry!r}.")
        index.append(int(entry))
        words.append(f"{axis} {entry}" if names[entry].isdigit() else names[entry])
    return " in ".join(words), tuple(index)
