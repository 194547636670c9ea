"""The stiff ensemble's 256 points, for a user's own model and for a ring of ten patches."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxmeta as jm
from benchmarks import peers
from benchmarks.stiff_ensemble import MATCHED_ERROR, POINTS, TS, swept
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


def compare(model_at: Callable[..., Any], field: Any, y0: np.ndarray) -> None:
    def peer(rtol: float) -> np.ndarray:
        return peers.lsoda_loop(field.address, y0.ravel(), POINTS, TS, rtol, rtol / 1e4)[:, -1]

    solvers = {
        "jaxmeta": (swept(model_at, y0), (1e-5, 1e-6, 1e-7)),
        "numbalsoda": (peer, (1e-6, 1e-7, 1e-8)),
    }
    race(solvers, peer(1e-13), MATCHED_ERROR)


def main() -> None:
    print("A food chain on two patches")
    chain = FoodChain(jm.Landscape.complete(2))
    start = np.array([[0.8, 0.7], [0.2, 0.25], [8, 8.5]])
    compare(lambda d, E: chain.replace(d=d, K=1 + E * np.arange(2) / 100), peers.chain_field, start)
    print("PredatorPrey on a ring of ten")
    ring = jm.models.PredatorPrey(jm.Landscape.ring(10))
    compare(
        lambda d, E: ring.replace(d_N=d, d_P=d, K0=22 + E * np.arange(10) / 9),
        peers.ring_field,
        np.array([np.linspace(5, 6, 10), np.linspace(2, 2.5, 10)]),
    )
