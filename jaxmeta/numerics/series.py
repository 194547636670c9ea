"""What evenly spaced samples of a smooth trajectory say about it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

Samples = Float[Array, "sample n"]

_OFFSETS = np.arange(-3, 4)
_TO_POLYNOMIAL = np.linalg.inv(np.vander(_OFFSETS.astype(float)))


def _summit(
    values: Float[Array, " sample"], index: Int[Array, ""], periodic: Bool[Array, ""]
) -> Float[Array, ""]:
    """The top of the polynomial through the seven samples around a local maximum."""
    around = values[(index + _OFFSETS) % len(values)] - values[index]
    polynomial = jnp.asarray(_TO_POLYNOMIAL, values.dtype) @ around
    slope = jnp.polyder(jax.lax.stop_gradient(polynomial))

    def newton(_: int, x: Array) -> Array:
        bend = jnp.polyval(jnp.polyder(slope), x)
        return jnp.clip(x - jnp.where(bend < 0, jnp.polyval(slope, x) / bend, 0), -1, 1)

    x = jax.lax.fori_loop(0, 4, newton, jnp.zeros((), values.dtype))
    inside = periodic | ((index >= 3) & (index < len(values) - 3))
    return values[index] + jnp.where(inside, jnp.polyval(polynomial, x), 0)


def maximum(samples: Samples, periodic: Bool[Array, ""]) -> Float[Array, " n"]:
    """Each column's greatest value, between the samples too."""
    return jax.vmap(lambda x: _summit(x, jnp.argmax(x), periodic), 1)(samples)


def local_maxima(
    samples: Samples, periodic: Bool[Array, ""], count: int, smooth: bool
) -> Float[Array, "count n"]:
    """The first `count` local maxima of each column, then NaN. A level column has one."""

    def column(x: Float[Array, " sample"]) -> Float[Array, " count"]:
        position = jnp.arange(len(x))
        peaks = (x > jnp.roll(x, 1)) & (x >= jnp.roll(x, -1))
        peaks &= periodic | ((position > 0) & (position < len(x) - 1))
        level = jnp.ptp(x) <= jnp.finfo(x.dtype).eps ** 0.6 * jnp.abs(x).max()
        seen = jnp.cumsum(jnp.where(level, position == 0, peaks))
        index = jnp.searchsorted(seen, jnp.arange(1, count + 1))
        tops = jax.vmap(lambda i: _summit(x, i % len(x), periodic))(index) if smooth else x[index]
        return jnp.where(index < len(x), tops, jnp.nan)

    return jax.vmap(column, 1, 1)(samples)


def moments(samples: Samples, weights: Array | None) -> tuple[Array, Float[Array, "n n"]]:
    """Means and covariances. Over a period, even weights converge faster than any power."""
    shares = 1 / len(samples) if weights is None else weights[:, None]
    mean = (shares * samples).sum(axis=0)
    return mean, (shares * (samples - mean)).T @ (samples - mean)


class Returns(NamedTuple):
    """Earlier passes through the plane across the trajectory at its last point, latest first.

    `lags` are in samples. `misses` are distances from that point over `amplitude`, or infinite
    where there was no pass.
    """

    lags: Float[Array, " pass"]
    misses: Float[Array, " pass"]
    total: Int[Array, ""]
    amplitude: Float[Array, ""]


def returns(samples: Samples, heading: Float[Array, " n"], most: int = 16) -> Returns:
    """Where a trajectory, now moving along `heading`, came by before."""
    offsets = (samples - samples[-1])[::-1]
    height = offsets @ heading
    crossed = ((height[:-1] > 0) & (height[1:] <= 0)).at[0].set(False)
    index = jnp.searchsorted(jnp.cumsum(crossed), jnp.arange(1, most + 1))
    fraction = height[index] / (height[index] - height[index + 1])
    points = offsets[index] + fraction[:, None] * (offsets[index + 1] - offsets[index])
    amplitude = jnp.ptp(offsets[: len(offsets) // 4], axis=0).max()
    misses = jnp.where(index < len(crossed), jnp.abs(points).max(axis=1) / amplitude, jnp.inf)
    return Returns(index + fraction, misses, crossed.sum(dtype=jnp.int32), amplitude)
