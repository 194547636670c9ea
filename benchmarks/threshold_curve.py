"""The curve E_thr(d) of two patches, for d from 1e-4 to 1e4, by continuation of its Hopf point."""

import tempfile
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from scipy.interpolate import CubicSpline

import jaxmeta as jm
from benchmarks import auto
from benchmarks.table import Seconds, add_row
from benchmarks.timing import best_times, time_at, timed

RATES = ("d_N", "d_P")


def main() -> None:
    if not auto.is_installed():
        return
    model = jm.models.PredatorPrey(jm.Landscape.complete(2), d_N=1e-4, d_P=1e-4)
    start = jm.threshold(model, "E", (0, 30))

    def locus(model: jm.models.PredatorPrey, steps: int = 50, **options: int) -> Any:
        return jm.locus(
            model, "E", (0, 30), RATES, (1e-4, 1e4), start=start, steps=steps, **options
        )

    direct, _ = timed(lambda: locus(model))
    traced = eqx.filter_jit(lambda model: locus(model, max_points=120))

    def ours() -> np.ndarray:
        curve = jax.device_get(traced(model))
        return np.c_[curve.value, curve.along][curve.ok]

    print(f"jaxmeta's first direct call took {direct:.1f} s, and under jit {timed(ours)[0]:.0f} s")
    close = locus(model, 400)
    d, unique = np.unique(close.along, return_index=True)
    exact = CubicSpline(np.log(d), np.asarray(close.value)[unique])
    fine = np.log(np.logspace(-4, 4, 400))
    with tempfile.TemporaryDirectory() as name:
        building = timed(lambda: auto.build(Path(name)))[0]
        runs = {"jaxmeta": ours}
        runs |= {
            f"AUTO-07p, DSMAX={h}": lambda h=h: auto.curve(Path(name), h, 1e-7)
            for h in (0.5, 0.25, 0.125)
        }
        times = best_times(runs, rounds=15)
        errors = {}
        print(f"{'':24}{'points':>7}{'time':>11}{'error':>8}")
        for label, run in runs.items():
            E, d = run().T
            d, unique = np.unique(d, return_index=True)
            errors[label] = np.abs(CubicSpline(np.log(d), E[unique])(fine) / exact(fine) - 1).max()
            print(f"{label:24}{len(d):7}{times[label] * 1e3:8.1f} ms{errors[label]:8.0e}")
    own = Seconds(times.pop("jaxmeta"), direct)
    peer = time_at(errors.pop("jaxmeta"), list(errors.values()), list(times.values()))
    print(f"AUTO-07p at the same error: {peer * 1e3:.1f} ms, and {building:.2f} s to build")
    add_row("the curve E_thr(d)", "AUTO-07p", own, Seconds(peer, peer + building), "2")
