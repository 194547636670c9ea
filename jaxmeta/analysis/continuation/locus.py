"""Where, in the plane of two parameters, does a fold, a Hopf point or an invasion lie?"""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxmeta.analysis.continuation import results
from jaxmeta.analysis.continuation.branch import Bifurcations, check_within
from jaxmeta.analysis.continuation.loci import NO_FREQUENCY, Borders, Loci
from jaxmeta.analysis.continuation.units import Range, gauge_at
from jaxmeta.analysis.equilibrium import stability
from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Kind, Status
from jaxmeta.analysis.shared.result import STATE
from jaxmeta.analysis.steady.family import Family, Pinned
from jaxmeta.analysis.threshold import Threshold, check_range, range_admission, threshold
from jaxmeta.analysis.track import check_names
from jaxmeta.models.base.model import Model, state_axes
from jaxmeta.models.base.selection import Selector, require_current_value, with_value
from jaxmeta.numerics import checks, linear
from jaxmeta.numerics.continuation.atlas import Atlas, Row, Settings, Special, trace
from jaxmeta.numerics.isolation import nan_unless, without_derivative
from jaxmeta.numerics.newton import Vector, implicit


class Degeneracies(results.SpecialPoints):
    """Points at (`value`, `along`), with the equilibrium `y` and the `frequency` at each.

    The kinds are "bogdanov_takens", "cusp", "generalised_hopf", "fold_hopf", and "branch" where a
    species is lost.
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

    _dims: ClassVar = results.Curves._dims | {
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
    """Follow a fold, a Hopf point or a branch point as a second parameter varies too.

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
    parameter, bounds = check_range(model, parameter, bounds)
    along, along_bounds = check_range(model, along, along_bounds, "along_bounds")
    names, settings = check_names(parameter, along), results.check_settings(steps, 0, max_points)
    value = require_current_value(model, along, "value") if value is None else value
    value = check_within(f"The value of {names[1]}", value, along_bounds)
    if start is None:
        start = threshold(results.frozen(with_value(model, along, value)), parameter, bounds, y0)
    if not isinstance(start, Bifurcations | Threshold) or start.value.ndim:
        raise TypeError(
            "start must be a threshold or one special point of a branch, such as "
            f'branch.special_points.first("fold"), but got {type(start).__name__}.'
        )
    if not (checks.is_traced(start.ok) or start.ok):
        raise ValueError(f"There is no point to start from. {start.status}")
    inputs.state_size(model, start)
    first = jnp.stack([check_within("The start", start.value, bounds), value])
    arguments = model, (parameter, along), jnp.stack([bounds, along_bounds], axis=1), y0
    point = start.y.ravel(), first, start.frequency, start.kind
    found = _traced(*results.frozen((arguments, point)), *settings)
    return _result(arguments, names, *found)._trimmed()


def _family(model: Model, selectors: tuple[Selector, Selector], y0: Array | None) -> Family:
    def both(model: Model, p: Array) -> Model:
        return with_value(with_value(model, selectors[1], p[1]), selectors[0], p[0])

    return Family.of(model, both, y0, parameters=(2,))


@eqx.filter_jit
def _traced(arguments: tuple, point: tuple, settings: Settings, points: int) -> tuple:
    (model, (parameter, along), bounds, y0), (y, p, frequency, kind) = arguments, point
    family, span = jax.lax.stop_gradient(_family(model, (parameter, along), y0)), Range(*bounds)
    gauge = gauge_at(family, y, span.ordinary(p))
    rare = jnp.abs(y) <= linear.epsilon() ** 0.4 * gauge.scale
    absent = family.absent(y, p, rare & kind.matches("branch"))
    rates = jnp.abs(stability(Pinned.of(family, gauge, p), y)[0])
    pace = jnp.where(
        frequency > 0,
        frequency,
        jnp.where(len(y) > 1, jnp.sort(rates)[min(1, len(y) - 1)], gauge.rate),
    )
    pace = jnp.maximum(pace, gauge.rate / 1e6)
    problem = Loci(family, gauge, span, kind, pace, jnp.where(absent, 0, y), absent)

    admitted = range_admission(with_value(model, along, p[1]), parameter, bounds[:, 0], y0)
    across = range_admission(with_value(model, parameter, p[0]), along, bounds[:, 1], y0)
    admitted = Status.first((admitted != "ok", admitted), otherwise=across)
    usable = admitted.matches("ok") & span.contains(p) & (kind != "none")
    seeds = problem.start(jnp.r_[y, (frequency / pace) ** 2, p], usable)
    return (
        trace(problem, seeds, settings, points),
        (gauge, span, kind, pace, problem.origin, absent),
        admitted,
    )


@eqx.filter_jit
def _result(arguments: tuple, names: tuple, atlas: Atlas, parts: tuple, admitted: Status) -> Locus:
    model, selectors, _, y0 = arguments
    problem, axes = Loci(_family(model, selectors, y0), *parts), state_axes(model)
    status, special_status = results.statuses(atlas, admitted, "unbounded")
    rows, specials = atlas.rows.entries, atlas.specials.entries
    value, *fields = results.described(_special, problem, specials, special_status)
    special_points = Degeneracies(
        value, Kind(specials.kind), specials.row, *fields, status=special_status, axes=axes
    )
    value, *fields = results.described(_ordinary, problem, rows, status)
    return Locus(
        value,
        rows.curve,
        atlas.closed,
        special_points,
        problem.kind,
        *fields,
        names=names,
        status=status,
        axes=axes,
    )


def _fields(problem: Loci, z: Vector) -> tuple[Array, ...]:
    return z[-2], z[-1], problem.family.shaped(z[:-3]), problem.pace * problem.frequency(z)


def _ordinary(problem: Loci, row: Row) -> tuple[Array, ...]:
    fixed = jax.lax.stop_gradient(problem)
    z = implicit((problem, row.context), row.z, fixed.scale(row.z), build=_at_fixed_along)
    values = stability(Pinned.of(fixed.family, fixed.gauge, row.z[-2:]), row.z[:-3])[0]
    coefficient = nan_unless(
        fixed.tests(row.z, *fixed.modes(row.z, row.context))[1], fixed.frequency(row.z) > 0, ()
    )
    return *_fields(problem, z), *without_derivative(
        (coefficient, values), jnp.array(False), problem.family
    )


def _special(problem: Loci, special: Special) -> tuple[Array, ...]:
    scale = jax.lax.stop_gradient(problem.scale(special.z))
    z = implicit((problem, special.context, special.detail), special.z, scale, build=_degenerate)
    # Where a species is lost two curves cross, and the equations do not define the point.
    return without_derivative(_fields(problem, z), special.detail <= NO_FREQUENCY, problem.family)


def _at_fixed_along(root: Vector, _: Any) -> Callable[[Vector, tuple[Loci, Borders]], Vector]:
    return lambda z, given: jnp.append(given[0].equations(root, given[1])(z), z[-1] - root[-1])


def _degenerate(root: Vector, _: Any) -> Callable[[Vector, tuple[Loci, Borders, Array]], Vector]:
    def equations(z: Vector, given: tuple[Loci, Borders, Array]) -> Vector:
        problem, borders, which = given
        tests = jnp.append(problem.tests(z, *problem.modes(z, borders))[0], z[-3])
        return jnp.append(
            problem.equations(root, borders)(z), tests[jnp.minimum(which, NO_FREQUENCY)]
        )

    return equations
