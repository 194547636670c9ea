"""1,024 two-patch predator-prey systems that are not stiff: dispersal is from 0.01 to 1."""

import itertools

import diffrax
import numpy as np

from benchmarks import peers
from benchmarks.stiff_ensemble import MATCHED_ERROR, hauzy, of_peer, swept
from benchmarks.table import add_row
from benchmarks.timing import race

AXES = {"d": np.logspace(-2, 0, 32), "E": np.linspace(0, 30, 32)}
POINTS = np.array(list(itertools.product(*AXES.values())))


def main() -> None:
    solvers = {
        "jaxmeta": (swept(hauzy, peers.START.reshape(2, 2), AXES), (3e-5, 3e-6, 3e-7)),
        "vmapped Tsit5": (of_peer(peers.vmapped(diffrax.Tsit5()), POINTS), (1e-5, 1e-6, 1e-7)),
    }
    times = race(solvers, lambda: of_peer(peers.by_numbalsoda, POINTS)(1e-12), MATCHED_ERROR)
    add_row("1,024 non-stiff systems", "vmapped Tsit5", *times.values(), whole_target="1")
