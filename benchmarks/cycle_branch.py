"""The cycles of two patches with their multipliers, from the Hopf point to E = 30."""

import functools
import itertools
import tempfile
from pathlib import Path

import equinox as eqx
import jax

import jaxmeta as jm
from benchmarks import auto
from benchmarks.table import Seconds, add_row
from benchmarks.timing import best_times, timed

LAST = 30
# In the last period. AUTO's output has no more digits than this needs.
ERROR = 1e-8


def main() -> None:
    if not auto.is_installed():
        return
    model = jm.models.PredatorPrey(jm.Landscape.complete(2))
    start = jm.threshold(model, "E", (0, LAST))
    cycles = functools.partial(jm.cycles, parameter="E", bounds=(0, LAST), start=start)
    direct, exact = timed(lambda: cycles(model).period[-1])
    traced = eqx.filter_jit(lambda model: cycles(model, mesh=128, max_points=80))
    whole, found = timed(lambda: jax.block_until_ready(traced(model)))
    points = int(found.ok.sum())
    print(f"jaxmeta: {points} points, an error of {abs(found.period[points - 1] / exact - 1):.0e}")
    print(f"its first direct call took {direct:.1f} s, and its first under jit {whole:.0f} s")

    with tempfile.TemporaryDirectory() as name:
        building = timed(lambda: auto.build(Path(name), log_dispersal=0))[0]
        runs = {}
        for setting in itertools.product((5, 10, 20, 40), (4, 7), (0.3, 0.5, 0.8)):
            run = functools.partial(auto.cycles, Path(name), LAST, *setting)
            periods = run()
            if len(periods) >= 0.9 * points and abs(periods[-1] / exact - 1) < ERROR:
                runs[setting] = run
        times = best_times({"ours": lambda: jax.block_until_ready(traced(model)), **runs}, rounds=4)
        ours = times.pop("ours")
        best = min(times, key=times.__getitem__)
        print(f"AUTO-07p at (NTST, NCOL, DSMAX) = {best}: {len(runs[best]())} points")
    print(f"jaxmeta {ours * 1e3:.1f} ms, AUTO-07p {times[best] * 1e3:.1f} ms")
    print(f"AUTO-07p's program took {building:.2f} s to build")
    theirs = Seconds(times[best], times[best] + building)
    add_row("cycles with multipliers", "AUTO-07p", Seconds(ours, direct), theirs, "1")
