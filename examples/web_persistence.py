"""Large predators keep food webs together, as Brose, Williams & Martinez (2006) found.

Ten niche webs of 20 species run on five patches, at four ratios of predator to prey mass.
"""

import jax
import numpy as np

import jaxmeta as jm


def main() -> None:
    land = jm.Landscape.ring(5)
    webs = [jm.models.FoodWeb.from_niche(land, 20, 0.15, seed, h=1.2) for seed in range(10)]

    def survivors(feeding: jax.Array, Z: float) -> jax.Array:
        run = jm.simulate(webs[0].replace(feeding=feeding, Z=Z), [0, 2000], rtol=1e-6)
        return jm.metrics.richness(run.ys[-1], threshold=1e-6).regional

    axes = {"feeding": np.stack([web.feeding for web in webs]), "Z": [0.1, 1, 10, 100]}
    print(jm.sweep(survivors, axes)["value"].mean("feeding").to_pandas().rename("species left"))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
