"""What samples of a smooth trajectory say about it.

The samples are evenly spaced, in time or in a smooth function of it.
"""

import numpy as np
from jaxtyping import Array, Float, Int

from jaxmeta.numerics.backend import Flag, Mask, Vector, stop_gradient, xp
from jaxmeta.numerics.tolerances import attractors as limits

Samples = Float[Array, "sample n"]

_OFFSETS = np.arange(-3, 4)
_TO_POLYNOMIAL = np.linalg.inv(np.vander(_OFFSETS.astype(float)))
_NEWTON_STEPS = 4


def is_deep(samples: Samples) -> Mask:
    """The columns that keep their sign over so wide a range that their logarithms are smoother."""
    size = abs(stop_gradient(samples))
    keeps_sign = (samples > 0).all(axis=0) | (samples < 0).all(axis=0)
    return keeps_sign & (size.max(axis=0) > limits.DEEP_TROUGH * size.min(axis=0))


def _horner(coefficients: list[Array], x: Array) -> Array:
    value = coefficients[0]
    for coefficient in coefficients[1:]:
        value = value * x + coefficient
    return value


def _derivative(coefficients: list[Array]) -> list[Array]:
    return [
        c * power for c, power in zip(coefficients, range(len(coefficients))[:0:-1], strict=False)
    ]


def summits(samples: Samples, index: Int[Array, "peak n"], periodic: Flag) -> Array:
    """The top of the polynomial through the seven samples around each of these local maxima."""
    columns = np.arange(samples.shape[1])
    centre = samples[index, columns]
    around = samples[(index + _OFFSETS[:, None, None]) % len(samples), columns]
    deep = is_deep(samples)
    ratios = xp.where(deep, around, 1) / xp.where(deep, centre, 1)
    sign = xp.sign(stop_gradient(centre))
    rises = xp.where(deep, sign * xp.log(ratios), around - centre)
    polynomial = list(xp.tensordot(xp.asarray(_TO_POLYNOMIAL, float), rises, 1))
    slope = _derivative(stop_gradient(polynomial))
    bend = _derivative(slope)
    x = xp.zeros(index.shape)
    for _ in range(_NEWTON_STEPS):
        curvature = _horner(bend, x)
        x = xp.clip(x - xp.where(curvature < 0, _horner(slope, x) / curvature, 0), -1, 1)
    inside = periodic | ((index >= 3) & (index < len(samples) - 3))
    rise = xp.where(inside, _horner(polynomial, x), 0)
    return xp.where(deep, centre * xp.exp(xp.where(deep, sign * rise, 0)), centre + rise)


def peaks(samples: Samples, periodic: Flag, counted: Mask | None = None) -> Int[Array, "peak n"]:
    """The first local maxima of each column, then the number of samples. A level column has one.

    Only the samples that are `counted` can be one.
    """
    position = xp.arange(len(samples))[:, None]
    found = (samples > xp.roll(samples, 1, axis=0)) & (samples >= xp.roll(samples, -1, axis=0))
    found &= periodic | ((position > 0) & (position < len(samples) - 1))
    if counted is not None:
        found &= counted[:, None]
    level = xp.ptp(samples, axis=0) <= limits.level() * abs(samples).max(axis=0)
    seen = xp.cumsum(xp.where(level, position == 0, found), axis=0)
    return searchsorted_columns(seen, xp.arange(1, limits.MOST_EXTREMA + 1))


def searchsorted_columns(table: Array, values: Array) -> Int[Array, "value n"]:
    """Where each value first occurs in each column of a table of rising whole numbers."""
    rows, count = table.shape
    shifts = (rows + len(values) + 1) * np.arange(count)
    found = xp.searchsorted((table + shifts).T.ravel(), values[:, None] + shifts)
    return found - rows * np.arange(count)


def moments(samples: Samples, weights: Float[Array, " sample"]) -> tuple[Vector, Array]:
    """Means and covariances. Round a cycle, such sums converge faster than any power."""
    shares = weights[:, None]
    mean = (shares * samples).sum(axis=0)
    return mean, (shares * (samples - mean)).T @ (samples - mean)


def periodic_slope(values: Float[Array, " sample"]) -> Float[Array, " sample"]:
    """The derivative by the sample's number, of a periodic function, by Fourier's series."""
    waves = 2j * np.pi * np.fft.rfftfreq(len(values))
    return xp.fft.irfft(xp.asarray(waves, complex) * xp.fft.rfft(values), len(values))


def periodic_difference(samples: Samples, order: int) -> Samples:
    """The central difference of an even order."""
    wrapped = xp.concatenate([samples[-order // 2 :], samples, samples[: order // 2]])
    return xp.diff(wrapped, order, axis=0)
