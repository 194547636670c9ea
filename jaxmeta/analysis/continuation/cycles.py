"""How do the cycles change over a whole range of a parameter?"""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxmeta import display
from jaxmeta.analysis.continuation import results, tables
from jaxmeta.analysis.continuation.branch import Bifurcations, Branch, branch
from jaxmeta.analysis.continuation.cycle_numbers import (
    Dynamics,
    Ordinary,
    Special,
    defined,
    described,
)
from jaxmeta.analysis.continuation.map_orbits import MapOrbitCurve
from jaxmeta.analysis.continuation.orbits import OrbitCurve
from jaxmeta.analysis.continuation.periodic import PeriodicCurve
from jaxmeta.analysis.continuation.tables import Tables, check_within
from jaxmeta.analysis.long_run.measures import Attractor
from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Kind, Status
from jaxmeta.analysis.shared.result import STATE
from jaxmeta.analysis.steady.admission import Credentials, admission, check_range
from jaxmeta.analysis.threshold import Threshold
from jaxmeta.models.base.discrete import is_discrete
from jaxmeta.models.base.model import Model, state_axes
from jaxmeta.models.base.selection import Selector, label, require_current_value
from jaxmeta.numerics import checks
from jaxmeta.numerics.backend import Flag, Scalar, in_turn, on_numpy, stop_gradient, xp
from jaxmeta.numerics.collocation import mesh as polynomials
from jaxmeta.numerics.continuation.diagram import BranchStart, Settings, trace
from jaxmeta.numerics.continuation.interval import Interval
from jaxmeta.numerics.derivatives import with_derivatives
from jaxmeta.numerics.method import as_jax, method
from jaxmeta.numerics.tolerances import cycles as tolerances
from jaxmeta.numerics.tolerances import equilibria
from jaxmeta.system.building import dense_system, next_state_of
from jaxmeta.system.field import Calibration
from jaxmeta.system.sizes import natural_sizes
from jaxmeta.system.system import System

if TYPE_CHECKING:
    import matplotlib.axes


class CycleBifurcations(results.SpecialPoints):
    """Points of the kinds "fold", "period_doubling", "torus" and "branch", with the cycle at each.

    At a "branch" a symmetry breaks, or a species invades or is lost. `multiplier` is the one that
    crosses the unit circle.
    """

    period: Float[Array, "*special"]
    minimum: Float[Array, "*special_and_state"]
    maximum: Float[Array, "*special_and_state"]
    multiplier: Complex[Array, "*special"]

    _dims: ClassVar = dict.fromkeys(("minimum", "maximum"), (STATE,))


class Cycles(results.Curves):
    """The cycle at each `value` of the parameter, stable or not, and `special_points`.

    `y` is a state on it. The Floquet `multipliers` fall by modulus, without a flow's trivial 1.
    """

    period: Float[Array, " point"]
    minimum: Float[Array, "point *state"]
    maximum: Float[Array, "point *state"]
    y: Float[Array, "point *state"]
    multipliers: Complex[Array, "point multiplier"]
    stable: Bool[Array, " point"]

    _dims: ClassVar = results.POINT_DIMS | {
        **dict.fromkeys(("minimum", "maximum", "y"), ("point", STATE)),
        **dict.fromkeys(("period", "stable"), ("point",)),
        "multipliers": ("point", "multiplier"),
    }


class Diagram(NamedTuple):
    equilibria: Branch
    cycles: Cycles

    def plot(
        self, *, ax: "matplotlib.axes.Axes | None" = None, **options: Any
    ) -> "matplotlib.axes.Axes":
        """Draw the bifurcation diagram. `state` is a compartment or a pair (compartment, patch)."""
        return display.picture(self, ax, options)

    def _repr_html_(self) -> str:
        return display.table(
            "Diagram", [(name, x.special_points) for name, x in self._asdict().items()]
        )


def diagram(model: Model, parameter: Selector, bounds: Any, y0: Any = None) -> Diagram:
    """The whole bifurcation diagram: `branch`, and the `cycles` from all of its Hopf points."""
    equilibria = branch(model, parameter, bounds, y0)
    return Diagram(equilibria, cycles(model, parameter, bounds, y0, start=equilibria))


def cycles(
    model: Model,
    parameter: Selector,
    bounds: Any,
    y0: Any = None,
    *,
    start: Branch | Bifurcations | Threshold | Attractor | None = None,
    value: Any = None,
    max_period: Any = None,
    mesh: int = 512,
    steps: int = 50,
    switches: int = 2,
    max_points: int = 2000,
) -> Cycles:
    """Follow cycles between the bounds, from Hopf points or from a result of `attractor`.

    `start` is a Hopf point, or a branch for all of its own; by default `branch(model, ...)`. An
    attractor must be that at the parameter's `value`, which by default is the model's own. A curve
    ends at `max_period`, by default 100 times the first. A cycle is resolved at `mesh` points, or
    in a direct call at up to eight times as many if it needs them.

    A map's periodic orbits start from its period doublings, and last at most `mesh` steps.

    >>> model = jm.models.PredatorPrey(jm.Landscape.complete(2))
    >>> onset = jm.threshold(model, "E", (0, 30))
    >>> print(jm.cycles(model, "E", (0, 21.7), start=onset).period[jnp.array([0, -1])].round(6))
    [2.193155 2.468417]
    """
    y0 = inputs.check_start(model, y0)
    inputs.warn_of_single_precision()
    parameter, bounds = check_range(parameter, bounds)
    credentials = Credentials.of(model, (parameter, bounds))
    mesh = checks.as_count("mesh", mesh)
    settings = tables.check_settings(steps, switches, max_points)
    if max_period is not None:
        max_period = stop_gradient(checks.as_scalar("max_period", max_period, checks.POSITIVE))
    start = branch(stop_gradient(model), parameter, bounds, y0) if start is None else start
    starts = _checked_starts(model, parameter, bounds, stop_gradient(start), value)

    system = dense_system(model, [parameter], y0)
    dynamics = system, next_state_of(model, [parameter], system) if system.discrete else None
    given = stop_gradient(dynamics), credentials, bounds, starts, max_period
    intervals = polynomials.intervals_for(mesh)
    most = tolerances.MOST_REFINEMENT * intervals
    if system.discrete:
        intervals = most = min(starts.steps() * 2**switches, mesh)
    found = _search(*given, (intervals, most), *settings)
    tables.require_same_totals(found.other_totals)
    # A search that has been compiled cannot refine its own mesh.
    while found.is_known_coarse() and (finer := found.curve.refined()):
        found = _search(*given, (finer.intervals, most), *settings)
    table, stable, numbers = as_jax((found.outline(), found.stable, found.numbers))
    answer = found.tables, found.curve, found.calibration.lean()
    ordinary, special = with_derivatives(numbers, defined, dynamics, answer, True)

    return results.assembled(
        (Cycles, CycleBifurcations),
        table,
        ordinary._asdict() | {"stable": stable},
        special._asdict(),
        (label(parameter, "parameter"),),
        state_axes(model),
    )


class _Births(NamedTuple):
    """One special point or several, of which those of other kinds are passed over."""

    y: Float[Array, "*special_and_state"]
    value: Float[Array, "*special"]
    frequency: Float[Array, "*special"]
    kind: Kind

    def steps(self) -> int:
        """The period of a map's first orbit."""
        return 2

    def listed(self, system: System) -> "_Births":
        """Along one axis, with those that give cycles first. There is at least one entry."""
        size = system.size
        wanted = _birth(system.discrete)
        hopf = self.kind.matches(wanted).ravel()
        count = max(hopf.sum(), 1) if on_numpy() else tolerances.MOST_HOPF_POINTS
        order = xp.argsort(xp.append(~hopf, True), stable=True)[:count]

        def chosen(x: Array, *shape: int) -> Array:
            return xp.concatenate([x.reshape(len(hopf), *shape), xp.ones((1, *shape))])[order]

        kind = Kind.first((xp.append(hopf, False)[order], wanted), otherwise="none")
        return _Births(chosen(self.y, size), chosen(self.value), chosen(self.frequency), kind)


class _Samples(NamedTuple):
    """An attractor over one period."""

    ts: Float[Array, " sample"]
    ys: Float[Array, "sample *state"]
    value: Scalar
    period: Scalar
    kind: Kind

    def steps(self) -> int:
        """The period of a map's orbit, or room for it if that is not known."""
        known = not checks.is_traced(self.period)
        return round(float(self.period)) if known else tolerances.USUAL_STEPS

    def flat(self, system: System) -> "_Samples":
        """With flat states, and with zero for one that was still dying away: it has no period.

        `attractor` has already done that for densities.
        """
        ys = self.ys.reshape(-1, system.size)
        if not system.nonnegative:
            sizes = system.initial_sizes(xp.asarray(self.value)[()])
            ys = xp.where(abs(ys).max(axis=0) <= equilibria.negligible_size() * sizes, 0, ys)
        return self._replace(ys=ys)


def _birth(discrete: bool) -> str:
    """The kind of point at which cycles leave an equilibrium."""
    return "period_doubling" if discrete else "hopf"


def _checked_starts(
    model: Model, parameter: Selector, bounds: tuple[Scalar, Scalar], start: Any, value: Any
) -> _Births | _Samples:
    points = start.special_points if isinstance(start, Branch) else start
    if not isinstance(points, Bifurcations | Threshold | Attractor):
        raise TypeError(
            "start must be a result of branch, threshold or attractor, or special points of a "
            f"branch, but got {type(start).__name__}."
        )
    inputs.state_size(model, points)
    wanted = "cycle" if isinstance(points, Attractor) else _birth(is_discrete(model))
    single = not points.kind.code.ndim
    if single and not checks.is_traced((points.kind, points.status)):
        kind, status = jax.device_get((points.kind, points.status))
        if not (kind.matches(wanted) and status.matches("ok")):
            raise ValueError(f"start must be a {wanted}, but its kind is {kind}. {status}")
    if isinstance(points, Attractor):
        value = require_current_value(model, parameter, "value") if value is None else value
        value = check_within("The parameter's value", value, bounds)
        return _Samples(points.ts, points.ys, value, points.period, points.kind)
    if single:
        check_within("The start" if is_discrete(model) else "The Hopf point", points.value, bounds)
    return _Births(points.y, points.value, points.frequency, points.kind)


class _Found(NamedTuple):
    """The `curve` has no system, which is put back when derivatives are attached."""

    tables: Tables
    curve: PeriodicCurve
    calibration: Calibration
    stable: Bool[Array, " point"]
    numbers: tuple[Ordinary, Special]
    other_totals: Flag

    def is_known_coarse(self) -> bool:
        status = self.tables.status
        return not checks.is_traced(status) and bool(jax.device_get(status).matches("coarse").any())

    def outline(self) -> Tables:
        """The tables without the cycles themselves."""
        rows, specials = (
            x._replace(z=None, context=None) for x in (self.tables.rows, self.tables.specials)
        )
        return self.tables._replace(rows=rows, specials=specials)


@method("cycles")
def _search(
    dynamics: Dynamics,
    credentials: Credentials,
    bounds: tuple[Scalar, Scalar],
    given: _Births | _Samples,
    max_period: Scalar | None,
    intervals: tuple[int, int],
    settings: Settings,
    points: int,
) -> _Found:
    system, next_state = dynamics
    interval = Interval.of(*bounds)
    admitted = admission(system, credentials, xp.stack(bounds))
    if isinstance(given, _Births):
        given = given.listed(system)
        y = first = given.y[0]
        values = given.value
        periods = 2 * np.pi / given.frequency
        usable = ~given.kind.matches("none")
    else:
        given = given.flat(system)
        first = given.ys[0]
        y = abs(given.ys).max(axis=0)
        values = xp.asarray(given.value)[None]
        periods = given.period[None]
        usable = given.kind.matches("cycle") & xp.isfinite(y).all()
    usable = usable & in_turn(interval.contains, values) & admitted.matches("ok")

    p = values[0]
    ordinary = xp.stack([p, interval.ordinary(p), interval.ordinary(p, equilibria.ELSEWHERE)])
    sizes = natural_sizes(system, y, ordinary[1])
    calibration = system.calibrated_along(ordinary, sizes, rate_at=1)[1].calibration
    assert calibration is not None
    system = system.with_calibration(calibration.lean())
    other_totals = usable[0] & ~system.at(p).keeps_totals(first, p)
    admitted = Status.first((other_totals, "invalid"), otherwise=admitted)
    usable &= ~other_totals
    if max_period is None:
        max_period = tolerances.LONGEST_PERIOD * xp.where(usable, periods, 0).max()
    form = MapOrbitCurve if system.discrete else OrbitCurve
    curve = form(system, next_state, interval, xp.asarray(max_period)[()], *intervals)

    table = trace(curve, _starts(curve, given, usable), settings, points)
    table = Tables.of(table, admitted, "infinite_period")
    reached = table.rows.context.widths.shape[1]
    bare = dataclasses.replace(curve, system=None, next_state=None, intervals=reached)
    numbers, (stable, *sound) = described(dynamics, (table, bare, calibration.lean()))
    table, numbers = table.vetted(numbers, sound, "coarse")
    stable &= table.status.matches("ok")
    return _Found(table, bare, calibration, stable, numbers, other_totals)


def _starts(curve: PeriodicCurve, given: _Births | _Samples, usable: Array) -> BranchStart:
    if isinstance(given, _Births):
        starts = in_turn(lambda x: curve.from_equilibrium(*x), given[:3])
        starts = starts._replace(exact=in_turn(lambda x: curve.is_birth(*x), given[:3]))
    else:
        starts = curve.from_samples(given.ts, given.ys, given.period, xp.asarray(given.value)[()])
    pending = starts.pending & usable
    return starts._replace(pending=pending, place=xp.where(pending[:, None], starts.place, xp.nan))
