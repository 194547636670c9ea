"""1,024 two-patch predator-prey systems that are not stiff: dispersal is from 0.01 to 1."""

import importlib
import itertools

import diffrax
import numpy as np

import jaxmeta as jm
from benchmarks import peers
from benchmarks.stiff_ensemble import MATCHED_ERROR, hauzy, of_peer, swept
from benchmarks.table import add_row
from benchmarks.timing import race

AXES = {"d": np.logspace(-2, 0, 32), "E": np.linspace(0, 30, 32)}
POINTS = np.array(list(itertools.product(*AXES.values())))


def main() -> None:
    y0 = peers.START.reshape(2, 2)
    ours = 3e-5, 3e-6, 3e-7
    solvers = {
        "with solver=DOP853()": (swept(hauzy, y0, AXES, solver=jm.DOP853()), ours),
        "vmapped Tsit5": (of_peer(peers.vmapped(diffrax.Tsit5()), POINTS), (1e-5, 1e-6, 1e-7)),
        "by default": (swept(hauzy, y0, AXES), ours),
    }
    # The first sweep imports xarray, and no whole job counts its imports.
    importlib.import_module("xarray")
    times = race(solvers, lambda: of_peer(peers.by_numbalsoda, POINTS)(1e-12), MATCHED_ERROR)
    theirs = times.pop("vmapped Tsit5")
    for name, seconds in times.items():
        add_row(f"1,024 non-stiff systems, {name}", "vmapped Tsit5", seconds, theirs, "8", "1")
