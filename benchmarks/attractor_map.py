"""The least densities over dispersal and enrichment, as in figure 3 of Hauzy et al."""

import jax
import numpy as np

import jaxmeta as jm
from benchmarks import peers
from benchmarks.stiff_ensemble import AXES, POINTS
from benchmarks.table import Seconds, add_row
from benchmarks.timing import best_times, timed

# The paper's protocol: run for 30,000 time units, and measure over the last 10,000.
TS = np.r_[0, np.linspace(20_000, 30_000, 10_001)]


def main() -> None:
    model = jm.models.PredatorPrey(jm.Landscape.complete(2))

    def least(d: jax.Array, E: jax.Array) -> jax.Array:
        return jm.attractor(model.replace(d_N=d, d_P=d, E=E)).minimum

    def ours() -> np.ndarray:
        return jm.sweep(least, AXES)["value"].values.reshape(-1, 4)

    def peer(rtol: float, points: np.ndarray = POINTS) -> np.ndarray:
        return peers.by_numbalsoda(points, TS, rtol, rtol * 1e-4)[:, 1:].min(axis=1)

    first, minima = timed(ours)
    exact = peer(1e-10, POINTS[::7])
    seconds = best_times({"again": ours}, rounds=4)["again"]
    rows = {"jaxmeta": (seconds, minima)}
    rows |= {
        f"numbalsoda, rtol {rtol:g}": timed(lambda rtol=rtol: peer(rtol)) for rtol in (1e-4, 1e-6)
    }
    cycling = exact[:, 1] < 2
    print(f"{len(POINTS)} points; jaxmeta's first run, with compilation, took {first:.0f} s")
    for name, (time, found) in rows.items():
        error = np.median(np.abs(found[::7] / exact - 1).max(axis=1)[cycling])
        print(
            f"{name:24}{time:8.2f} s{time / seconds:7.1f} x jaxmeta's time; median error on "
            f"cycles {error:.0e}"
        )
    # The peer's looser run is far less accurate than ours.
    theirs = rows["numbalsoda, rtol 1e-06"][0]
    peer_times = Seconds(theirs, theirs)
    add_row("attractor map", "numbalsoda", Seconds(seconds, first), peer_times, "100", "5")
