"""At what value of a parameter does the equilibrium's stability change?"""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Kind, Status
from jaxmeta.analysis.shared.result import STATE, Result
from jaxmeta.analysis.steady import critical, flat, march, network
from jaxmeta.analysis.steady.family import Scalar, admission
from jaxmeta.models.base.model import Model, has_valid_parameters, state_axes
from jaxmeta.models.base.selection import Selector, with_value
from jaxmeta.numerics import checks
from jaxmeta.numerics.isolation import nan_unless, stop_gradient_unless


class Threshold(Result):
    """The parameter's `value` at which stability changes, and the equilibrium `y` there.

    `kind` is "hopf", "fold" or "branch" (a species invades or is lost, or a pattern appears), or
    "none". `frequency` is the angular frequency of the cycles born at a Hopf point, or else 0.
    """

    value: Float[Array, "*batch"]
    kind: Kind
    frequency: Float[Array, "*batch"]
    y: Float[Array, "*batch_and_state"]

    _dims: ClassVar = {"y": (STATE,)}


def threshold(
    model: Model, parameter: Selector, bounds: Any, y0: Any = None, *, steps: int = 12
) -> Threshold:
    """Follow `equilibrium(model, y0)` from the first bound until its stability changes.

    `parameter` is a name, a tuple of names that are all set to the value, or a function
    (model, value) -> model. The range is crossed in at least `steps` steps, and in shorter ones
    wherever the equilibrium or its eigenvalues change fast. Derivatives come from the equations
    that define the point, not from the search.

    >>> model = jm.models.PredatorPrey(jm.Landscape.complete(2))
    >>> onset = jm.threshold(model, "E", (0, 30))
    >>> print(f"{onset.kind} at E = {onset.value:.6f}")
    hopf at E = 14.040041
    """
    y0 = inputs.check_start(model, y0)
    inputs.warn_of_single_precision()
    parameter, bounds = check_range(model, parameter, bounds)
    steps, unknown = checks.as_count("steps", steps), jnp.full((), jnp.nan, float)
    if (one := flat.reduction(model, parameter, y0)) is not None:
        found = find(one, flat.Within(parameter), bounds, None, steps, unknown)
        return eqx.tree_at(lambda found: found.y, found, one.spread(found.y))
    return find(model, parameter, bounds, y0, steps, unknown)


def check_range(
    model: Model, parameter: Selector, bounds: Any, name: str = "bounds"
) -> tuple[Selector, Float[Array, " 2"]]:
    """Raise unless the model accepts the parameter at both bounds."""
    ends = checks.as_floats(name, bounds)
    if ends.shape != (2,):
        raise ValueError(f"{name} must be two numbers, (first, last), but got shape {ends.shape}.")
    concrete = [end for end in bounds if not checks.is_traced(end)]
    if len(concrete) == 2 and float(concrete[0]) == float(concrete[1]):
        raise ValueError(f"{name} must differ, but both are {float(concrete[0]):g}.")
    parameter = tuple(parameter) if isinstance(parameter, list) else parameter
    check_values(model, parameter, concrete)
    return parameter, ends


def check_values(model: Model, parameter: Selector, values: Sequence[Any]) -> None:
    """Raise unless the model accepts these concrete values of the parameter."""
    # Compiled, the test is far quicker, but only the model's own checks can name what is wrong.
    quick = not (callable(parameter) or checks.is_traced(model))
    if quick and values:
        accepted = _accepts(model, parameter, np.array(values, jnp.result_type(float)))
        if not checks.is_traced(accepted) and accepted:
            return
    for value in values:
        with_value(model, parameter, value)


@eqx.filter_jit
def _accepts(model: Model, parameter: Selector, values: Any) -> Array:
    return jax.vmap(lambda value: has_valid_parameters(with_value(model, parameter, value)))(
        values
    ).all()


def range_admission(model: Model, parameter: Selector, bounds: Array, y0: Array | None) -> Status:
    """Whether equilibria can be sought at both bounds, and if not, why."""
    first, last = jax.lax.stop_gradient(bounds)
    at_ends = [admission(with_value(model, parameter, end), y0) for end in (first, last)]
    sound = jnp.isfinite(bounds).all() & (first != last)
    return Status.first((~sound, "invalid"), (at_ends[0] != "ok", at_ends[0]), otherwise=at_ends[1])


@eqx.filter_jit
def find(
    model: Model,
    parameter: Selector,
    bounds: Array,
    y0: Array | None,
    steps: int,
    prediction: Scalar,
) -> Threshold:
    """`threshold` for checked arguments. The search steps on the `prediction` unless it is NaN."""
    first, last = jax.lax.stop_gradient(bounds)
    admitted = range_admission(model, parameter, bounds, y0)
    family = network.family_of(model, parameter, y0)
    fixed = jax.lax.stop_gradient(family)
    course = march.Course(first, last, steps, jax.lax.stop_gradient(prediction), model.nonnegative)
    end, gauge = march.follow(fixed, course, y0 is not None, admitted.matches("ok"))
    bracketed = end.outcome == march.BRACKETED
    span = end.span(course)
    point = critical.locate(fixed, gauge, span, end.scale(course), bracketed)
    # A density that passes through zero while its species is still supplied is no threshold.
    bracketed &= span.crosses | ~span.vanishing.any() | point.absent.any()

    beyond = bracketed & (course.progress(point.z[-1]) > 1)
    none = beyond | (end.outcome == march.EXHAUSTED)
    status = Status.first(
        (admitted != "ok", admitted),
        (end.outcome == march.NO_EQUILIBRIUM, "no_equilibrium"),
        (end.outcome == march.JUMPED, "jumps"),
        (none & end.behind.stable, "stays_stable"),
        (none, "stays_unstable"),
        (bracketed & jnp.isfinite(point.z).all(), "ok"),
        otherwise="lost",
    )
    ok = status.matches("ok")
    y, value, frequency = nan_unless(
        critical.differentiable(stop_gradient_unless(family, ok), gauge, point), ok, family
    )
    kind = Kind.first((ok, point.kind), otherwise="none")
    return Threshold(
        value, kind, frequency, y.reshape(family.shape), status=status, axes=state_axes(model)
    )
