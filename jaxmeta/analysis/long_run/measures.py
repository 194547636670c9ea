"""An attractor as a result, and the statistics over time that describe it."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxmeta.analysis.shared.labels import Kind, Status
from jaxmeta.analysis.shared.result import OTHER_STATE, STATE, Result
from jaxmeta.models.base.model import Axes
from jaxmeta.numerics import linear, series, shooting
from jaxmeta.numerics.isolation import nan_unless, without_derivative

Flag = Bool[Array, ""]

_EXTREMA = 32
SAMPLES_PER_LOOP = 24


class Measures(NamedTuple):
    """Statistics over time. `maxima` and `minima` list the local extrema, followed by NaN."""

    minimum: Float[Array, "*shape"]
    maximum: Float[Array, "*shape"]
    mean: Float[Array, "*shape"]
    covariance: Float[Array, "*shape_twice"]
    minima: Float[Array, "extremum *shape"]
    maxima: Float[Array, "extremum *shape"]

    @classmethod
    def of(
        cls, samples: Float[Array, "sample *shape"], periodic: Flag, weights: Array | None = None
    ) -> "Measures":
        """Samples that have `weights` are taken as they are, and others are interpolated."""
        shape, flat = samples.shape[1:], samples.reshape(len(samples), -1)
        both, smooth = jnp.c_[-flat, flat], weights is None
        tops = series.maximum(both, periodic) if smooth else both.max(axis=0)
        low, high = tops.reshape(2, *shape)
        local = series.local_maxima(both, periodic, _EXTREMA, smooth).reshape(_EXTREMA, 2, *shape)
        mean, covariance = series.moments(flat, weights)
        moments = mean.reshape(shape), covariance.reshape(shape + shape)
        return cls(-low, high, *moments, -local[:, 0], local[:, 1])


class Attractor(Result):
    """An "equilibrium", a "cycle" or something "irregular", with the fields of `Measures`.

    `ys` are the states at the times `ts`, over one period or a stretch of an irregular attractor.
    `period` and the Floquet `multipliers`, less the trivial 1 and by falling modulus, are NaN
    unless it is a cycle. `lyapunov` is the largest Lyapunov exponent: positive for chaos.
    """

    kind: Kind
    period: Float[Array, ""]
    lyapunov: Float[Array, ""]
    multipliers: Complex[Array, " multiplier"]
    minimum: Float[Array, "*state"]
    maximum: Float[Array, "*state"]
    mean: Float[Array, "*state"]
    covariance: Float[Array, "*state_twice"]
    minima: Float[Array, "extremum *state"]
    maxima: Float[Array, "extremum *state"]
    ts: Float[Array, " sample"]
    ys: Float[Array, "sample *state"]
    _even: bool = eqx.field(static=True)

    _dims: ClassVar = {
        **dict.fromkeys(("minimum", "maximum", "mean"), (STATE,)),
        **dict.fromkeys(("minima", "maxima"), ("extremum", STATE)),
        "multipliers": ("multiplier",),
        "covariance": (STATE, OTHER_STATE),
        "ts": ("sample",),
        "ys": ("sample", STATE),
    }

    def measure(self, function: Callable[[Array], Any]) -> Measures:
        """The statistics of any function of the state, such as a flux or a regional total."""
        if self.period.ndim:
            return jax.vmap(lambda one: one.measure(function))(self)
        values = jax.vmap(lambda y: jnp.asarray(function(y), float))(self.ys)
        return Measures.of(values, self.kind.matches("cycle"), self._weights())

    def _weights(self) -> Float[Array, " sample"] | None:
        return None if self._even else _weights(self.ts, self.period, self.kind.matches("cycle"))


class Found(NamedTuple):
    """What a search has found. `even` says that the samples are evenly spaced and smooth."""

    kind: Kind
    period: Float[Array, ""]
    lyapunov: Float[Array, ""]
    multipliers: Complex[Array, " multiplier"]
    ts: Float[Array, " sample"]
    ys: Float[Array, "sample *state"]
    even: bool

    def measured(self, status: Status, axes: Axes, inputs: Any) -> Attractor:
        """The result, with NaN for what was not obtained and for its derivatives by `inputs`."""
        cycles, wanders = self.kind.matches("cycle"), self.kind.matches("irregular")
        weights = None if self.even else _weights(self.ts, self.period, cycles)
        measures = Measures.of(self.ys, cycles, weights)
        lyapunov, (measures, ts, ys) = without_derivative(
            (
                nan_unless(self.lyapunov, self.kind != "none", inputs),
                nan_unless((measures, self.ts, self.ys), status.matches("ok"), inputs),
            ),
            ~wanders,
            inputs,
        )
        multipliers = jnp.where(cycles, self.multipliers, jnp.nan)
        return Attractor(
            self.kind,
            nan_unless(self.period, cycles, inputs),
            lyapunov,
            without_derivative(multipliers, jnp.zeros_like(cycles), inputs),
            *measures,
            ts,
            ys,
            self.even,
            status=status,
            axes=axes,
        )


def _weights(ts: Array, period: Array, cycles: Flag) -> Float[Array, " sample"]:
    """The trapezoidal rule's, round the cycle if there is one."""
    gaps = jnp.append(jnp.diff(ts), jnp.where(cycles, period + ts[0] - ts[-1], 0))
    total = jnp.where(gaps.sum() > 0, gaps.sum(), 1)
    return jnp.where(gaps.sum() > 0, (gaps + jnp.roll(gaps, 1)) / (2 * total), 1 / len(ts))


def is_resolved(ys: Float[Array, "sample n"], atol: Array, nonnegative: bool, even: bool) -> Flag:
    """Whether half of even samples give the same means, and no trough is lost below `atol`."""
    size = jnp.abs(ys).max(axis=0)
    present = size > atol / linear.epsilon() ** 0.6
    allowed = shooting.fine_tolerance() ** 0.45 * size
    smooth = (not even) | (jnp.abs(ys[::2].mean(axis=0) - ys.mean(axis=0)) <= allowed)
    deep = nonnegative & even & (ys.min(axis=0) < 100 * atol)
    return (~present | (smooth & ~deep)).all()
