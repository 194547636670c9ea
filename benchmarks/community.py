"""The uninvadable equilibrium of 20 species on 5 patches, for 16 pairs of dispersal rates."""

import functools
import itertools
from collections.abc import Callable

import jax
import numpy as np

import jaxmeta as jm
from benchmarks import peers
from benchmarks.table import Seconds, add_row
from benchmarks.timing import best_times, timed

RATES = np.logspace(-2, 2, 4)
AXES = {"alpha": RATES, "beta": RATES}
AGREEMENT = 1e-6


def _agreeing(
    parameters: np.ndarray, start: np.ndarray, rest: np.ndarray
) -> Callable[[], np.ndarray] | None:
    """The peer's shortest run, at its fastest tolerance, that agrees with our equilibrium."""
    times = {}
    for rtol in (1e-4, 1e-6):
        for end in np.logspace(3, 6, 7):
            run = functools.partial(peers.community_by_numbalsoda, parameters, start, end, rtol)
            seconds, y = timed(run)
            if np.abs(y - rest).max() < AGREEMENT * rest.max():
                times[run] = seconds
                break
            if not np.isfinite(y).all():
                break
    return min(times, key=times.__getitem__, default=None)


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
    start = np.ravel(model.initial_state())
    peers.community_by_numbalsoda(np.ones(107), start, 1.0, 1e-6)
    points = zip(itertools.product(RATES, RATES), states.reshape(-1, 105), strict=True)
    fastest = [_agreeing(np.r_[rates, fertility, c.ravel()], start, y) for rates, y in points]
    agreeing = [run for run in fastest if run is not None]
    print(f"numbalsoda agrees to {AGREEMENT:g} at {len(agreeing)} of {len(fastest)} points")
    print(f"jaxmeta's first sweep took {first:.0f} s")
    # A sweep is compiled only in its third round.
    best = best_times(runs | {"peer": lambda: [run() for run in agreeing]}, rounds=20)
    theirs = best.pop("peer") / len(agreeing) * len(fastest)
    for name, seconds in best.items():
        print(f"jaxmeta, {name}: {seconds * 1e3:.0f} ms, {theirs / seconds:.1f} x numbalsoda")
    ours = Seconds(best["the state"], first)
    add_row("20 species on 5 patches", "numbalsoda", ours, Seconds(theirs, theirs), "20")
