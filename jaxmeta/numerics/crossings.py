"""What the values and slopes of some quantities at two points say of their zeros in between.

Slopes are per distance between the points.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmeta.numerics import linear

Values = Float[Array, " quantity"]
Ends = tuple[Values, Values]


def time_to_zero(values: Values, slopes: Values, rounding: Any) -> Values:
    """How far ahead each would vanish, by extrapolation; infinite if it is not nearing zero."""
    nearing = (values * slopes < 0) & (jnp.abs(values) > 20 * rounding)
    return jnp.where(nearing, -values / slopes, jnp.inf)


def keeps_sign(values: Ends, slopes: Ends, sign: Any, rounding: Any) -> Bool[Array, " quantity"]:
    """Whether each is smooth enough that it cannot have crossed zero and returned.

    A curve that bends one way lies between its chord and the point where its tangents meet.
    """
    (a, b), (a_slope, b_slope), slack = values, slopes, 100 * rounding
    inner = jnp.stack([a + a_slope / 2, b - b_slope / 2])
    meeting = jnp.clip(linear.finite((b - a - b_slope) / (a_slope - b_slope)), 0, 1)
    corner = jnp.where(meeting < 1, a + meeting * a_slope, b)
    same_side = sign * jnp.r_[inner, corner[None]] >= -slack
    foreseen = jnp.abs(inner - (a + b) / 2) <= 0.6 * jnp.maximum(jnp.abs(a), jnp.abs(b)) + slack
    return same_side.all(axis=0) & foreseen.all(axis=0)


def secant(values: Ends, slopes: Ends, rounding: Any) -> tuple[Values, Bool[Array, " quantity"]]:
    """The fraction at which each chord vanishes, and whether the quantity keeps to its chord."""
    a, b = values
    straight = jnp.abs(jnp.stack(slopes) - (b - a)) <= jnp.abs(b - a) / 4 + 100 * rounding
    return jnp.clip(linear.finite(a / (a - b)), 0, 1), straight.all(axis=0)


def beside(root: Float[Array, ""], reliable: Bool[Array, ""]) -> Float[Array, ""]:
    """Where to divide a bracket: near its root, but not on it, where Newton may be singular."""
    return jnp.where(reliable, root + jnp.where(root < 0.5, 0.03, -0.03), 0.47)
