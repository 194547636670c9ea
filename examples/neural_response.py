"""Learn a functional response with a network, then analyse the trained model like any other."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxmeta as jm

TS = jnp.linspace(0, 0.25, 4)


class Learned(jm.Metacommunity):
    """Predator and prey, where the network gives the attack rate at each density of prey."""

    network: eqx.nn.MLP
    K0: float = 18.3
    compartments = ("N", "P")

    def response(self, N: jax.Array) -> jax.Array:
        return N * jnp.exp(1 + jax.vmap(self.network)(N / 10))

    def reaction(self, t: Any, y: jax.Array) -> list[jax.Array]:
        N, P = y
        eaten = self.response(N) * P
        return [10 * N * (1 - N / self.K0) - eaten, 0.1 * eaten - P]

    def dispersal(self) -> float:
        return 0.0


def train(steps: int = 1500) -> Learned:
    """From short runs of the true model with 1% noise."""
    keys, land = jax.random.split(jax.random.key(0), 3), jm.Landscape.chain(1)
    starts = jnp.exp(jax.random.uniform(keys[0], (48, 2, 1), minval=-0.5, maxval=2.2))

    def runs(model: Any) -> jax.Array:
        small = starts * jnp.array([[1], [0.4]])
        return jax.vmap(lambda y0: jm.simulate(model, TS, y0, rtol=1e-4, max_steps=100).ys)(small)

    data = jnp.log(runs(jm.models.PredatorPrey(land)))
    data += 0.01 * jax.random.normal(keys[1], data.shape)
    network = eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, key=keys[2])
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, steps))

    @eqx.filter_jit
    def improve(network: eqx.nn.MLP, state: Any) -> tuple[eqx.nn.MLP, Any]:
        def loss(network: eqx.nn.MLP) -> jax.Array:
            return jnp.mean((jnp.log(runs(Learned(land, network))) - data) ** 2)

        updates, state = optimiser.update(eqx.filter_grad(loss)(network), state)
        return eqx.apply_updates(network, updates), state

    state = optimiser.init(eqx.filter(network, eqx.is_array))
    for _ in range(steps):
        network, state = improve(network, state)
    return Learned(land, network)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    onset = jm.threshold(train(), "K0", (10, 40))
    print(f"{onset.kind} at K0 = {onset.value:.3f}; the true model's is at {220 / 9:.3f}")
