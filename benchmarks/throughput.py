"""The jobs that people take to a GPU, as points a second and as whole jobs, on the whole machine.

Each goes through `sweep` and `jit(vmap(...))`, and the thresholds through `jaxmeta run` too.
Without a GPU, the jobs have a 64th of the points.
"""

import itertools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxmeta as jm
from benchmarks import peers
from benchmarks.chain_ensemble import FoodChain
from benchmarks.stiff_ensemble import MATCHED_ERROR, TS, hauzy, of_peer, swept
from benchmarks.table import add_row
from benchmarks.timing import race, timed

RING = jm.models.PredatorPrey(jm.Landscape.ring(10))
CHAIN = FoodChain(jm.Landscape.chain(3))

STUDY = """
[landscape]
shape = "complete"
patches = 2
[model]
name = "PredatorPrey"
[analysis]
name = "threshold"
parameter = "E"
bounds = [0, 30]
[grid]
K0 = {{ linear = [17, 24], points = {side} }}
d = {{ sets = ["d_N", "d_P"], log = [1e-4, 1e4], points = {side} }}
[output]
store = "thresholds.zarr"
"""


def _final(model: Any, ts: np.ndarray = TS) -> jax.Array:
    start = np.linspace(2, 6, model.initial_state().size).reshape(2, -1)[::-1]
    return jm.simulate(model, ts, start, rtol=1e-6, atol=1e-10).ys[-1]


def _onset(d: Any, E: Any) -> jax.Array:
    return jm.threshold(hauzy(d, 0).replace(K0=17 + E / 5), "E", (0, 30)).value


def _chain_onset(d: Any, E: Any) -> jax.Array:
    """A user's model, of a size that nothing was tuned on."""

    def enriched(model: FoodChain, K: Any) -> FoodChain:
        return model.replace(K=K * (1 + E * np.arange(3) / 300))

    return jm.threshold(CHAIN.replace(d=d), enriched, (0.5, 2)).value


# Each function of dispersal and enrichment, and the side of its grid on a GPU.
JOBS: dict[str, tuple[Callable[[Any, Any], jax.Array], int]] = {
    "thresholds": (_onset, 3200),
    "a user's food chain's thresholds": (_chain_onset, 1024),
    "stiff ensemble": (lambda d, E: _final(hauzy(d, E)), 1024),
    "with a gradient, to t = 20": (jax.grad(lambda d, E: _final(hauzy(d, E), TS / 10).sum()), 1024),
    "on a ring of 10": (lambda d, E: _final(RING.replace(d_N=d, d_P=d, E=E)), 256),
    "attractors": (lambda d, E: jm.attractor(hauzy(d, E)).minimum, 256),
}


def _side(on_a_gpu: int) -> int:
    return on_a_gpu // 8 if jax.default_backend() == "cpu" else on_a_gpu


def _grid(side: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    axes = {"d": np.logspace(-4, 4, side), "E": np.linspace(0, 30, side)}
    return axes, np.stack(np.meshgrid(*axes.values(), indexing="ij"), -1).reshape(-1, 2)


def _measure(name: str, function: Callable[[Any, Any], jax.Array], side: int) -> None:
    axes, points = _grid(side)
    whole, data = timed(lambda: jm.sweep(function, axes, progress=False))
    again = timed(lambda: jm.sweep(function, axes, progress=False))[0]
    some = points[::4].T
    batched = jax.jit(jax.vmap(function))
    seconds = [timed(lambda: np.asarray(batched(*some)))[0] for _ in range(2)][-1]
    print(
        f"{name:34}{len(points):11,}{whole:9.1f} s{len(points) / again:11,.0f}"
        f"{some.shape[1] / seconds:13,.0f}{np.isfinite(data['value'].values).mean():9.1%}",
        flush=True,
    )


def _from_the_command_line(side: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.toml").write_text(STUDY.format(side=side), encoding="utf-8")
        command = [sys.executable, "-m", "jaxmeta", "run", "study.toml"]
        environment = os.environ | {"JAXMETA_CACHE": "off"}
        options: Any = {"cwd": folder, "env": environment, "check": True, "capture_output": True}
        seconds = timed(lambda: subprocess.run(command, **options))[0]
    print(f"jaxmeta run, {side**2:,} thresholds into a store, with imports: {seconds:.1f} s")


def _beside_diffrax(side: int) -> None:
    axes = _grid(side)[0]
    points = np.array(list(itertools.product(*axes.values())))
    ours = swept(hauzy, peers.START.reshape(2, 2), axes)
    solvers = {
        "jaxmeta": (ours, (1e-5, 1e-6)),
        "vmapped Kvaerno5": (of_peer(peers.vmapped(peers.kvaerno()), points), (3e-7, 3e-8)),
    }
    times = race(solvers, lambda: ours(1e-12), MATCHED_ERROR)
    add_row(f"{len(points):,} stiff systems", "vmapped Kvaerno5", *times.values())


def main() -> None:
    print(f"{'':34}{'points':>11}{'whole job':>11}{'sweep':>11}{'jit(vmap)':>13}{'finite':>9}")
    for name, (function, side) in JOBS.items():
        _measure(name, function, _side(side))
    _beside_diffrax(8 if jax.default_backend() == "cpu" else 256)
    _from_the_command_line(_side(3200))
