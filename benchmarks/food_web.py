"""One run of a niche web of 30 species on a ring of 10 unequal patches."""

import functools
from typing import Any

import jax
import numpy as np

import jaxmeta as jm
from benchmarks import peers
from benchmarks.table import Seconds, add_row
from benchmarks.timing import best_times, time_at, timed

TS = np.linspace(0, 1000, 101)
TOLERANCES = (1e-6, 1e-8, 1e-9, 1e-10, 1e-12)
ATOL = 1e-12
"""As the peer's is, 1e-4 of rtol."""
METHODS = ("lsoda", "dop853")
CASES = {"defaults": {}, "h = 1.2": {"h": 1.2}, "d = 100": {"d": 100.0}}


def main() -> None:
    for name, changes in CASES.items():
        K = np.linspace(1, 5, 10)
        compare(name, jm.models.FoodWeb.from_niche(jm.Landscape.ring(10), 30, 0.15, K=K, **changes))


def compare(name: str, web: jm.models.FoodWeb) -> None:
    """Our whole job is a direct call, and our rate that of the same call under `jit`."""
    peer = functools.partial(peers.food_web_by_numbalsoda(web), d=float(web.d), ts=TS)
    jax.clear_caches()

    def simulated(atol: Any) -> jax.Array:
        return jm.simulate(web, TS, atol=atol).ys.reshape(len(TS), -1)

    whole, _ = timed(lambda: np.asarray(simulated(ATOL)))
    compiled = jax.jit(simulated)
    runs = {
        ("jaxmeta", 0.0): lambda: np.asarray(compiled(ATOL)),
        ("direct", 0.0): lambda: np.asarray(simulated(ATOL)),
        ("default", 0.0): lambda: np.asarray(compiled(0.0)),
    }
    for method in METHODS:
        runs |= {
            (method, x): functools.partial(peer, method, rtol=x, atol=x / 1e4) for x in TOLERANCES
        }
    preparation, _ = timed(lambda: peer("dop853", ts=TS[:2] / 1e6, rtol=1e-3, atol=1e-3))
    exact = peer("dop853", rtol=1e-14, atol=1e-18)
    first = {key: timed(run) for key, run in runs.items()}
    errors = {key: np.abs(ys - exact).max() / exact.max() for key, (_, ys) in first.items()}
    quick = {key: run for key, run in runs.items() if first[key][0] < 0.7 or not key[1]}
    times = {key: seconds for key, (seconds, _) in first.items()} | best_times(quick, rounds=4)
    ours = times["jaxmeta", 0]
    error = errors["jaxmeta", 0]
    print(f"{name}: jaxmeta {ours * 1e3:.1f} ms at error {error:.0e}", end=", ")
    print(f"{times['direct', 0] * 1e3:.1f} ms when called directly", end=", ")
    print(f"and {times['default', 0] * 1e3:.1f} ms with the default atol")
    theirs = {}
    for method in METHODS:
        curve = [[table[method, x] for x in TOLERANCES] for table in (errors, times)]
        # A looser tolerance may be as accurate, and is then the peer's best.
        enough = [seconds for e, seconds in zip(*curve, strict=True) if e <= error]
        theirs[method] = np.nanmin([time_at(error, *curve), *enough, np.inf])
        print(f"  numbalsoda's {method}: {theirs[method] * 1e3:.1f} ms")
    best = min(theirs, key=theirs.__getitem__)
    seconds = Seconds(theirs[best], theirs[best] + preparation)
    add_row(f"food web, {name}", f"numbalsoda's {best}", Seconds(ours, whole), seconds, "1.2")
