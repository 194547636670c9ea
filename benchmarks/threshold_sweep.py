"""The time and peak memory of 100,000 enrichment thresholds."""

import resource
import sys

import numpy as np

import jaxmeta as jm
from benchmarks.timing import timed


def main() -> None:
    model = jm.models.PredatorPrey(jm.Landscape.complete(2))
    axes = {"d": np.logspace(-4, 4, 1000), "alpha": np.linspace(0, 1, 100)}

    def onset(d: float, alpha: float) -> object:
        return jm.threshold(model.replace(d_N=d, d_P=d, alpha=alpha), "E", (0, 30))

    compiling, _ = timed(lambda: jm.sweep(onset, {name: x[:30] for name, x in axes.items()}))
    seconds, data = timed(lambda: jm.sweep(onset, axes))
    found, count = int(data["ok"].sum()), data["ok"].size
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(f"{found} of {count} in {seconds:.1f} s, {seconds / count * 1e3:.2f} ms each")
    print(f"first sweep, with compilation: {compiling:.0f} s; peak memory: {peak / 1e9:.2f} GB")
