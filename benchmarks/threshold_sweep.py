"""Enrichment thresholds per second in a sweep, beside one run of AUTO-07p for each."""

import functools
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import jaxmeta as jm
from benchmarks import auto
from benchmarks.table import Seconds, add_row
from benchmarks.timing import best_times, timed

TWO_PATCHES = jm.models.PredatorPrey(jm.Landscape.complete(2))


def onset(d: Any, alpha: Any) -> Any:
    return jm.threshold(TWO_PATCHES.replace(d_N=d, d_P=d, alpha=alpha), "E", (0, 30))


def axes(rows: int) -> dict[str, np.ndarray]:
    """A grid of 1,000 points in each row."""
    return {"alpha": np.linspace(1, 0, rows), "d": np.logspace(-4, 4, 1000)}


def main() -> None:
    if not auto.is_installed():
        return
    first, data = timed(lambda: jm.sweep(onset, axes(100)))
    with tempfile.TemporaryDirectory() as name:
        building = timed(lambda: auto.build(Path(name)))[0]
        runs = {x: functools.partial(auto.threshold, Path(name), x) for x in (0.1, 0.5, 2.5)}
        agreeing = {
            x: run for x, run in runs.items() if abs(run() / data["value"][0, 0] - 1) < 1e-7
        }
        peer = min(best_times(agreeing, rounds=30).values())
    count = data["ok"].size
    again = timed(lambda: jm.sweep(onset, axes(100)))[0]
    print(f"jaxmeta found {int(data['ok'].sum())} of {count}")
    print(f"jaxmeta: {again / count * 1e3:.3f} ms each, and {first:.0f} s the first time")
    print(f"AUTO-07p at its best step: {peer * 1e3:.2f} ms each")
    theirs = Seconds(count * peer, count * peer + building)
    add_row("100,000 thresholds", "AUTO-07p", Seconds(again, first), theirs, "100", "40")
