"""How do the equilibria change over a whole range of a parameter?"""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxmeta.analysis.continuation import results
from jaxmeta.analysis.continuation.equilibria import Equilibria
from jaxmeta.analysis.continuation.normal_form import lyapunov_coefficient
from jaxmeta.analysis.continuation.units import Range, gauge_at
from jaxmeta.analysis.equilibrium import stability
from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Kind, Status
from jaxmeta.analysis.shared.result import STATE
from jaxmeta.analysis.steady import critical
from jaxmeta.analysis.steady.family import Family, Gauge, Pinned, Scalar
from jaxmeta.analysis.steady.search import search
from jaxmeta.analysis.threshold import check_range, range_admission
from jaxmeta.models.base.model import Model, state_axes
from jaxmeta.models.base.selection import Selector, current_value, label
from jaxmeta.numerics import checks, linear, spectrum
from jaxmeta.numerics.continuation.atlas import Atlas, Row, Settings, Special, trace
from jaxmeta.numerics.isolation import nan_unless, stop_gradient_unless, without_derivative
from jaxmeta.numerics.newton import Vector, implicit
from jaxmeta.numerics.patterns import irregular


class Bifurcations(results.SpecialPoints):
    """Points of the kinds "fold", "hopf" and "branch", with the equilibrium `y` at each.

    `multiplicity` counts the eigenvalues, or pairs of them, that cross together. At a Hopf point
    where one pair does, a negative `lyapunov_coefficient` means that cycles start gently, and a
    positive one that they start with a jump. Elsewhere it is NaN, and `frequency` is 0.
    """

    y: Float[Array, "*special_and_state"]
    frequency: Float[Array, "*special"]
    lyapunov_coefficient: Float[Array, "*special"]
    multiplicity: Int[Array, "*special"]

    _dims: ClassVar = {"y": (STATE,)}

    @property
    def period(self) -> Float[Array, "*special"]:
        """That of the cycles born at a Hopf point, or else NaN."""
        hopf = self.kind.matches("hopf")
        return jnp.where(hopf, 2 * jnp.pi / jnp.where(hopf, self.frequency, 1), jnp.nan)


class Branch(results.Curves):
    """The fields of an `Equilibrium` at each `value` of the parameter, and `special_points`."""

    y: Float[Array, "point *state"]
    eigenvalues: Complex[Array, "point mode"]
    stable: Bool[Array, " point"]

    _dims: ClassVar = results.Curves._dims | {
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

    It begins at the value `start`: by default the first bound or, if there is no equilibrium
    there, the model's own value. The range takes at least `steps` steps. Branches more than
    `switches` branch points away from the first are not followed.

    >>> model = jm.models.PredatorPrey(jm.Landscape.complete(1))
    >>> print(jm.branch(model, "K0", (1, 30)).special_points)
    branch at 2.222222, hopf at 24.44444
    """
    y0 = inputs.check_start(model, y0)
    inputs.warn_of_single_precision()
    parameter, bounds = check_range(model, parameter, bounds)
    if start is None:
        own = current_value(model, parameter)
        starts = jnp.stack([bounds[0], bounds[0] if own is None else own])
    else:
        starts = jnp.full(2, check_within("start", start, bounds))
    settings = results.check_settings(steps, switches, max_points)
    found = _traced(*results.frozen((model, parameter, bounds, y0, starts)), *settings)
    return _result(model, parameter, bounds, y0, *found)._trimmed()


def check_within(name: str, value: Any, bounds: Array) -> Scalar:
    """`value` as a number, which must lie between the bounds."""
    value = checks.as_scalar(name, value)
    if not checks.is_traced((value, bounds)):
        (first, last), given = np.asarray(bounds), float(value)
        if not min(first, last) <= given <= max(first, last):
            raise ValueError(
                f"{name} must lie between the bounds {first:g} and {last:g}, but is {given:g}."
            )
    return value


@eqx.filter_jit
def _traced(
    model: Model,
    parameter: Selector,
    bounds: Array,
    y0: Array | None,
    starts: Array,
    settings: Settings,
    points: int,
) -> tuple[Atlas, Gauge, Status]:
    family = jax.lax.stop_gradient(Family.of(model, parameter, y0))
    span, admitted = Range(*bounds), range_admission(model, parameter, bounds, y0)

    def attempt(carry: tuple) -> tuple:
        p = starts[carry[0]]
        gauge = Gauge.of(family, p)
        allowed = admitted.matches("ok") & span.contains(p)
        found = search(Pinned.of(family, gauge, p), family.origin(p), y0 is not None, allowed)
        return carry[0] + 1, jnp.append(found.y, p), found.ok, gauge.conserved

    nothing = 0, jnp.append(family.origin(starts[0]), 0), jnp.array(False), jnp.int32(0)
    _, z, found, conserved = jax.lax.while_loop(lambda c: (c[0] < 2) & ~c[2], attempt, nothing)
    problem = Equilibria(family, gauge_at(family, z[:-1], span.ordinary(z[-1])), span)
    # Totals that are conserved only at the start, as where nothing moves, are no bifurcation.
    seeds = problem.start(z, conserved <= problem.gauge.conserved, found).both_ways()
    status = Status.first((admitted != "ok", admitted), (found, "ok"), otherwise="no_equilibrium")
    return trace(problem, seeds, settings, points), problem.gauge, status


@eqx.filter_jit
def _result(
    model: Model,
    parameter: Selector,
    bounds: Array,
    y0: Array | None,
    atlas: Atlas,
    gauge: Gauge,
    admitted: Status,
) -> Branch:
    problem = Equilibria(
        Family.of(model, parameter, y0), gauge, Range(*jax.lax.stop_gradient(bounds))
    )
    status, special_status = results.statuses(atlas, admitted, "unbounded")
    rows, specials, axes = atlas.rows.entries, atlas.specials.entries, state_axes(model)
    value, y, frequency, coefficient = results.described(
        _special, problem, specials, special_status
    )
    special_points = Bifurcations(
        *(value, Kind(specials.kind), specials.row, y, frequency, coefficient),
        specials.detail.multiplicity,
        status=special_status,
        axes=axes,
    )
    value, y, eigenvalues, stable = results.described(_ordinary, problem, rows, status)
    return Branch(
        *(value, rows.curve, atlas.closed, special_points, y, eigenvalues, stable),
        names=(label(parameter, "parameter"),),
        status=status,
        axes=axes,
    )


def _ordinary(problem: Equilibria, row: Row) -> tuple[Array, ...]:
    fixed, p = jax.lax.stop_gradient(problem), row.z[-1]
    y = implicit((problem, p), row.z[:-1], fixed.scale(row.z)[:-1], build=_steady)
    values, stable = stability(Pinned.of(fixed.family, fixed.gauge, p), row.z[:-1])
    values = without_derivative(values, jnp.array(False), problem.family)
    return p, problem.family.shaped(y), values, stable


def _steady(*_: Any) -> Callable[[Vector, tuple[Equilibria, Scalar]], Vector]:
    return lambda y, at: Pinned.of(at[0].family, at[0].gauge, at[1]).at(y, at[1])


def _special(problem: Equilibria, special: Special) -> tuple[Array, ...]:
    family, gauge, kind, z = problem.family, problem.gauge, Kind(special.kind), special.z
    eigenvalue, multiplicity, turns = special.detail
    # At a pitchfork met from its side, the branch that passes through is the other one.
    tangent = jnp.where(turns, jnp.zeros_like(z).at[-1].set(1), special.tangent)
    crossing = jnp.where(kind.matches("branch"), multiplicity + special.context, 0)
    nobody, scale = jnp.zeros(len(z) - 1, bool), jax.lax.stop_gradient(problem.scale(z))
    point = critical.Critical(z, tangent, eigenvalue, kind, nobody, crossing, scale)
    y, p, frequency = critical.differentiable(family, gauge, point)

    def coefficient() -> Scalar:
        guarded, at, omega = stop_gradient_unless((family, (y, p), frequency), simple)
        return hopf_coefficient(Pinned.of(guarded, gauge, at[1]), at[0], omega)

    simple = kind.matches("hopf") & (multiplicity == 1)
    value = nan_unless(linear.when(simple, coefficient, jnp.zeros((), float)), simple, family)
    return p, family.shaped(y), jnp.where(kind.matches("hopf"), frequency, 0), value


def hopf_coefficient(pinned: Pinned, y: Vector, frequency: Scalar) -> Scalar:
    """The first Lyapunov coefficient, for an eigenvector of length 1 in the model's own units."""
    units = pinned.gauge.scale

    def field(x: Vector) -> Vector:
        return pinned.at(units * x, pinned.near) / units

    J, guess = jax.jacfwd(field)(y / units), irregular(len(y)).astype(y.dtype)
    left, right = spectrum.eigenvectors(J, 1j * jax.lax.stop_gradient(frequency), guess)
    size = ((units * right).real ** 2 + (units * right).imag ** 2).sum()
    return lyapunov_coefficient(field, y / units, frequency, left, right) / size
