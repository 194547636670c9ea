"""How do the equilibria change over a whole range of a parameter?"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxmeta.analysis.continuation import results, tables
from jaxmeta.analysis.continuation.equilibria import EquilibriumDiagram
from jaxmeta.analysis.continuation.normal_form import lyapunov_coefficient
from jaxmeta.analysis.continuation.tables import Tables
from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Kind, Status, oscillates
from jaxmeta.analysis.shared.result import STATE
from jaxmeta.analysis.steady.admission import Credentials, admission, check_range
from jaxmeta.analysis.steady.defining import (
    CriticalPoint,
    differentiable_equilibrium,
    differentiable_point,
)
from jaxmeta.analysis.steady.search import find_equilibrium
from jaxmeta.models.base.model import Model, state_axes
from jaxmeta.models.base.selection import Selector, current_value, label
from jaxmeta.numerics import spectrum
from jaxmeta.numerics.backend import (
    NO,
    Count,
    Flag,
    Scalar,
    Vector,
    at_once,
    constant,
    in_turn,
    on_numpy,
    stop_gradient,
    when,
    xp,
)
from jaxmeta.numerics.continuation.diagram import BranchStart, Row, Settings, SpecialPoint, trace
from jaxmeta.numerics.continuation.interval import Interval
from jaxmeta.numerics.derivatives import with_derivatives
from jaxmeta.numerics.isolation import nan_unless, stop_gradient_unless, without_derivative
from jaxmeta.numerics.method import as_jax, method
from jaxmeta.numerics.tolerances import continuation, equilibria
from jaxmeta.system.building import dense_system
from jaxmeta.system.field import Calibration
from jaxmeta.system.sizes import natural_sizes
from jaxmeta.system.system import System


class Bifurcations(results.SpecialPoints):
    """Points of the kinds "fold", "hopf" and "branch", with the equilibrium `y` at each.

    `multiplicity` counts the eigenvalues, or pairs of them, that cross together. At a Hopf point
    where one pair does, a negative `lyapunov_coefficient` means that cycles start gently, and a
    positive one that they start with a jump. Elsewhere it is NaN, and `frequency` is 0.

    In place of "hopf" a map has "period_doubling" and "torus", and the same holds for those.
    """

    y: Float[Array, "*special_and_state"]
    frequency: Float[Array, "*special"]
    lyapunov_coefficient: Float[Array, "*special"]
    multiplicity: Int[Array, "*special"]

    _dims: ClassVar = {"y": (STATE,)}

    @property
    def period(self) -> Float[Array, "*special"]:
        """That of the oscillations which are born there, or else NaN."""
        cycles = oscillates(self.kind)
        return jnp.where(cycles, 2 * jnp.pi / jnp.where(cycles, self.frequency, 1), jnp.nan)


class Branch(results.Curves):
    """The fields of an `Equilibrium` at each `value` of the parameter, and `special_points`."""

    y: Float[Array, "point *state"]
    eigenvalues: Complex[Array, "point mode"]
    stable: Bool[Array, " point"]

    _dims: ClassVar = results.POINT_DIMS | {
        "y": ("point", STATE),
        "eigenvalues": ("point", "mode"),
        "stable": ("point",),
    }


def branch(
    model: Model,
    parameter: Selector,
    bounds: Any,
    y0: Any = None,
    *,
    start: Any = None,
    steps: int = 50,
    switches: int = 8,
    max_points: int = 4000,
) -> Branch:
    """Follow `equilibrium(model, y0)` between the bounds, and every branch that it meets.

    It begins at the value `start`. By default it begins at the first bound, and also at the model's
    own value if no branch has passed through the equilibrium there. The range takes at least
    `steps` steps. Branches more than `switches` branch points away from the first are not followed.

    >>> model = jm.models.PredatorPrey(jm.Landscape.complete(1))
    >>> print(jm.branch(model, "K0", (1, 30)).special_points)
    branch at 2.222222, hopf at 24.44444
    """
    y0 = inputs.check_start(model, y0)
    inputs.warn_of_single_precision()
    parameter, bounds = check_range(parameter, bounds)
    credentials = Credentials.of(model, (parameter, bounds))
    settings = tables.check_settings(steps, switches, max_points)
    if start is None:
        own = stop_gradient(current_value(model, parameter))
        values = bounds[0], constant(np.nan) if own is None else own
    else:
        values = tables.check_within("start", start, bounds), None

    system = dense_system(model, [parameter], y0)
    found = _search(stop_gradient(system), credentials, bounds, values, y0 is not None, *settings)
    table, stable, numbers = as_jax((found.tables, found.stable, found.numbers))
    answer = found.tables, found.calibration.lean()
    ordinary, special = with_derivatives(numbers, _defined, system, answer, True)

    return results.assembled(
        (Branch, Bifurcations),
        table,
        ordinary._asdict() | {"stable": stable},
        special._asdict() | {"multiplicity": table.specials.detail.multiplicity},
        (label(parameter, "parameter"),),
        state_axes(model),
    )


class _Ordinary(NamedTuple):
    value: Scalar
    y: Float[Array, "*state"]
    eigenvalues: Complex[Array, " mode"]


class _Special(NamedTuple):
    value: Scalar
    y: Float[Array, "*state"]
    frequency: Scalar
    lyapunov_coefficient: Scalar


class _Found(NamedTuple):
    tables: Tables
    calibration: Calibration
    stable: Bool[Array, " point"]
    numbers: tuple[_Ordinary, _Special]


@method("branch")
def _search(
    system: System,
    credentials: Credentials,
    bounds: tuple[Scalar, Scalar],
    values: tuple[Scalar, Scalar | None],
    given: bool,
    settings: Settings,
    points: int,
) -> _Found:
    """`values` are where to begin, and the model's own value unless the user has chosen."""
    interval = Interval.of(*bounds)
    admitted = admission(system, credentials, xp.stack(bounds))
    allowed = admitted.matches("ok") & (interval.first != interval.last)
    candidates = [values[0]]
    if values[1] is not None:
        candidates += [values[1], interval.at(continuation.ORDINARY_OFFSET)]

    def equilibrium_at(p: Scalar) -> tuple[Vector, Flag, Count]:
        here = system.calibrated(p)
        y = xp.where(allowed & interval.contains(p), here.origin(p), xp.nan)
        reach = equilibria.NEAR_GIVEN_START if given else equilibria.AT_START
        rest = find_equilibrium(here, p, y, reach, given)
        return xp.append(rest.y, p), rest.ok, here.conserved

    zs, found, conserved = in_turn(equilibrium_at, xp.stack(candidates).astype(bounds[0].dtype))
    z = zs[xp.argmax(found)]
    ordinary = [z[-1], interval.ordinary(z[-1]), interval.ordinary(z[-1], equilibria.ELSEWHERE)]
    sizes = natural_sizes(system, z[:-1], ordinary[1])
    system = system.calibrated_along(xp.stack(ordinary), sizes, rate_at=1)[1]
    curve = EquilibriumDiagram(system, interval, sizes, z)

    # Totals that are conserved only at a start, as where nothing moves, are no bifurcation.
    starts = _starts(curve, zs, conserved <= system.conserved, found)
    status = Status.first(
        (~admitted.matches("ok"), admitted),
        (~allowed, "invalid"),
        (found.any(), "ok"),
        otherwise="no_equilibrium",
    )
    table = Tables.of(trace(curve, starts, settings, points), status, "unbounded")
    assert system.calibration is not None
    numbers, stable = _described(system, (table, system.calibration))
    # Equilibria that exist on a bound alone say nothing of the range.
    places = interval.place(table.rows.z[:, -1])
    gaps = xp.minimum(*(abs(places - interval.place(x)) for x in bounds))
    covers = (table.status.matches("ok") & (gaps > continuation.near_limit())).any()
    table, numbers = table.vetted(numbers, (covers, covers), "no_equilibrium")
    return _Found(table, system.calibration, stable & covers, numbers)


def _starts(
    curve: EquilibriumDiagram, zs: Float[Array, "start n+1"], through: Array, found: Array
) -> BranchStart:
    """Both ways from each equilibrium. All but the first that was found are held in reserve.

    The third lies just inside the first bound, and is for when nothing regular is on the bound.
    """
    starts, singular = at_once(lambda x: curve.start(*x), (zs, through, found))
    numbers = np.arange(len(zs))
    needed = (numbers < 2) | singular[0] | ~found[0]
    starts = starts._replace(pending=found & needed, reserve=numbers > xp.argmax(found))
    starts = starts._replace(place=xp.where(starts.pending[:, None], starts.place, xp.nan))
    return tables.in_one_list(at_once(BranchStart.both_ways, starts))


def _described(
    system: System, answer: tuple[Tables, Calibration]
) -> tuple[tuple[_Ordinary, _Special], Bool[Array, " point"]]:
    table, calibration = answer
    system = system.with_calibration(calibration)
    ordinary, stable = tables.described(_ordinary, system, table.rows, table.status)
    special = tables.described(_special, system, table.specials, table.special_status)
    return (ordinary, special), stable


def _defined(system: System, answer: tuple[Tables, Calibration]) -> tuple[_Ordinary, _Special]:
    return _described(system, answer)[0]


def _ordinary(system: System, row: Row) -> tuple[_Ordinary, Flag]:
    p = row.z[-1]
    fixed = stop_gradient(system).at(p)
    system = system.with_calibration(fixed.calibration)
    y = differentiable_equilibrium(system, row.z[:-1], p)
    eigenvalues, stable = fixed.stability(row.z[:-1], p)
    return _Ordinary(p, system.shaped(y), without_derivative(eigenvalues, NO, system)), stable


def _special(system: System, special: SpecialPoint) -> _Special:
    point, multiplicity = special.detail
    system = system.with_calibration(stop_gradient(system).at(point.z[-1]).calibration)
    y, p, frequency = differentiable_point(system, point)
    simple = oscillates(Kind(special.kind)) & (multiplicity == 1)

    def coefficient() -> Scalar:
        return _hopf_coefficient(*stop_gradient_unless((system, y, p, frequency), simple), point)

    value = nan_unless(when(simple, coefficient, xp.zeros(())), simple, system)
    return _Special(p, system.shaped(y), frequency, value)


def _hopf_coefficient(
    system: System, y: Vector, p: Scalar, frequency: Scalar, point: CriticalPoint
) -> Scalar:
    """The first Lyapunov coefficient, for an eigenvector of length 1 in the model's own units."""
    left = point.left
    right = point.right
    if not on_numpy():
        system = system.differentiable(p)
        left, right = spectrum.following_eigenvectors((left, right), point.matrix(system, y, p))
    J = system.in_units(system.linearise(y, p).by_state)
    size = (system.sizes**2 * (right.real**2 + right.imag**2)).sum()
    return lyapunov_coefficient(system, y, p, J, frequency, left, right) / size
