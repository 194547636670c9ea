"""The uninvadable equilibrium of 20 species on 5 patches, for 16 pairs of dispersal rates."""

import itertools

import jax
import numpy as np

import jaxmeta as jm
from benchmarks import peers
from benchmarks.timing import best_times, timed

RATES = np.logspace(-2, 2, 4)
AGREEMENT = 1e-6


def main() -> None:
    c = jm.models.species_pool(jax.random.key(0), 20, 5, "quadratic", 100)
    fertility = 2 * jax.random.exponential(jax.random.key(1), (5,))
    model = jm.models.ConsumerResource(jm.Landscape.complete(5), c, fertility)

    def ours() -> np.ndarray:
        def rest(alpha: float, beta: float) -> object:
            return jm.equilibrium(model.replace(alpha=alpha, beta=beta)).y

        return jm.sweep(rest, {"alpha": RATES, "beta": RATES})["value"].values.reshape(-1, 105)

    first, states = timed(ours)
    start, times = np.ravel(model.initial_state()), []
    peers.community_by_numbalsoda(np.ones(107), start, 1.0, 1e-6)
    for rates, state in zip(itertools.product(RATES, RATES), states, strict=True):
        # The peer is told the shortest run, and the fastest tolerance, that agree with us.
        parameters, agreeing = np.r_[rates, fertility, c.ravel()], []
        for rtol in (1e-4, 1e-6):
            for end in np.logspace(3, 6, 7):
                seconds, y = timed(
                    lambda a=(parameters, start, end, rtol): peers.community_by_numbalsoda(*a)
                )
                if np.abs(y - state).max() < AGREEMENT * state.max():
                    agreeing.append(seconds)
                    break
                if not np.isfinite(y).all():
                    break
        times.append(min(agreeing, default=np.nan))
    each = best_times({"jaxmeta": ours}, rounds=3)["jaxmeta"] / len(states)
    print(
        f"jaxmeta: {each * 1e3:.1f} ms each; the first sweep, with compilation, took {first:.0f} s"
    )
    print(
        f"numbalsoda agrees to {AGREEMENT:g} at {np.isfinite(times).sum()} of {len(times)} points"
    )
    for name, seconds in (("mean", np.nanmean(times)), ("median", np.nanmedian(times))):
        print(f"numbalsoda: {name} {seconds * 1e3:.0f} ms, {seconds / each:.1f} x jaxmeta's time")
