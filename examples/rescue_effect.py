"""Dispersal rescues a metapopulation from bad years, unless all patches have them together."""

import jax
import numpy as np

import jaxmeta as jm
from examples.seasonal_harvest import Stock


def main() -> None:
    model = Stock(jm.Landscape.complete(4), r=0.3, K=20)
    print("dispersal  correlation  lost within 100 years (95% interval)")
    for d, correlation in [(0, 0), (0.05, 0), (0.05, 0.9)]:
        risk = jm.extinction(
            model.replace(d=d),
            np.arange(101),
            np.full((1, 4), 20),
            noise=jm.Noise(environmental=0.6, correlation=correlation),
            key=0,
            extinct_below=1,
            replicates=500,
        )
        low, high = risk.probability_interval[:, -1, 0]
        print(f"{d:9}{correlation:13}  {risk.probability[-1, 0]:.2f} ({low:.2f} to {high:.2f})")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
