"""A periodic piecewise polynomial: its values, extremes and error, and the mesh that suits it."""

import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from jaxmeta.numerics.backend import Scalar, Vector, stop_gradient, xp
from jaxmeta.numerics.tolerances import cycles, epsilon
from jaxmeta.numerics.tolerances.cycles import DEGREE

Widths = Float[Array, " interval"]
"""Each interval's share of the period."""
Nodes = Float[Array, "interval node n"]
"""The states at the collocation points."""

# An interval runs from -1 to 1. Its polynomial passes through its start and its Radau points.
_POINTS = np.r_[-1, legendre.legroots([0] * (DEGREE - 1) + [-1, 1]).real[:-1], 1]
_TO_POWERS = np.linalg.inv(np.vander(_POINTS, increasing=True))
_DIFFERENTIATE = np.diag(np.arange(1.0, DEGREE + 1), 1)
_LAST_COEFFICIENT = np.linalg.inv(legendre.legvander(_POINTS, DEGREE))[-1]
_QUADRATURE = np.linalg.inv(legendre.legvander(_POINTS[1:], DEGREE - 1))[0]

SLOPES = 2 * np.vander(_POINTS[1:], DEGREE + 1, increasing=True) @ _DIFFERENTIATE @ _TO_POWERS
"""From the start and the nodes of an interval of width 1 to the derivative at its nodes."""


def intervals_for(points: int) -> int:
    """The fewest intervals with so many collocation points that divide into equal segments."""
    count = 2 * -(-points // (2 * DEGREE))
    return count if count <= cycles.SEGMENTS else -(-count // cycles.SEGMENTS) * cycles.SEGMENTS


def starts(u: Nodes) -> Float[Array, "interval n"]:
    return xp.concatenate([u[-1:, -1], u[:-1, -1]])


def with_starts(u: Nodes) -> Float[Array, "interval node+1 n"]:
    return xp.concatenate([starts(u)[:, None], u], axis=1)


def rises(u: Nodes) -> Nodes:
    """The derivative by time at each node, times the width of its interval."""
    return xp.asarray(SLOPES[:, 1:], u.dtype) @ (u - starts(u)[:, None])


def edges(widths: Widths) -> Float[Array, " interval+1"]:
    return xp.concatenate([xp.zeros(1), xp.cumsum(widths)])


def times(widths: Widths) -> Float[Array, "interval node"]:
    """Those of the nodes, in periods."""
    return edges(widths)[:-1, None] + widths[:, None] * xp.asarray((_POINTS[1:] + 1) / 2, float)


def mean(u: Nodes, widths: Widths) -> Vector:
    return widths @ (xp.asarray(_QUADRATURE, u.dtype) @ u)


def _coefficients(values: Float[Array, "interval node+1 n"]) -> Float[Array, "power interval n"]:
    return (xp.asarray(_TO_POWERS, values.dtype) @ values).swapaxes(0, 1)


def _horner(coefficients: Array, x: Array) -> Array:
    value = coefficients[-1]
    for power in reversed(range(len(coefficients) - 1)):
        value = value * x + coefficients[power]
    return value


def interpolated(values: Float[Array, "interval node+1 n"], widths: Widths, at: Array) -> Array:
    """The polynomials through values `with_starts`, at times between 0 and 1."""
    ends = edges(widths)
    index = xp.clip(xp.searchsorted(ends, at) - 1, 0, len(widths) - 1)
    x = 2 * (at - ends[index]) / widths[index] - 1
    return _horner(_coefficients(values)[:, index], x[..., None])


def maximum(u: Nodes) -> Vector:
    """The greatest value of each state, between the nodes too."""
    values = with_starts(u)
    coefficients = _coefficients(values)
    powers = xp.arange(1, DEGREE + 1, dtype=u.dtype)[:, None, None]
    slope = powers * stop_gradient(coefficients)[1:]
    bend = powers[:-1] * slope[1:]
    x = xp.asarray(_POINTS, u.dtype)[xp.argmax(values, axis=1)]
    for _ in range(cycles.SUMMIT_STEPS):
        curvature = _horner(bend, x)
        x = xp.clip(x - _horner(slope, x) / xp.where(curvature < 0, curvature, xp.inf), -1, 1)
    return xp.maximum(_horner(coefficients, x), values.max(axis=1)).max(axis=0)


def errors(u: Nodes, units: Float[Array, "#interval n"]) -> Widths:
    """Each interval's last Legendre coefficient in these units, which bounds its error."""
    last = xp.asarray(_LAST_COEFFICIENT[1:], u.dtype) @ (u - starts(u)[:, None])
    return abs(last / units).max(axis=1)


def equidistributed(widths: Widths, errors: Widths) -> tuple[Widths, Scalar]:
    """The mesh whose intervals have about the same error (de Boor 1973), and its largest."""
    own = (errors + epsilon()) ** (1 / DEGREE) / widths
    # A coefficient may vanish by chance, so its neighbours count too.
    around = xp.concatenate([own[-1:], own, own[:1]])
    density = xp.maximum(own, xp.sqrt(around[:-2] * around[2:]))
    density = density + cycles.EVEN_SHARE * (density @ widths)
    weights = density * widths
    largest = ((own / density).max() * weights.mean()) ** DEGREE
    return divided(edges(widths), weights, len(widths)), largest


def divided(ends: Vector, weights: Vector, count: int) -> Widths:
    """So many intervals of equal weight, from the weights between these ends."""
    total = edges(weights)
    return xp.diff(xp.interp(xp.linspace(0, total[-1], count + 1), total, ends))


def halved(u: Nodes, widths: Widths) -> tuple[Nodes, Widths]:
    """The same polynomials, with each interval cut in two. What is constant stays exactly so."""
    halves = np.r_[_POINTS[1:] - 1, _POINTS[1:] + 1] / 2
    weights = np.vander(halves, DEGREE + 1, increasing=True) @ _TO_POWERS
    first = starts(u)[:, None]
    values = first + xp.asarray(weights[:, 1:], u.dtype) @ (u - first)
    return values.reshape(-1, *u.shape[1:]), xp.repeat(widths / 2, 2)


def doubled(u: Nodes, widths: Widths, sign: int) -> tuple[Nodes, Widths]:
    """Twice round on as many intervals. With a `sign` of -1, `u` is reversed after each period."""
    pairs = widths[::2] + widths[1::2]
    values = with_starts(u)
    signs = np.ones((*values.shape[:2], 1), u.dtype)
    signs[0, 0] = sign
    once = interpolated(values * signs, widths, times(pairs))
    return xp.concatenate([once, sign * once]), xp.concatenate([pairs, pairs]) / 2
