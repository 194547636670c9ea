"""The stiff ensemble's 256 points, for a user's own food chain on two patches."""

from typing import Any

import jax
import numpy as np

import jaxmeta as jm
from benchmarks import peers
from benchmarks.stiff_ensemble import MATCHED_ERROR, by_lsoda, swept
from benchmarks.table import add_row
from benchmarks.timing import race


class FoodChain(jm.Metacommunity):
    """The three levels of Hastings & Powell (1991)."""

    K: float = 1.0
    d: float = 1.0
    compartments = ("R", "C", "P")

    def reaction(self, t: Any, y: jax.Array) -> list[jax.Array]:
        R, C, P = y
        grazed, hunted = 5 * R * C / (1 + 2 * R), 0.1 * C * P / (1 + 2 * C)
        return [R * (1 - R / self.K) - grazed, grazed - hunted - 0.4 * C, hunted - 0.01 * P]

    def dispersal(self) -> float:
        return self.d


def main() -> None:
    chain = FoodChain(jm.Landscape.complete(2))
    y0 = np.array([[0.8, 0.7], [0.2, 0.25], [8, 8.5]])
    ours = swept(lambda d, E: chain.replace(d=d, K=1 + E * np.arange(2) / 100), y0)
    lsoda = by_lsoda(peers.chain_field, y0)
    solvers = {"jaxmeta": (ours, (1e-5, 1e-6, 1e-7)), "numbalsoda": (lsoda, (1e-6, 1e-7, 1e-8))}
    times = race(solvers, lambda: lsoda(1e-13), MATCHED_ERROR)
    add_row("the same for a user's food chain", "numbalsoda", *times.values())
