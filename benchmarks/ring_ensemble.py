"""The stiff ensemble's 256 points, on a ring of ten unequal patches."""

import numpy as np

import jaxmeta as jm
from benchmarks import peers
from benchmarks.stiff_ensemble import MATCHED_ERROR, by_lsoda, swept
from benchmarks.table import add_row
from benchmarks.timing import race


def main() -> None:
    ring = jm.models.PredatorPrey(jm.Landscape.ring(10))
    y0 = np.array([np.linspace(5, 6, 10), np.linspace(2, 2.5, 10)])
    ours = swept(lambda d, E: ring.replace(d_N=d, d_P=d, K0=22 + E * np.arange(10) / 9), y0)
    lsoda = by_lsoda(peers.ring_field, y0)
    solvers = {"jaxmeta": (ours, (3e-6, 1e-6, 2e-7)), "numbalsoda": (lsoda, (1e-6, 1e-7, 1e-8))}
    times = race(solvers, lambda: lsoda(1e-12), MATCHED_ERROR)
    add_row("the same on a ring of 10", "numbalsoda", *times.values(), "4")
