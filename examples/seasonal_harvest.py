"""A stock that grows in summer is harvested once a year. Which share gives the largest catch?"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmeta as jm


class Stock(jm.Metacommunity):
    r: float = 1.0
    K: float = 100.0
    d: float = 0.2
    compartments = ("N",)

    def reaction(self, t: float, y: jax.Array) -> jax.Array:
        return self.r * y * (1 - y / self.K)

    def dispersal(self) -> list[float]:
        return [self.d]


def main() -> None:
    summers = jm.Forcing(lambda t: 1 - jnp.cos(2 * jnp.pi * t), period=1)
    model = Stock(jm.Landscape.complete(2), r=summers)

    def catch(share: float) -> jax.Array:
        # Patch 1 is a reserve. The cycle starts just after the harvest.
        harvest = jm.Pulse(0, lambda y: y.at[0, 0].multiply(1 - share), period=1)
        return jm.attractor(model, pulses=[harvest]).ys[0, 0, 0] * share / (1 - share)

    print(jm.sweep(catch, {"share": np.linspace(0.1, 0.9, 9)})["value"].to_pandas().round(2))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
