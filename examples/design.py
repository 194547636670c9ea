"""Design by gradient: share out enrichment, or a budget for links, to the best effect."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

import jaxmeta as jm

LINKS = [(0, 1), (1, 0), (1, 2), (2, 1), (2, 0), (2, 3), (3, 0)]


def best_shares(
    benefit: Callable[[jax.Array], jax.Array], count: int, steps: int = 300
) -> jax.Array:
    """Shares that sum to 1 and locally maximise the benefit, starting from equal ones."""
    optimiser, logits = optax.adam(optax.cosine_decay_schedule(0.3, steps)), jnp.zeros(count)
    slope, state = jax.jit(jax.grad(lambda x: -benefit(jax.nn.softmax(x)))), optimiser.init(logits)
    for _ in range(steps):
        updates, state = optimiser.update(slope(logits), state)
        logits += updates
    return jax.nn.softmax(logits)


def tolerated_enrichment(share: jax.Array) -> jax.Array:
    """The enrichment at which three unequal patches start to cycle, if it is shared out so."""
    land = jm.Landscape.ring(3)
    model = jm.models.PredatorPrey(land, K0=[14, 18, 22], share=share, d_N=0.01, d_P=0.01)
    return jm.threshold(model, "E", (0, 100)).value


def chi(share: jax.Array) -> jax.Array:
    """The offspring per generation if a total weight of 2 is spread so over the links."""
    births = jnp.array([1.5, 3.0, 2.0, 0.5]).reshape(4, 1, 1)
    land = jm.Landscape.from_edges(LINKS, 2 * share)
    return jm.persistence(jm.models.StageStructured(land, [[0]], births)).chi


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for benefit, count in ((tolerated_enrichment, 3), (chi, len(LINKS))):
        share = best_shares(benefit, count)
        before, after = benefit(jnp.ones(count) / count), benefit(share)
        print(f"{benefit.__name__}: from {before:.3f} to {after:.3f} with shares {share.round(3)}")
