"""The uninvadable equilibrium of 20 species on 5 patches, for 16 pairs of dispersal rates."""

import itertools

import jax
import numpy as np

import jaxmeta as jm
from benchmarks import peers
from benchmarks.table import Seconds, add_row
from benchmarks.timing import best_times, timed

RATES = np.logspace(-2, 2, 4)
AXES = {"alpha": RATES, "beta": RATES}
AGREEMENT = 1e-6


def main() -> None:
    c = jm.models.species_pool(jax.random.key(0), 20, 5, "quadratic", 100)
    fertility = 2 * jax.random.exponential(jax.random.key(1), (5,))
    model = jm.models.ConsumerResource(jm.Landscape.complete(5), c, fertility)

    def state(alpha: float, beta: float) -> object:
        return jm.equilibrium(model.replace(alpha=alpha, beta=beta)).y

    def whole(alpha: float, beta: float) -> object:
        return jm.equilibrium(model.replace(alpha=alpha, beta=beta))

    runs = {
        "the state": lambda: jm.sweep(state, AXES)["value"].values,
        "with all eigenvalues": lambda: jm.sweep(whole, AXES),
    }
    first, states = timed(runs["the state"])
    states = states.reshape(-1, 105)
    start, times = np.ravel(model.initial_state()), []
    peers.community_by_numbalsoda(np.ones(107), start, 1.0, 1e-6)
    for rates, rest in zip(itertools.product(RATES, RATES), states, strict=True):
        # The peer is told the shortest run, and the fastest tolerance, that agree with us.
        parameters, agreeing = np.r_[rates, fertility, c.ravel()], []
        for rtol in (1e-4, 1e-6):
            for end in np.logspace(3, 6, 7):
                seconds, y = timed(
                    lambda a=(parameters, start, end, rtol): peers.community_by_numbalsoda(*a)
                )
                if np.abs(y - rest).max() < AGREEMENT * rest.max():
                    agreeing.append(seconds)
                    break
                if not np.isfinite(y).all():
                    break
        times.append(min(agreeing, default=np.nan))
    print(
        f"numbalsoda agrees to {AGREEMENT:g} at {np.isfinite(times).sum()} of {len(times)} points"
    )
    print(f"numbalsoda: mean {np.nanmean(times) * 1e3:.0f} ms where it agrees")
    print(f"jaxmeta's first sweep took {first:.0f} s")
    best = best_times(runs, rounds=5)
    for name, seconds in best.items():
        each = seconds / len(states)
        print(f"jaxmeta, {name}: {each * 1e3:.1f} ms, {np.nanmean(times) / each:.1f} x numbalsoda")
    theirs = float(np.nanmean(times)) * len(states)
    ours = Seconds(best["the state"], first)
    add_row("20 species on 5 patches", "numbalsoda", ours, Seconds(theirs, theirs), "20")
