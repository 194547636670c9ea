"""256 two-patch predator-prey systems, with dispersal from 1e-4 to 1e4, integrated to t = 200."""

import functools
import itertools

import numpy as np

import jaxmeta as jm
from benchmarks import peers
from benchmarks.timing import best_times, time_at, timed

AXES = {"d": np.logspace(-4, 4, 16), "E": np.linspace(0, 30, 16)}
POINTS = np.array(list(itertools.product(*AXES.values())))
TS = np.array([0.0, 200.0])
MATCHED_ERROR = 5e-5


def by_jaxmeta(points: np.ndarray, ts: np.ndarray, rtol: float, atol: float) -> np.ndarray:
    model = jm.models.PredatorPrey(jm.Landscape.complete(2))
    y0 = peers.START.reshape(2, 2)
    data = jm.sweep(
        lambda d, E: jm.simulate(model.replace(d_N=d, d_P=d, E=E), ts, y0, rtol=rtol, atol=atol),
        AXES,
    )
    return data["ys"].values.reshape(len(points), len(ts), 4)


# Each solver, with relative tolerances whose errors lie on both sides of the matched one.
SOLVERS = {
    "jaxmeta": (by_jaxmeta, (1e-6, 4e-7, 2e-7)),
    "numbalsoda": (peers.by_numbalsoda, (1e-6, 5e-7, 2e-7)),
    "diffrax Kvaerno5": (peers.by_stock_diffrax, (3e-7, 5e-8)),
}


def main() -> None:
    exact = peers.by_numbalsoda(POINTS, TS, 1e-13, 1e-16)[:, -1]
    runs = {
        (name, rtol): functools.partial(solver, POINTS, TS, rtol, rtol * 1e-4)
        for name, (solver, tolerances) in SOLVERS.items()
        for rtol in tolerances
    }
    first = {key: timed(run) for key, run in runs.items()}
    errors = {key: np.abs(ys[:, -1] / exact - 1).max(axis=1) for key, (_, ys) in first.items()}
    slow = {key: runs.pop(key) for key in list(runs) if key[0].startswith("diffrax")}
    times = best_times(runs, rounds=9) | best_times(slow, rounds=1)

    print(
        f"{'solver':18}{'rtol':>7}{'first run':>12}{'time':>10}{'median error':>14}{'largest':>9}"
    )
    for key, error in errors.items():
        print(
            f"{key[0]:18}{key[1]:7.0e}{first[key][0]:10.2f} s{times[key]:8.3f} s"
            f"{np.median(error):14.1e}{error.max():9.1e}"
        )
    matched = {
        name: time_at(
            MATCHED_ERROR,
            [float(np.median(errors[name, rtol])) for rtol in tolerances],
            [times[name, rtol] for rtol in tolerances],
        )
        for name, (_, tolerances) in SOLVERS.items()
    }
    print(f"At a median relative error of {MATCHED_ERROR:g}:")
    for name, seconds in matched.items():
        print(f"{name:18}{seconds:8.3f} s{matched['numbalsoda'] / seconds:8.2f} x numbalsoda")
