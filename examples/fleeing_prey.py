"""Prey that flee from predators, which have a landscape of their own and may die on the way.

How does the strength of flight shift the enrichment at which the system starts to cycle?
"""

import jax

import jaxmeta as jm


def main() -> None:
    model = jm.models.PredatorPrey(
        jm.Landscape.ring(4),
        landscapes={"P": jm.Landscape.complete(4)},
        dispersal_loss={"P": 0.05},
        responds_to={"N": "P"},
        responsiveness=0,
    )
    curve = jm.track(model, "E", (0, 100), along="responsiveness", values=[0, 0.1, 0.25, 0.5])
    for strength, onset in zip(curve.along, curve.value, strict=True):
        print(f"responsiveness {strength:4.2f}: cycles from E = {onset:.2f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
