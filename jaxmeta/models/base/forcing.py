"""A parameter that changes in time."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.landscape.labels import are_names, labels_of
from jaxmeta.models.base.functions import held
from jaxmeta.numerics import checks
from jaxmeta.numerics.ode.events import Schedule
from jaxmeta.numerics.xla.fingerprint import snapshot


class _Series(eqx.Module):
    """`columns` are the patches' names, until a model has put them in its own order."""

    ts: Float[Array, " time"]
    values: Float[Array, "time *shape"]
    period: Float[Array, ""] | None
    steps: bool = eqx.field(static=True)
    columns: tuple[Any, ...] | None = eqx.field(static=True)

    def __call__(self, t: Array) -> Array:
        ts = self.ts
        values = self.values
        if self.period is not None:
            t = ts[0] + (t - ts[0]) % self.period
            ts = jnp.append(ts, ts[0] + self.period)
            values = jnp.concatenate([values, values[:1]])
        passed = jnp.searchsorted(ts, t, "right", method="compare_all" if len(ts) < 64 else "scan")
        before = jnp.maximum(passed - 1, 0)
        after = jnp.minimum(passed, len(ts) - 1)
        if self.steps:
            return values[before]
        gap = jnp.where(after > before, ts[after] - ts[before], 1)
        return values[before] + (t - ts[before]) / gap * (values[after] - values[before])


class Forcing(eqx.Module):
    """A function of time, to stand in a model for any parameter.

    With a `period`, the function's values on [0, period) repeat. The solver stops at the times in
    `jumps`, so list those at which it changes suddenly. A model takes a plain function as well.

    >>> seasons = jm.Forcing(lambda t: jnp.where(t < 0.5, 25, 15), period=1, jumps=[0.5])
    >>> model = jm.models.PredatorPrey(jm.Landscape.complete(2), K0=seasons)
    >>> print(model.at_time(3.75).K)
    [15. 15.]
    """

    function: Callable[[Array], Any]
    period: Float[Array, ""] | None
    jumps: Float[Array, " jump"]

    def __init__(
        self, function: Callable[[Array], Any], *, period: Any = None, jumps: Any = ()
    ) -> None:
        if not callable(function):
            raise TypeError(
                f"function must be a function of time, but got {function!r}. For a table of "
                "values, use Forcing.from_series(ts, values)."
            )
        self.function = held(function)
        self.period = (
            None if period is None else checks.as_scalar("period", period, checks.POSITIVE)
        )
        self.jumps = checks.as_floats("jumps", jumps).ravel()

    @classmethod
    def from_series(
        cls, ts: Any, values: Any, interpolation: str = "linear", *, period: Any = None
    ) -> Self:
        """From values at increasing times, joined by "linear" pieces or held until the next "step".

        Outside `ts` the nearest value holds, unless the series repeats with a `period`. `values`
        may have further axes, such as patches; a DataFrame's columns are joined to them by name.
        """
        checks.require_known("interpolation", interpolation, ("linear", "step"))
        if isinstance(values, list | tuple) and values and all(hasattr(x, "iloc") for x in values):
            import pandas

            values = pandas.DataFrame(list(values))
        own = labels_of(values)
        columns = tuple(own[1]) if len(own) == 2 and own[1] is not None else None
        times = checks.as_floats("ts", ts)
        values = checks.as_floats("values", values)
        if times.ndim != 1 or not len(times) or values.shape[:1] != times.shape:
            raise ValueError(
                "ts must list times, and values have a row for each, but got shapes "
                f"{times.shape} and {values.shape}."
            )
        checks.require_increasing("ts", ts)
        if period is not None:
            period = checks.as_scalar("period", period, checks.POSITIVE)
            checks.require("The period less the span of ts", period - jnp.ptp(times), _FITS)
        series = _Series(times, values, period, interpolation == "step", columns)
        return cls(series, period=period, jumps=times)

    def __call__(self, t: Any) -> Array:
        t = jnp.asarray(t, float)
        return _plain(self.function(t if self.period is None else t % self.period))

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the value at one time."""
        return jax.eval_shape(lambda t: self(t), jnp.zeros(())).shape

    def __repr__(self) -> str:
        return "Forcing(...)"


def _plain(value: Any) -> Array:
    if any(map(are_names, labels_of(value))):
        raise ValueError(
            "A function of time must return a plain array in the landscape's order, since its "
            "labels are not joined to the patches. Use table[list(landscape.names)].to_numpy()."
        )
    return jnp.asarray(value, float)


_FITS = checks.Domain("0 or more, so that the series fits in one period", lambda x: x >= 0)


def as_forcing(name: str, value: Any, domain: checks.Domain = checks.NUMBER) -> Forcing:
    """A parameter's function of time, after the checks that do not depend on the time."""
    forcing = value if isinstance(value, Forcing) else Forcing(value)
    if isinstance(forcing.function, _Series):
        checks.require(name, forcing.function.values, domain)
    try:
        _ = forcing.shape
    except TypeError as error:
        raise TypeError(
            f"{name} must be a number, or a function of time alone that is written with jax.numpy "
            f"and uses jnp.where in place of if. ({str(error).splitlines()[0]})"
        ) from error
    return forcing


def with_columns(forcing: Forcing, arrange: Callable[[Any], Any]) -> Forcing:
    """A series whose named columns have been put in order by a function of a DataFrame."""
    series = forcing.function
    if not isinstance(series, _Series) or series.columns is None:
        return forcing
    import pandas

    places = pandas.DataFrame([range(len(series.columns))], columns=list(series.columns))
    order = np.asarray(arrange(places), int)[0]
    arranged = _Series(series.ts, series.values[:, order], series.period, series.steps, None)
    return eqx.tree_at(lambda x: x.function, forcing, arranged)


def stops(forcing: Forcing) -> Schedule | None:
    """When the function, or its slope, changes suddenly."""
    if not len(forcing.jumps) and forcing.period is None:
        return None
    wraps = forcing.period is not None and not isinstance(forcing.function, _Series)
    return Schedule(jnp.append(forcing.jumps, 0) if wraps else forcing.jumps, forcing.period, True)


def is_sudden(forcing: Forcing) -> bool:
    return bool(len(forcing.jumps)) and getattr(forcing.function, "steps", True)


def is_valid(forcing: Forcing) -> Array:
    """The checks that a traced forcing could not raise for."""
    valid = jnp.isfinite(forcing.jumps).all()
    if isinstance(forcing.function, _Series):
        valid &= (jnp.diff(forcing.jumps) >= 0).all()
        valid &= forcing.period is None or jnp.ptp(forcing.jumps) <= forcing.period
    return valid & (forcing.period is None or checks.POSITIVE.contains(forcing.period))


def as_they_are_now(model: Any) -> Any:
    """The model with a snapshot of each plain function of time, which is then never stale."""

    def frozen(x: Any) -> Any:
        if not isinstance(x, Forcing) or isinstance(x.function, eqx.Module):
            return x
        function = snapshot(lambda t: _plain(x.function(t)), jnp.zeros(()))
        return eqx.tree_at(lambda x: x.function, x, function)

    if not model.forcings:
        return model
    return jax.tree.map(frozen, model, is_leaf=lambda x: isinstance(x, Forcing))
