"""How do the cycles change over a whole range of a parameter?"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxmeta.analysis.continuation import orbits
from jaxmeta.analysis.continuation.branch import Bifurcations, Branch, branch
from jaxmeta.analysis.continuation.orbits import Orbits
from jaxmeta.analysis.continuation.tables import check_within
from jaxmeta.analysis.long_run.measures import Attractor
from jaxmeta.analysis.old_steady import results
from jaxmeta.analysis.old_steady.equilibrium import check_range, range_admission
from jaxmeta.analysis.old_steady.family import Family, Gauge, Scalar
from jaxmeta.analysis.old_steady.units import Range, gauge_at
from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Kind, Status
from jaxmeta.analysis.shared.result import STATE
from jaxmeta.analysis.threshold import Threshold
from jaxmeta.models.base.model import Model, state_axes
from jaxmeta.models.base.selection import Selector, label, require_current_value
from jaxmeta.numerics import checks, segments, spectrum
from jaxmeta.numerics.isolation import without_derivative
from jaxmeta.numerics.newton import Vector, implicit
from jaxmeta.numerics.old_continuation.atlas import Atlas, Row, Settings, Special, trace
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.segments import SEGMENTS, Mesh

_MOST_HOPF_POINTS = 32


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

    `y` is a state on it. The Floquet `multipliers` leave out the trivial 1, and fall by modulus.
    """

    period: Float[Array, " point"]
    minimum: Float[Array, "point *state"]
    maximum: Float[Array, "point *state"]
    y: Float[Array, "point *state"]
    multipliers: Complex[Array, "point multiplier"]
    stable: Bool[Array, " point"]

    _dims: ClassVar = results.Curves._dims | {
        **dict.fromkeys(("minimum", "maximum", "y"), ("point", STATE)),
        **dict.fromkeys(("period", "stable"), ("point",)),
        "multipliers": ("point", "multiplier"),
    }


class Diagram(NamedTuple):
    equilibria: Branch
    cycles: Cycles


def diagram(model: Model, parameter: Selector, bounds: Any, y0: Any = None) -> Diagram:
    """The whole bifurcation diagram: `branch`, and the `cycles` from all of its Hopf points."""
    equilibria = branch(model, parameter, bounds, y0)
    return Diagram(equilibria, cycles(model, parameter, bounds, y0, start=equilibria))


class _Starts(NamedTuple):
    """Hopf points, each as its state, or else one cycle as its states at even times."""

    ys: Float[Array, "start n"]
    values: Float[Array, " start"]
    periods: Float[Array, " start"]
    usable: Bool[Array, " start"]
    hopf: bool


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
    attractor must be that at the parameter's `value`, which by default is the model's own. A cycle
    is resolved in `mesh` time steps. A curve ends at `max_period`, by default 100 times the first.

    >>> model = jm.models.PredatorPrey(jm.Landscape.complete(2))
    >>> onset = jm.threshold(model, "E", (0, 30))
    >>> print(jm.cycles(model, "E", (0, 21.7), start=onset).period[jnp.array([0, -1])].round(6))
    [2.193155 2.468417]
    """
    y0 = inputs.check_start(model, y0)
    inputs.warn_of_single_precision()
    parameter, bounds = check_range(model, parameter, bounds)
    if checks.as_count("mesh", mesh) % SEGMENTS:
        raise ValueError(f"mesh must be a multiple of {SEGMENTS}, but got {mesh}.")
    settings = results.check_settings(steps, switches, max_points)
    start = branch(model, parameter, bounds, y0) if start is None else start
    starts = _starts(model, parameter, bounds, results.frozen(start), value)
    if max_period is None:
        max_period = 100 * jnp.where(starts.usable, starts.periods, 0).max()
    else:
        max_period = checks.as_scalar("max_period", max_period, checks.POSITIVE)
    arguments = model, parameter, bounds, y0, max_period, mesh // SEGMENTS
    found = _traced(*results.frozen((arguments, starts)), *settings)
    return _result(arguments, *found)._trimmed()


def _starts(model: Model, parameter: Selector, bounds: Array, start: Any, value: Any) -> _Starts:
    points = start.special_points if isinstance(start, Branch) else start
    if not isinstance(points, Bifurcations | Threshold | Attractor):
        raise TypeError(
            "start must be a result of branch, threshold or attractor, or special points of a "
            f"branch, but got {type(start).__name__}."
        )
    wanted = "cycle" if isinstance(points, Attractor) else "hopf"
    usable, size = points.ok & points.kind.matches(wanted), inputs.state_size(model, points)
    if not (usable.ndim or checks.is_traced(usable) or usable):
        raise ValueError(
            f"start must be a {wanted}, but its kind is {points.kind}. {points.status}"
        )
    if isinstance(points, Attractor):
        value = require_current_value(model, parameter, "value") if value is None else value
        value = check_within("The parameter's value", value, bounds)
        return _Starts(
            points.ys.reshape(-1, size), value[None], points.period[None], usable[None], False
        )
    if not usable.ndim:
        check_within("The Hopf point", points.value, bounds)
    # A fixed number of places, so that the number of Hopf points does not change what is compiled.
    columns = (
        points.y.reshape(-1, size),
        points.value.ravel(),
        points.frequency.ravel(),
        usable.ravel(),
    )
    order = jnp.argsort(~usable.ravel(), stable=True)[:_MOST_HOPF_POINTS]
    ys, values, frequencies, usable = (
        jnp.zeros((_MOST_HOPF_POINTS, *x.shape[1:]), x.dtype).at[: len(order)].set(x[order])
        for x in columns
    )
    return _Starts(ys, values, 2 * jnp.pi / frequencies, usable, True)


def _problem(arguments: tuple, gauge: Callable[[Family, Range], Gauge]) -> Orbits:
    model, parameter, bounds, y0, max_period, steps = arguments
    family, span = Family.of(model, parameter, y0), Range(*jax.lax.stop_gradient(bounds))
    return Orbits(family, gauge(family, span), span, jax.lax.stop_gradient(max_period), steps)


@eqx.filter_jit
def _traced(
    arguments: tuple, starts: _Starts, settings: Settings, points: int
) -> tuple[Atlas, Gauge, Status]:
    ys, values, periods, usable, hopf = starts
    sizes = ys[0] if hopf else jnp.abs(ys).max(axis=0)
    problem = _problem(
        arguments, lambda family, span: gauge_at(family, sizes, span.ordinary(values[0]))
    )
    problem, admitted = jax.lax.stop_gradient(problem), range_admission(*arguments[:4])
    usable &= admitted.matches("ok") & jax.vmap(problem.range.contains)(values)
    if hopf:
        seeds = jax.lax.map(
            lambda x: problem.from_hopf(*x), (ys, values, 2 * jnp.pi / periods, usable)
        )
    else:
        seeds = problem.from_samples(ys, periods[0], values[0], usable[0])
    seeds = seeds._replace(place=jnp.where(seeds.pending[:, None], seeds.place, jnp.nan))
    return trace(problem, seeds, settings, points), problem.gauge, admitted


@eqx.filter_jit
def _result(arguments: tuple, atlas: Atlas, gauge: Gauge, admitted: Status) -> Cycles:
    problem, axes = _problem(arguments, lambda *_: gauge), state_axes(arguments[0])
    status, special_status = results.statuses(atlas, admitted, "infinite_period")
    rows, specials = atlas.rows.entries, atlas.specials.entries
    value, *measures = results.described(_special, problem, specials, special_status)
    special_points = CycleBifurcations(
        value, Kind(specials.kind), specials.row, *measures, status=special_status, axes=axes
    )
    value, *measures = results.described(_ordinary, problem, rows, status)
    return Cycles(
        *(value, rows.curve, atlas.closed, special_points, *measures),
        names=(label(arguments[1], "parameter"),),
        status=status,
        axes=axes,
    )


def _extremes(problem: Orbits, z: Vector, mesh: Mesh) -> Float[Array, "2 *state"]:
    """The least and the greatest of each state, from the steps' dense output."""
    steps = jax.vmap(problem.crossing(problem.pinned(z[-1])))(orbits.inputs(z), mesh)[1]
    at = jax.vmap(jax.vmap(lambda step, fraction: step.at(fraction), (0, None)), (0, None))
    ys = jax.vmap(at, (None, 0))(steps, jnp.arange(32) / 32).reshape(-1, steps.end.shape[-1])
    return problem.family.shaped(jnp.stack([ys.min(axis=0), ys.max(axis=0)]))


def _ordinary(problem: Orbits, row: Row) -> tuple[Array, ...]:
    fixed, no = jax.lax.stop_gradient(problem), jnp.array(False)
    z = implicit((problem, row.context), row.z, fixed.scale(row.z), build=_at_fixed_value)
    loop, y = fixed.loop(row.z, row.context), orbits.nodes(row.z)
    # A curve's end at a Hopf point is no cycle: it has no multipliers, and no fixed value.
    swings = (y != y[0]).any()
    multipliers = without_derivative(
        jnp.where(swings, loop.multipliers, jnp.nan), no, problem.family
    )
    measures = z[-2], *_extremes(problem, z, row.context), problem.family.shaped(orbits.nodes(z)[0])
    stable = jnp.abs(multipliers[0]) <= 1 + loop.rounding
    return row.z[-1], *without_derivative(measures, swings, problem.family), multipliers, stable


def _special(problem: Orbits, special: Special) -> tuple[Array, ...]:
    scale = jax.lax.stop_gradient(problem.scale(special.z))
    z = implicit(
        (problem, special.context, special.detail), special.z, scale, build=_on_unit_circle
    )
    multiplier = without_derivative(special.detail, jnp.array(False), problem.family)
    return z[-1], z[-2], *_extremes(problem, z, special.context), multiplier


def _at_fixed_value(root: Vector, _: Any) -> Callable[[Vector, tuple[Orbits, Mesh]], Vector]:
    def equations(z: Vector, parameters: tuple[Orbits, Mesh]) -> Vector:
        problem, mesh = parameters
        cross = problem.crossing(problem.pinned(root[-1]))
        ends = segments.tangent_plane(lambda *x: cross(*x)[0], orbits.inputs(root), mesh)
        closure = problem.closure(jax.lax.stop_gradient(root), lambda z: ends(orbits.inputs(z)))
        return jnp.append(closure(z), z[-1] - root[-1])

    return equations


def _on_unit_circle(root: Vector, parameters: tuple) -> Callable[[Vector, Any], Vector]:
    """The equations of a cycle whose given multiplier keeps a modulus of 1."""
    fixed = jax.lax.stop_gradient(root)
    units = jax.lax.stop_gradient(parameters[0].units(orbits.nodes(root)))

    def equations(z: Vector, parameters: tuple[Orbits, Mesh, Array]) -> Vector:
        problem, mesh, multiplier = parameters
        pinned = problem.pinned(root[-1])

        def end_and_block(x: Vector, share: Scalar) -> Array:
            def end(y: Vector) -> tuple[Vector, Vector]:
                reached = problem.crossing(pinned)(jnp.r_[y, x[-2:]], share)[0]
                return reached, reached

            return jnp.c_[jax.jacfwd(end, has_aux=True)(x[:-2])]

        local = segments.tangent_plane(end_and_block, orbits.inputs(root), mesh)(orbits.inputs(z))
        monodromy = problem.monodromy(pinned, z, local[..., :-1], units)
        guess = irregular(len(monodromy)).astype(z.dtype)
        left, right = spectrum.eigenvectors(jax.lax.stop_gradient(monodromy), multiplier, guess)
        modulus = (left @ monodromy @ right / multiplier).real
        return jnp.append(problem.closure(fixed, lambda _: local[..., -1])(z), modulus - 1)

    return equations
