"""Where, in the plane of two parameters, does a fold, a Hopf point or an invasion lie?"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxmeta.analysis.continuation import results, tables
from jaxmeta.analysis.continuation.branch import Bifurcations
from jaxmeta.analysis.continuation.loci import NO_FREQUENCY, Borders, LocusCurve
from jaxmeta.analysis.continuation.tables import Tables, check_within
from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Kind, Status
from jaxmeta.analysis.shared.result import STATE
from jaxmeta.analysis.steady.admission import Credentials, admission, check_range
from jaxmeta.analysis.threshold import Threshold, threshold
from jaxmeta.analysis.track import check_names
from jaxmeta.models.base.model import Model, state_axes
from jaxmeta.models.base.selection import Selector, require_current_value, with_value
from jaxmeta.numerics import checks
from jaxmeta.numerics.backend import NO, Count, Flag, Scalar, Vector, stop_gradient, xp
from jaxmeta.numerics.continuation.diagram import Row, Settings, SpecialPoint, trace
from jaxmeta.numerics.continuation.interval import Interval
from jaxmeta.numerics.derivatives import DefiningEquations, implicit, with_derivatives
from jaxmeta.numerics.isolation import nan_unless, without_derivative
from jaxmeta.numerics.method import as_jax, method
from jaxmeta.numerics.tolerances import equilibria
from jaxmeta.system.building import dense_system
from jaxmeta.system.field import Calibration
from jaxmeta.system.sizes import natural_sizes
from jaxmeta.system.system import System

Pair = tuple[Scalar, Scalar]


class Degeneracies(results.SpecialPoints):
    """Points at (`value`, `along`), with the equilibrium `y` and the `frequency` at each.

    The kinds are "bogdanov_takens", "cusp", "generalised_hopf", "fold_hopf", and "branch" where a
    species is lost. A map has "cusp", "branch", "generalised_period_doubling", "generalised_torus",
    "fold_period_doubling", "fold_torus", and a strong "resonance", whose `frequency` says which.
    """

    along: Float[Array, "*special"]
    y: Float[Array, "*special_and_state"]
    frequency: Float[Array, "*special"]

    _dims: ClassVar = {"y": (STATE,)}


class Locus(results.Curves):
    """The special point of this `kind` at each pair (`value`, `along`) of the two parameters.

    Its fields are those on a branch. The `eigenvalues` show whether other modes are unstable.
    """

    kind: Kind
    along: Float[Array, " point"]
    y: Float[Array, "point *state"]
    frequency: Float[Array, " point"]
    lyapunov_coefficient: Float[Array, " point"]
    eigenvalues: Complex[Array, "point mode"]

    _dims: ClassVar = results.POINT_DIMS | {
        **dict.fromkeys(("along", "frequency", "lyapunov_coefficient"), ("point",)),
        "y": ("point", STATE),
        "eigenvalues": ("point", "mode"),
    }


def locus(
    model: Model,
    parameter: Selector,
    bounds: Any,
    along: Selector,
    along_bounds: Any,
    y0: Any = None,
    *,
    start: Bifurcations | Threshold | None = None,
    value: Any = None,
    steps: int = 50,
    max_points: int = 2000,
) -> Locus:
    """Follow a fold, a branch point or the onset of oscillations as a second parameter varies too.

    `start` is a special point of `branch(model, parameter, ...)`; by default the `threshold`. It
    must be that at the `value` of `along`, which by default is the model's own. Unlike `track`,
    the curve goes round its turning points, and on where the point is no longer the first.

    >>> model = jm.models.PredatorPrey(jm.Landscape.complete(2))
    >>> curve = jm.locus(model, "E", (0, 30), ("d_N", "d_P"), (1, 10))
    >>> print(f"E = {curve.value[-1]:.4f} at d = {curve.along[-1]:g}")
    E = 16.7442 at d = 10
    """
    y0 = inputs.check_start(model, y0)
    inputs.warn_of_single_precision()
    parameter, bounds = check_range(parameter, bounds)
    along, along_bounds = check_range(along, along_bounds, "along_bounds")
    credentials = Credentials.of(model, (parameter, bounds), (along, along_bounds))
    names = check_names(parameter, along)
    settings = tables.check_settings(steps, 0, max_points)
    value = require_current_value(model, along, "value") if value is None else value
    value = check_within(f"The value of {names[1]}", value, along_bounds)
    if start is None:
        start = threshold(stop_gradient(with_value(model, along, value)), parameter, bounds, y0)
    if not isinstance(start, Bifurcations | Threshold) or start.value.ndim:
        raise TypeError(
            "start must be a threshold or one special point of a branch, such as "
            f'branch.special_points.first("fold"), but got {type(start).__name__}.'
        )
    if not (checks.is_traced(start.ok) or start.ok):
        raise ValueError(f"There is no point to start from. {start.status}")
    inputs.state_size(model, start)
    values = check_within("The start", start.value, bounds), value
    first = stop_gradient(_Start(start.y, values, start.frequency, start.kind))

    system = dense_system(model, [parameter, along], y0)
    found = _search(stop_gradient(system), credentials, bounds, along_bounds, first, *settings)
    tables.require_same_totals(found.other_totals)
    table, kind, numbers = as_jax((found.tables, first.kind, found.numbers))
    answer = found.tables, found.curve, found.calibration.lean()
    ordinary, special = with_derivatives(numbers, _described, system, answer, True)

    point, coefficient, eigenvalues = ordinary
    more = {"kind": kind, "lyapunov_coefficient": coefficient, "eigenvalues": eigenvalues}
    forms = Locus, Degeneracies
    fields = point._asdict() | more
    return results.assembled(forms, table, fields, special._asdict(), names, state_axes(model))


class _Start(NamedTuple):
    y: Float[Array, "*state"]
    values: Pair
    frequency: Scalar
    kind: Kind


class _Point(NamedTuple):
    value: Scalar
    along: Scalar
    y: Float[Array, "*state"]
    frequency: Scalar


_Ordinary = tuple[_Point, Scalar, Complex[Array, " mode"]]


class _Found(NamedTuple):
    """The `curve` has no system, which is put back when derivatives are attached."""

    tables: Tables
    curve: LocusCurve
    calibration: Calibration
    numbers: tuple[_Ordinary, _Point]
    other_totals: Flag


@method("locus")
def _search(
    system: System,
    credentials: Credentials,
    bounds: Pair,
    along_bounds: Pair,
    start: _Start,
    settings: Settings,
    points: int,
) -> _Found:
    interval = Interval.of(*(xp.stack(ends) for ends in zip(bounds, along_bounds, strict=True)))
    y = start.y.ravel()
    p, q = start.values
    admitted = admission(system.holding(q), credentials, xp.stack(bounds))

    near_p, near_q = interval.ordinary(xp.stack(start.values))
    near = system.holding(near_q)
    calibration = near.calibrated(near_p, natural_sizes(near, y, near_p)).calibration
    assert calibration is not None
    system = system.with_calibration(calibration.lean())
    here = system.holding(q).recounted(p)
    rare = abs(y) <= equilibria.unfelt() * system.sizes
    absent = here.absent(y, p, rare & start.kind.matches("branch"))
    # Time is measured by the frequency, or else by the slowest mode beside the critical one.
    rates = xp.sort(abs(here.spectrum(y, p)[0]))
    pace = xp.where(start.frequency > 0, start.frequency, rates[1] if len(y) > 1 else system.rate)
    pace = xp.maximum(pace, equilibria.SLOWEST_PACE * system.rate)
    pace = system.rate if system.discrete else pace
    curve = LocusCurve(system, interval, start.kind, pace, absent)

    usable = admitted.matches("ok") & ~start.kind.matches("none")
    usable &= interval.contains(xp.stack(start.values)) & (interval.first != interval.last).all()
    other_totals = usable & ~here.keeps_totals(y, p)
    admitted = Status.first((other_totals, "invalid"), otherwise=admitted)
    usable &= ~other_totals
    x = xp.where(curve.paired, abs(system.region.edge(start.frequency) / pace) ** 2, 0)
    z = xp.concatenate([y, xp.stack([x, p, q])])
    table = Tables.of(trace(curve, curve.start(z, usable), settings, points), admitted, "unbounded")
    bare = dataclasses.replace(curve, system=None)
    numbers = _described(system, (table, bare, calibration.lean()))
    return _Found(table, bare, calibration, numbers, other_totals)


def _described(
    system: System, answer: tuple[Tables, LocusCurve, Calibration]
) -> tuple[_Ordinary, _Point]:
    table, bare, calibration = answer
    curve = dataclasses.replace(bare, system=system.with_calibration(calibration))
    return (
        tables.described(_ordinary, curve, table.rows, table.status),
        tables.described(_special, curve, table.specials, table.special_status),
    )


def _point(curve: LocusCurve, z: Vector) -> _Point:
    return _Point(z[-2], z[-1], curve.system.shaped(z[:-3]), curve.pace * curve.frequency(z))


def _ordinary(curve: LocusCurve, row: Row) -> _Ordinary:
    fixed = stop_gradient(curve)
    z = implicit((curve, row.context), row.z, fixed.scale(row.z), _at_fixed_along)
    here = fixed.system_at(row.z)
    eigenvalues = here.stability(row.z[:-3], row.z[-2])[0]
    coefficient = fixed.tests(here, row.z, row.context).lyapunov_coefficient
    coefficient = nan_unless(coefficient, fixed.oscillates(row.z), ())
    return _point(curve, z), *without_derivative((coefficient, eigenvalues), NO, curve.system)


def _special(curve: LocusCurve, special: SpecialPoint) -> _Point:
    scale = stop_gradient(curve).scale(special.z)
    z = implicit((curve, special.context, special.detail), special.z, scale, _degenerate)
    # Where a species is lost two curves cross, and the equations do not define the point.
    return without_derivative(_point(curve, z), special.detail <= NO_FREQUENCY, curve.system)


def _at_fixed_along(root: Vector, _: object) -> DefiningEquations:
    def residual(z: Vector, given: tuple[LocusCurve, Borders]) -> Vector:
        curve, borders = given
        return jnp.append(curve.residual(z, borders), z[-1] - root[-1])

    return DefiningEquations(residual)


def _degenerate(root: Vector, _: object) -> DefiningEquations:
    def residual(z: Vector, given: tuple[LocusCurve, Borders, Count]) -> Vector:
        curve, borders, which = given
        tests = jnp.append(curve.tests(curve.system_at(z), z, borders).values, curve.squared(z))
        return jnp.append(curve.residual(z, borders), tests[jnp.minimum(which, NO_FREQUENCY)])

    return DefiningEquations(residual)
