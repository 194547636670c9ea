"""The orbit diagram of a Ricker model on a ring of ten patches, beside a loop in Numba."""

import functools
from typing import Any

import jax.numpy as jnp
import numba
import numpy as np

import jaxmeta as jm
from benchmarks import table
from benchmarks.timing import best_times, timed

PATCHES = 10
RATES = np.linspace(1.5, 4, 10_000)
K = np.linspace(1, 2, PATCHES)
START = np.linspace(0.5, 1.5, PATCHES)
LEAVING = 0.1
TRANSIENT = 1000
KEPT = 100


class Ricker(jm.DiscreteMetacommunity):
    r: float = 1.0
    K: float = 1.0
    d: float = 0.1
    compartments = ("N",)

    def growth(self, t: Any, y: Any) -> Any:
        return y * jnp.exp(self.r * (1 - y / self.K))

    def dispersal(self) -> Any:
        return [self.d]


def _loop(rates: np.ndarray) -> np.ndarray:
    """It knows that the patches form a ring, and has every size and constant compiled in."""
    kept = np.empty((len(rates), KEPT))
    grown = np.empty(PATCHES + 2)
    for i, r in enumerate(rates):
        y = START.copy()
        for t in range(1, TRANSIENT + KEPT):
            for j in range(PATCHES):
                grown[j + 1] = y[j] * np.exp(r * (1 - y[j] / K[j]))
            grown[0] = grown[PATCHES]
            grown[PATCHES + 1] = grown[1]
            for j in range(PATCHES):
                y[j] = (1 - LEAVING) * grown[j + 1] + LEAVING / 2 * (grown[j] + grown[j + 2])
            if t >= TRANSIENT:
                kept[i, t - TRANSIENT] = y[0]
    return kept


def main() -> None:
    model = Ricker(jm.Landscape.ring(PATCHES), K=K, d=LEAVING)
    ts = np.r_[0, TRANSIENT + np.arange(KEPT)]

    def orbit(r: Any) -> Any:
        return jm.simulate(model.replace(r=r), ts, START[None]).ys[1:, 0, 0]

    runs = {"jaxmeta": lambda: jm.sweep(orbit, {"r": RATES})["value"].values}
    for name, fast in (("Numba", False), ("Numba with fastmath", True)):
        runs[name] = functools.partial(numba.njit(_loop, fastmath=fast, error_model="numpy"), RATES)
    first = {name: timed(run) for name, run in runs.items()}
    times = best_times(runs, rounds=5)
    # Chaos magnifies rounding, so only the orbits before it can be compared step by step.
    regular = RATES < 2.5
    for name, (whole, orbits) in first.items():
        gap = np.abs(orbits / first["Numba"][1] - 1)[regular].max()
        print(f"{name:22}{times[name]:7.3f} s, first {whole:5.2f} s; differs by {gap:.0e}")
    peer = min(list(runs)[1:], key=times.__getitem__)
    ours, theirs = (table.Seconds(times[x], first[x][0]) for x in ("jaxmeta", peer))
    table.add_row("10,000 orbits of a Ricker ring", peer, ours, theirs, "2")
