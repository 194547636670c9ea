"""How likely is it that a system is past its threshold?"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmeta import display
from jaxmeta.analysis.threshold import Threshold, threshold
from jaxmeta.models.base.model import Model
from jaxmeta.models.base.selection import Selector, require_current_value
from jaxmeta.models.base.spatial import Spatial
from jaxmeta.numerics import checks

if TYPE_CHECKING:
    import matplotlib.axes


class Risk(NamedTuple):
    """The share of the draws that are `past` their threshold.

    `undecided` draws failed, or lie outside a range with no threshold in it. The `probability` is
    among the rest, and its `interval` counts them all for it and all against it.
    """

    probability: Float[Array, ""]
    interval: Float[Array, " 2"]
    undecided: Int[Array, ""]
    past: Bool[Array, " draw"]
    thresholds: Threshold

    def plot(
        self, *, ax: "matplotlib.axes.Axes | None" = None, **options: Any
    ) -> "matplotlib.axes.Axes":
        """Draw a histogram of the draws' thresholds, with those that are past theirs marked."""
        return display.picture(self, ax, options)

    def _repr_html_(self) -> str:
        return display.table("Risk", zip(self._fields[:-1], self, strict=False))


def probability_past(
    model: Model,
    draws: Mapping[str, Any],
    parameter: Selector,
    bounds: Any,
    y0: Any = None,
    *,
    value: Any = None,
) -> Risk:
    """Put each draw of the parameters through `threshold`, and compare it with the system's value.

    That is `value`, or else the draw's or the model's own. The equilibrium must be stable at the
    first bound. `draws` has a first axis of draws, as NumPyro's `get_samples()` gives, or two of
    chains and draws. One number holds for all draws, and what is no parameter is passed over.
    """
    given = {name: x for name, x in draws.items() if name in model.parameters}
    model = model.replace(**{name: x for name, x in given.items() if not np.ndim(x)})
    used = _pooled(model, {name: x for name, x in given.items() if np.ndim(x)})
    if len({len(x) for x in used.values()}) != 1:
        shapes = {name: np.shape(x) for name, x in draws.items()}
        raise ValueError(
            f"draws must have equally many values of some of {list(model.parameters)}, "
            f"but got shapes {shapes}."
        )
    if value is None:
        require_current_value(model, parameter, "value")
    return _risk(
        model,
        used,
        parameter,
        checks.as_floats("bounds", bounds),
        y0,
        None if value is None else checks.as_scalar("value", value),
    )


def _pooled(model: Model, draws: Mapping[str, Any]) -> dict[str, Array]:
    """With one axis of draws. Without labels, an axis as long as one of the model's is that one."""
    arrays = {name: checks.as_floats(name, x) for name, x in draws.items()}
    labelled = all(getattr(x, "dims", ())[:2] == ("chain", "draw") for x in draws.values())
    own = model.sizes().values() if isinstance(model, Spatial) else ()
    by_chain = all(
        x.ndim >= model.parameters[name].ndim + 2 and x.shape[1] not in own
        for name, x in arrays.items()
    )
    if not (labelled or by_chain):
        return arrays
    return {name: x.reshape(-1, *x.shape[2:]) for name, x in arrays.items()}


@eqx.filter_jit
def _risk(
    model: Model, draws: dict, parameter: Selector, bounds: Array, y0: Any, value: Any
) -> Risk:
    def one(draw: dict[str, Array]) -> tuple[Threshold, Array]:
        drawn = model.replace(**draw)
        own = require_current_value(drawn, parameter, "value") if value is None else value
        return threshold(drawn, parameter, bounds, y0), own

    found, own = jax.lax.map(one, draws)
    progress = (own - bounds[0]) / (bounds[1] - bounds[0])
    past = found.ok & (progress > (found.value - bounds[0]) / (bounds[1] - bounds[0]))
    decided = (progress >= 0) & (
        found.ok | (found.status.matches("stays_stable") & (progress <= 1))
    )
    extremes = jnp.stack([past.mean(), (past | ~decided).mean()])
    return Risk(past.sum() / decided.sum(), extremes, (~decided).sum(), past, found)
