"""Fit the Rosenzweig-MacArthur model to Veilleux's cultures of Paramecium and Didinium.

Pass a file of times, prey and predators: python -m examples.veilleux vr.raw_fixed.txt
"""

import sys
from typing import Any

import jax

import jaxmeta as jm


def fitted(path: str) -> Any:
    guess = jm.models.PredatorPrey(
        jm.Landscape.complete(1), r=2, K0=400, a=0.04, t_h=0.2, e=0.5, m=1
    )
    table = jm.read_series(path).set_axis(["Paramecium", "Didinium"], axis="columns")
    return jm.fit(guess, table, ["r", "K0", "a", "t_h", "e", "m"], observe=["N", "P"], restarts=8)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(found := fitted(sys.argv[1]))
    jm.plot.fit(found).figure.savefig("veilleux.png", dpi=150)
