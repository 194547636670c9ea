"""Random consumption rates, as in Appendix S5 of Haegeman & Loreau (2014)."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmeta.numerics import checks


def species_pool(
    key: Array, species: int, patches: int, trade_off: str | None = None, total: Any = None
) -> Float[Array, "species patch"]:
    """Exponential consumption rates `c` for `ConsumerResource`, conditioned on a trade-off.

    With "linear", each species' rates sum to `total`; with "quadratic", their squares do. With
    None they are independent, and `total` is their expected sum. It defaults to `patches`. The
    paper accepts draws near the total; these meet it exactly.

    >>> c = jm.models.species_pool(jax.random.key(0), 3, 5, "quadratic", total=100)
    >>> print((c**2).sum(axis=1).round(9))
    [100. 100. 100.]
    """
    shape = checks.as_count("species", species), checks.as_count("patches", patches)
    total = checks.as_scalar("total", patches if total is None else total, checks.POSITIVE)
    checks.require_known("trade_off", trade_off or "none", ("none", "linear", "quadratic"))
    if trade_off != "quadratic":
        draws = jax.random.exponential(key, shape)
        return (
            total * draws / (draws.sum(axis=1, keepdims=True) if trade_off == "linear" else patches)
        )

    # On the sphere, rates of mean 1 have a density of exp(-sum). It is resampled from even draws.
    directions, choice = jax.random.split(key)
    draws = jnp.abs(jax.random.normal(directions, (shape[0], 4096, shape[1])))
    draws *= jnp.sqrt(total) / jnp.linalg.norm(draws, axis=-1, keepdims=True)
    return draws[jnp.arange(shape[0]), jax.random.categorical(choice, -draws.sum(axis=-1))]
