"""An attractor as a result, and the statistics over time that describe it."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxmeta.analysis.long_run.sampling import Spacing, smooth_weights
from jaxmeta.analysis.shared.labels import Kind
from jaxmeta.analysis.shared.result import OTHER_STATE, STATE, Result
from jaxmeta.numerics import series
from jaxmeta.numerics.backend import Flag, Scalar, stop_gradient, xp
from jaxmeta.numerics.isolation import nan_unless
from jaxmeta.numerics.method import as_jax, method
from jaxmeta.numerics.ode.problem import Times
from jaxmeta.numerics.tolerances import attractors as limits

Weights = Float[Array, " sample"]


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
        cls,
        samples: Float[Array, "sample *shape"],
        periodic: Flag,
        weights: Weights | None = None,
        smooth: bool = True,
    ) -> "Measures":
        """Samples count equally unless they have `weights`. If `smooth`, they are interpolated."""
        shape = samples.shape[1:]
        flat = samples.reshape(len(samples), -1)
        weights = xp.full(len(flat), 1 / len(flat)) if weights is None else weights
        both = xp.concatenate([-flat, flat], axis=1)
        peaks = series.peaks(both, periodic, weights != 0)
        index = xp.concatenate([xp.argmax(both, axis=0)[None], peaks % len(flat)])
        if smooth:
            tops = series.summits(both, index, periodic)
        else:
            tops = xp.take_along_axis(both, index, axis=0)
        local = xp.where(peaks < len(flat), tops[1:], xp.nan)
        # The highest sample need not lie beside the highest summit.
        higher = xp.where(local > tops[0], local, -xp.inf).max(axis=0)
        low, high = xp.where(higher > tops[0], higher, tops[0]).reshape(2, *shape)
        local = local.reshape(-1, 2, *shape)
        mean, covariance = series.moments(flat, weights)
        moments = mean.reshape(shape), covariance.reshape(shape + shape)
        return cls(-low, high, *moments, -local[:, 0], local[:, 1])


def time_weights(ts: Times, period: Scalar, cycles: Flag, spacing: Spacing) -> Weights:
    """The share of the time that each sample stands for, round the cycle if there is one."""
    if spacing is Spacing.STEPS:
        # Each sample of this period has both of its neighbours.
        once = ((ts >= 1) & (ts <= period)) / xp.where(cycles, period, 1)
        return xp.where(cycles, once, 1 / len(ts))
    if spacing is Spacing.SMOOTH:
        shares = smooth_weights(ts / xp.where(cycles, period, 1))
        return xp.where(cycles, shares, 1 / len(ts))
    gaps = xp.append(xp.diff(ts), xp.where(cycles, period + ts[0] - ts[-1], 0))
    total = xp.where(gaps.sum() > 0, gaps.sum(), 1)
    return xp.where(gaps.sum() > 0, (gaps + xp.roll(gaps, 1)) / (2 * total), 1 / len(ts))


class Attractor(Result):
    """An "equilibrium", a "cycle" or something "irregular", with the fields of `Measures`.

    `ys` are the states at the times `ts`, over one period or a stretch of an irregular attractor.
    Those of a map are successive steps, so they repeat a short cycle.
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
    _spacing: Spacing = eqx.field(static=True)

    _dims: ClassVar = {
        **dict.fromkeys(("minimum", "maximum", "mean"), (STATE,)),
        **dict.fromkeys(("minima", "maxima"), ("extremum", STATE)),
        "multipliers": ("multiplier",),
        "covariance": (STATE, OTHER_STATE),
        "ts": ("sample",),
        "ys": ("sample", STATE),
    }

    def measure(self, function: Callable[[Array], Any]) -> Measures:
        """The statistics of any function of the state, such as a flux or a regional total.

        They are NaN for a cycle of so many loops that `ys` do not resolve it. Raise `samples`.
        """
        if self.period.ndim:
            return jax.vmap(lambda one: one.measure(function))(self)
        values = jax.vmap(lambda y: jnp.asarray(function(y), float))(self.ys)
        return as_jax(_measured(values, self, self._spacing))

    def weights(self) -> Weights:
        """The share of the time that each of `ys` stands for. A sharp cycle's `ts` are uneven."""
        return time_weights(self.ts, self.period, self.kind.matches("cycle"), self._spacing)


@method("measuring")
def _measured(values: Array, attractor: Attractor, spacing: Spacing) -> Measures:
    cycles = attractor.kind.matches("cycle")
    weights = attractor.weights()
    smooth = spacing is Spacing.SMOOTH
    # If the samples do not give the attractor's own measures, those came from finer ones.
    own = Measures.of(stop_gradient(attractor.ys), cycles, stop_gradient(weights), smooth)
    given = xp.stack([attractor.minimum, attractor.maximum, attractor.mean])
    error = abs(xp.stack([own.minimum, own.maximum, own.mean]) - given)
    resolved = (error <= limits.sample_error() * abs(given).max(axis=0)).all()
    return nan_unless(Measures.of(values, cycles, weights, smooth), resolved, values)
