"""Time and memory on lattices of unequal patches, and `persistence` against ARPACK."""

import itertools
import multiprocessing
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from scipy.sparse import linalg

import jaxmeta as jm
from benchmarks.timing import best_times, peak_gigabytes, timed

SIDES = {
    "persistence": (100, 316),
    "simulate": (32, 100),
    "equilibrium": (32, 100),
    "threshold": (32,),
}
NUDGES = 1 + 1e-9 * np.arange(4)


def _persistence_afresh(model: jm.models.StageStructured) -> Callable[[], Any]:
    """Each call has slightly different links, since the last two roots are remembered."""
    weights = model.landscape.links.weights
    models = itertools.cycle(
        [eqx.tree_at(lambda m: m.landscape.links.weights, model, weights * x) for x in NUDGES]
    )
    return lambda: jm.persistence(next(models))


def _job(name: str, land: jm.Landscape) -> Callable[[], Any]:
    rng = np.random.default_rng(0)
    if name == "persistence":
        births = rng.lognormal(0, 0.3, (land.patches, 1, 1))
        stages = jm.models.StageStructured(land, [[0]], births)
        return _persistence_afresh(stages)
    model = jm.models.PredatorPrey(land, K0=rng.uniform(15, 22, land.patches), alpha=0)
    return {
        "simulate": lambda: jm.simulate(model, np.linspace(0, 50, 11)),
        "equilibrium": lambda: jm.equilibrium(model),
        "threshold": lambda: jm.threshold(model, "E", (0, 15 * land.patches)),
    }[name]


def _measure(name: str, side: int) -> str:
    jax.config.update("jax_enable_x64", True)
    job = _job(name, jm.Landscape.lattice(side))
    (first, result), *later = (timed(lambda: jax.block_until_ready(job())) for _ in range(4))
    seconds = min(seconds for seconds, _ in later)
    outcome = "" if result.ok else f" ({result.status})"
    return f"{name:12}{side**2:8}{seconds:8.2f} s{first:9.1f} s{peak_gigabytes():7.2f} GB{outcome}"


def _against_arpack(title: str, land: jm.Landscape) -> None:
    model, matrix = jm.models.StageStructured(land, [[0]], [[1]]), land.links.to_scipy()
    symmetric = (matrix != matrix.T).nnz == 0

    def arpack(sides: int) -> float:
        """At the loosest tolerance that gives the vectors to about 1e-8."""
        solver, which = (linalg.eigsh, "LA") if symmetric else (linalg.eigs, "LR")
        options = dict(k=1, which=which, tol=1e-10, v0=np.ones(land.patches))
        values = [solver(A, **options)[0] for A in (matrix, matrix.T.tocsr())[:sides]]
        return values[0][0].real

    persistence = _persistence_afresh(model)
    runs = {
        "ours": lambda: float(persistence().chi),
        "one": lambda: arpack(1),
        "both": lambda: arpack(1 if symmetric else 2),
    }
    difference = abs(runs["ours"]() / arpack(1) - 1)
    times = best_times(runs, rounds=2)
    one, both = (times["ours"] / times[name] for name in ("one", "both"))
    print(f"{title}: {times['ours']:.2f} s; chi differs from ARPACK's by {difference:.0e}")
    print(f"  {one:.2f} x ARPACK's time for one eigenvector, and {both:.2f} x for both")


def main() -> None:
    print(f"{'':12}{'patches':>8}{'time':>10}{'first run':>11}{'peak':>10}")
    # A process for each keeps their peak memories apart.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name, sides in SIDES.items():
            for side in sides:
                print(pool.apply(_measure, (name, side)), flush=True)
    rng = np.random.default_rng(0)
    _against_arpack("lattice of 316 x 316", jm.Landscape.lattice(316))
    edges = np.unique(rng.integers(100_000, size=(600_000, 2)), axis=0)
    _against_arpack(
        "random directed graph of 100,000",
        jm.Landscape.from_edges(edges.tolist(), rng.lognormal(0, 1, len(edges))),
    )
