"""How does a threshold move as a second parameter varies?"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Kind
from jaxmeta.analysis.shared.result import STATE, Result, shared_axis
from jaxmeta.analysis.threshold import Threshold, check_range, check_values, find
from jaxmeta.models.base.model import Model
from jaxmeta.models.base.selection import Selector, label, with_value
from jaxmeta.numerics import checks
from jaxmeta.numerics.isolation import nan_unless


class ThresholdCurve(Result):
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
) -> ThresholdCurve:
    """`threshold(model, parameter, bounds)` for each of the `values` of the parameter `along`.

    Each threshold is predicted from the one before and its implicit derivative. It is corrected by
    a march from the first bound that steps on the prediction, so it is still the first change of
    stability. Where there is none the point is NaN, and the curve goes on.

    >>> model = jm.models.PredatorPrey(jm.Landscape.complete(2))
    >>> curve = jm.track(model, "E", (0, 30), along=("d_N", "d_P"), values=[0.1, 1, 10])
    >>> print(curve.value.round(4), curve.slope.round(4))
    [ 9.6442 14.04   16.7442] [24.7691  0.5512  0.1359]
    """
    y0 = inputs.check_start(model, y0)
    inputs.warn_of_single_precision()
    parameter, bounds = check_range(model, parameter, bounds)
    given, values = values, checks.as_floats("values", values)
    if values.ndim != 1 or not len(values):
        raise ValueError(f"values must list at least one number, but got shape {values.shape}.")
    along = tuple(along) if isinstance(along, list) else along
    if not checks.is_traced(given):
        check_values(model, along, [np.min(given), np.max(given)])
    names = check_names(parameter, along)
    return _track(
        model, parameter, bounds, along, values, y0, checks.as_count("steps", steps), names
    )


def check_names(parameter: Selector, along: Selector) -> tuple[str, str]:
    """What to call two parameters, which must differ."""
    names = label(parameter, "threshold"), label(along, "along")
    if both := set(names[0].split(" = ")) & set(names[1].split(" = ")):
        raise ValueError(
            f"along must differ from the threshold's parameter, but both set {', '.join(both)}."
        )
    return names


@eqx.filter_jit
def _track(
    model: Model,
    parameter: Selector,
    bounds: Array,
    along: Selector,
    values: Array,
    y0: Array | None,
    steps: int,
    names: tuple[str, str],
) -> ThresholdCurve:
    def advance(previous: Array, here: Array) -> tuple[Array, tuple[Threshold, Array]]:
        there, value, slope = previous
        prediction = value + slope * (here - there)

        def locate(here: Array) -> tuple[Array, Threshold]:
            found = find(with_value(model, along, here), parameter, bounds, y0, steps, prediction)
            return found.value, found

        value, slope, found = jax.jvp(locate, (here,), (jnp.ones_like(here),), has_aux=True)
        slope = nan_unless(slope, found.ok, value)
        return jax.lax.stop_gradient(jnp.stack([here, value, slope])), (found, slope)

    _, (found, slope) = jax.lax.scan(advance, jnp.full(3, jnp.nan, float), values)
    fields = found.value, slope, found.kind, found.frequency, found.y
    return ThresholdCurve(values, *fields, names, status=found.status, axes=found.axes)
