"""Random counts, held as floats, and the interval of a share that was counted.

A count whose mean or chance is not allowed is NaN.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmeta.numerics.checks import Domain

CONFIDENCE = Domain("above 0 and below 1", lambda x: (x > 0) & (x < 1))

# JAX draws from Poisson's law in float32, whose rounding distorts the law of larger means.
_LARGEST_EXACT_MEAN = 1e4


def poisson(key: Array, mean: Array) -> Array:
    """A large count comes from the Cornish-Fisher expansion, whose error is of order 1 / mean."""
    exact_key, normal_key = jax.random.split(key)
    small = (mean >= 0) & (mean <= _LARGEST_EXACT_MEAN)
    exact = jax.random.poisson(exact_key, jnp.where(small, mean, 0)).astype(mean.dtype)
    z = jax.random.normal(normal_key, mean.shape, mean.dtype)
    return jnp.where(small, exact, jnp.round(mean + jnp.sqrt(mean) * z + (z**2 - 1) / 6))


def rounded(key: Array, x: Array) -> Array:
    """One of the two whole numbers beside `x`, with a mean of `x`."""
    below = jnp.floor(x)
    return below + (jax.random.uniform(key, x.shape, x.dtype) < x - below)


def scattered(
    key: Array,
    counts: Float[Array, "*kind place"],
    sources: Int[Array, " way"],
    chances: Float[Array, "*kind way"],
) -> tuple[Float[Array, "*kind way"], Float[Array, "*kind place"]]:
    """How many take each way out of its source, and how many take none: a multinomial draw.

    In round k every place makes the binomial draw for its k-th way.
    """
    order = jnp.argsort(sources)
    degrees = jnp.bincount(sources, length=counts.shape[-1])
    firsts = jnp.cumsum(degrees) - degrees

    def one_round(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        taken, left, chance_left = carry
        ways = jnp.where(k < degrees, order.at[firsts + k].get(mode="clip"), len(sources))
        chance = chances.at[..., ways].get(mode="fill", fill_value=0)
        share = jnp.where(chance == 0, 0, chance / jnp.maximum(chance_left, chance))
        drawn = jax.random.binomial(jax.random.fold_in(key, k), left, share, dtype=left.dtype)
        return taken.at[..., ways].set(drawn, mode="drop"), left - drawn, chance_left - chance

    start = jnp.zeros_like(chances), counts, jnp.ones_like(counts)
    return jax.lax.fori_loop(0, degrees.max(), one_round, start)[:2] if len(sources) else start[:2]


def wilson_interval(share: Array, count: int, z: Array | float) -> Array:
    """Wilson's (1927) interval, which holds near 0 and 1 too."""
    centre = share + z**2 / (2 * count)
    half = z * jnp.sqrt(share * (1 - share) / count + z**2 / (4 * count**2))
    return jnp.clip(jnp.stack([centre - half, centre + half]) / (1 + z**2 / count), 0, 1)
