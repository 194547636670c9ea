"""How does a threshold move as a second parameter varies?"""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Kind
from jaxmeta.analysis.shared.result import STATE, shared_axis
from jaxmeta.analysis.steady.admission import Credentials, check_range
from jaxmeta.analysis.steady.onset import Onset, Search, find_onset
from jaxmeta.analysis.threshold import Change, Numbers, Threshold, defined, summarised, threshold
from jaxmeta.models.base.model import Model, state_axes
from jaxmeta.models.base.selection import Selector, label, with_value
from jaxmeta.numerics import checks
from jaxmeta.numerics.backend import (
    NO,
    Flag,
    Scalar,
    compiled,
    scan,
    stack,
    stop_gradient,
    when,
    xp,
)
from jaxmeta.numerics.continuation.interval import Interval
from jaxmeta.numerics.derivatives import with_derivatives
from jaxmeta.numerics.isolation import nan_unless, stop_gradient_unless
from jaxmeta.numerics.method import as_jax, method
from jaxmeta.system.building import suitable_system
from jaxmeta.system.system import System

Values = Float[Array, " point"]


class ThresholdCurve(Change):
    """The fields of a `Threshold` at each value `along`, and `slope` = d value / d along."""

    along: Float[Array, " point"]
    value: Float[Array, " point"]
    slope: Float[Array, " point"]
    kind: Kind
    frequency: Float[Array, " point"]
    y: Float[Array, "point *state"]
    names: tuple[str, str] = eqx.field(static=True)
    """What the threshold's parameter and the one that it is tracked along are called."""

    _dims: ClassVar = {
        **dict.fromkeys(("along", "value", "slope", "kind", "frequency", "status"), ("point",)),
        "y": ("point", STATE),
    }

    def _coordinates(self) -> dict[str, Any]:
        values = shared_axis(self.along)
        return {} if values is None else {"point": ("point", values, {"long_name": self.names[1]})}


def track(
    model: Model,
    parameter: Selector,
    bounds: Any,
    along: Selector,
    values: Any,
    y0: Any = None,
    *,
    steps: int = 12,
    about: str = "equilibrium",
) -> ThresholdCurve:
    """`threshold(model, parameter, bounds)` for each of the `values` of the parameter `along`.

    Each threshold is predicted from the one before and its implicit derivative. It is corrected by
    a march from the first bound that steps on the prediction, so it is still the first change of
    stability. Where there is none the point is NaN, and the curve goes on. `about` is passed on.

    >>> model = jm.models.PredatorPrey(jm.Landscape.complete(2))
    >>> curve = jm.track(model, "E", (0, 30), along=("d_N", "d_P"), values=[0.1, 1, 10])
    >>> print(curve.value.round(4), curve.slope.round(4))
    [ 9.6442 14.04   16.7442] [24.7691  0.5512  0.1359]
    """
    y0 = inputs.check_start(model, y0)
    inputs.warn_of_single_precision()
    parameter, bounds = check_range(parameter, bounds)
    steps = checks.as_count("steps", steps)
    values = checks.as_floats("values", values)
    if values.ndim != 1 or not len(values):
        raise ValueError(f"values must list at least one number, but got shape {values.shape}.")
    along = tuple(along) if isinstance(along, list) else along
    names = check_names(parameter, along)
    checks.require_known("value of about", about, inputs.ABOUT)
    if about == "attractor":

        def onset(value: Scalar) -> Threshold:
            here = with_value(model, along, value)
            return threshold(here, parameter, bounds, y0, steps=steps, about=about)

        return _point_by_point(onset, values, names, checks.is_traced((model, bounds, values, y0)))
    credentials = _credentials(model, parameter, bounds, along, stop_gradient(values))

    system = suitable_system(model, [parameter, along], y0)
    fixed = stop_gradient((system, values))
    onsets, kind, numbers = _search(*fixed, credentials, bounds, steps, y0 is not None)
    status, loses, kind, numbers = as_jax((onsets.status, onsets.destabilises, kind, numbers))
    (value, frequency, y), slope = with_derivatives(
        numbers, _defined, (system, values), onsets.lean(), True
    )
    fields = values, value, slope, kind, frequency, y
    return ThresholdCurve(*fields, names, destabilises=loses, status=status, axes=state_axes(model))


def _point_by_point(
    onset: Callable[[Scalar], Threshold], values: Values, names: tuple[str, str], traced: bool
) -> ThresholdCurve:
    def with_slope(value: Scalar) -> tuple[Scalar, Threshold]:
        def both(value: Scalar) -> tuple[Scalar, Threshold]:
            result = onset(value)
            return result.value, result

        return jax.jvp(both, (value,), (jnp.ones_like(value),), has_aux=True)[1:]

    slope, found = jax.lax.map(with_slope, values) if traced else stack([*map(with_slope, values)])
    fields = values, found.value, slope, found.kind, found.frequency, found.y
    return ThresholdCurve(
        *fields, names, destabilises=found.destabilises, status=found.status, axes=found.axes
    )


def check_names(parameter: Selector, along: Selector) -> tuple[str, str]:
    """What to call two parameters, which must differ."""
    names = label(parameter, "threshold"), label(along, "along")
    if both := set(names[0].split(" = ")) & set(names[1].split(" = ")):
        raise ValueError(
            f"along must differ from the threshold's parameter, but both set {', '.join(both)}."
        )
    return names


def _credentials(
    model: Model,
    parameter: Selector,
    bounds: tuple[Scalar, Scalar],
    along: Selector,
    values: Values,
) -> Credentials:
    """With a flag for each point. A concrete bad bound, or least or greatest value, raises."""

    def at(value: Scalar) -> Credentials:
        return Credentials.of(with_value(stop_gradient(model), along, value), (parameter, bounds))

    whole = Credentials.of(model, (parameter, bounds))
    if not checks.is_traced(values):
        Credentials.of(model, (along, [np.min(np.asarray(values)), np.max(np.asarray(values))]))
    if checks.is_traced((stop_gradient(model), bounds, values)):
        return whole._replace(valid=jax.vmap(lambda value: at(value).valid)(values))

    def is_valid(value: Scalar) -> Flag:
        try:
            return at(value).valid
        except ValueError:
            return NO

    return whole._replace(valid=np.array([is_valid(value) for value in np.asarray(values)]))


@method("track", repeats=True)
def _search(
    system: System,
    values: Values,
    credentials: Credentials,
    bounds: tuple[Scalar, Scalar],
    steps: int,
    given: bool,
) -> tuple[Onset, Kind, tuple[Numbers, Values]]:
    interval = Interval.of(*bounds)

    def advance(last: Float[Array, " 3"], point: tuple[Scalar, Flag]) -> tuple[Array, tuple]:
        there, value, slope = last
        here, valid = point
        search = Search(interval, steps, value + slope * (here - there), given)
        onset = find_onset(system.holding(here), credentials._replace(valid=valid), search)
        kind, numbers = summarised(system, onset)
        slope = when(onset.smooth, lambda: _slope(system, here, onset.lean()), xp.nan * numbers[0])
        return xp.stack([here, numbers[0], slope]), (onset, kind, (numbers, slope))

    return scan(advance, xp.full(3, xp.nan), (values, credentials.valid))[1]


def _with_slope(system: System, here: Scalar, onset: Onset) -> tuple[Numbers, Scalar]:
    numbers, slopes = jax.jvp(
        lambda here: defined(system.holding(here), onset), (here,), (jnp.ones_like(here),)
    )
    return numbers, slopes[0]


@compiled
def _slope(system: System, here: Scalar, onset: Onset) -> Scalar:
    return _with_slope(system, here, onset)[1]


def _defined(given: tuple[System, Values], onsets: Onset) -> tuple[Numbers, Values]:
    def one(point: tuple[Scalar, Onset]) -> tuple[Numbers, Scalar]:
        here, onset = point
        inputs = given[0], here
        numbers = _with_slope(*stop_gradient_unless(inputs, onset.smooth), onset)
        return nan_unless(numbers, onset.smooth, inputs)

    return jax.lax.map(one, (given[1], onsets))
