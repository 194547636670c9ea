"""One run of a niche web of 30 species on a ring of 10 unequal patches, with default settings."""

import functools

import numpy as np

import jaxmeta as jm
from benchmarks import peers
from benchmarks.timing import best_times, time_at, timed

TS = np.linspace(0, 1000, 101)
TOLERANCES = (1e-5, 1e-7, 1e-8, 1e-9, 1e-10, 1e-12)
CASES = {"defaults": {}, "h = 1.2": {"h": 1.2}, "d = 100": {"d": 100.0}}


def main() -> None:
    for name, changes in CASES.items():
        K = np.linspace(1, 5, 10)
        compare(name, jm.models.FoodWeb.from_niche(jm.Landscape.ring(10), 30, 0.15, K=K, **changes))


def compare(name: str, web: jm.models.FoodWeb) -> None:
    peer = functools.partial(peers.food_web_by_numbalsoda(web), d=float(web.d), ts=TS)
    exact = peer("dop853", rtol=1e-14, atol=1e-18)
    runs = {("jaxmeta", 0.0): lambda: np.asarray(jm.simulate(web, TS).ys).reshape(len(TS), -1)}
    for method in ("lsoda", "dop853"):
        runs |= {
            (method, x): functools.partial(peer, method, rtol=x, atol=x / 1e4) for x in TOLERANCES
        }
    first = {key: timed(run) for key, run in runs.items()}
    errors = {key: np.abs(ys - exact).max() / exact.max() for key, (_, ys) in first.items()}
    quick = {key: run for key, run in runs.items() if first[key][0] < 0.5 or key[0] == "jaxmeta"}
    times = {key: seconds for key, (seconds, _) in first.items()} | best_times(quick, rounds=5)
    ours, error = times["jaxmeta", 0], errors["jaxmeta", 0]
    print(f"{name}: jaxmeta {ours * 1e3:.1f} ms at error {error:.0e}", end="; ")
    print(f"its first run took {first['jaxmeta', 0][0]:.1f} s")
    for method in ("lsoda", "dop853"):
        curve = [[table[method, x] for x in TOLERANCES] for table in (errors, times)]
        # A looser tolerance may be as accurate, and is then the peer's best.
        enough = [seconds for e, seconds in zip(*curve, strict=True) if e <= error]
        seconds = np.nanmin([time_at(error, *curve), *enough])
        print(f"  numbalsoda's {method}: {seconds * 1e3:.1f} ms, {seconds / ours:.2f} x jaxmeta's")
