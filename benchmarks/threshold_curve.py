"""The curve E_thr(d) of two patches, for d from 1e-4 to 1e4, by continuation of its Hopf point."""

import shutil
import tempfile
from pathlib import Path

import jax
import numpy as np
from scipy.interpolate import CubicSpline

import jaxmeta as jm
from benchmarks import auto
from benchmarks.timing import best_times, timed

RATES = ("d_N", "d_P")


def main() -> None:
    if not (shutil.which("gfortran") and auto.HOME.exists()):
        print("Skipped: this needs gfortran and AUTO-07p. Set AUTO_DIR to where it is installed.")
        return
    model = jm.models.PredatorPrey(jm.Landscape.complete(2), d_N=1e-4, d_P=1e-4)
    start = jm.threshold(model, "E", (0, 30))

    def exact(ds: np.ndarray) -> np.ndarray:
        return jm.sweep(
            lambda d: jm.threshold(model.replace(d_N=d, d_P=d), "E", (0, 30)).value,
            {"d": ds},
            chunk_size=1,
        )["value"].values

    def ours(steps: int) -> np.ndarray:
        curve = jm.locus(model, "E", (0, 30), RATES, (1e-4, 1e4), start=start, steps=steps)
        return np.c_[jax.block_until_ready(curve).value, curve.along]

    fine = np.logspace(-4, 4, 400)
    truth = exact(fine)
    print(f"jaxmeta's first run, with compilation, took {timed(lambda: ours(50))[0]:.0f} s")
    with tempfile.TemporaryDirectory() as name:
        auto.build(folder := Path(name))
        runs = {f"jaxmeta, steps={n}": lambda n=n: ours(n) for n in (15, 50, 120)}
        runs |= {
            f"AUTO-07p, DSMAX={h}": lambda h=h: auto.curve(folder, h, 1e-7)
            for h in (0.5, 0.25, 0.1)
        }
        times = best_times(runs, rounds=15)
        print(f"{'':24}{'points':>7}{'time':>11}{'error at points':>17}{'between them':>14}")
        for label, run in runs.items():
            E, d = run().T
            d, unique = np.unique(d, return_index=True)
            between = CubicSpline(np.log(d), E[unique])(np.log(fine)) / truth - 1
            print(
                f"{label:24}{len(d):7}{times[label] * 1e3:8.1f} ms"
                f"{np.abs(E[unique] / exact(d) - 1).max():17.0e}{np.abs(between).max():14.0e}"
            )
