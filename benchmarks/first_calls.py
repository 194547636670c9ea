"""What a user waits for: whole jobs in a new process with no cache, beside the last release.

This file also runs by itself against that release, so it imports nothing from its folder.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxmeta as jm

RELEASE = "95b6c4c"
ROOT = Path(__file__).parents[1]

Calls = dict[str, Callable[[], Any]]


class Lakes(jm.Metacommunity):
    """Hauzy's equations, as a user would write them."""

    K0: float = 18.3
    E: float = 0.0
    d_N: float = 1.0
    d_P: float = 1.0
    compartments = ("N", "P")

    def reaction(self, t: Any, y: Any) -> Any:
        N, P = y
        eaten = 5 * N * P / (1 + 0.05 * N)
        return [10 * N * (1 - N / (self.K0 + self.E * np.arange(2))) - eaten, 0.1 * eaten - P]

    def dispersal(self) -> Any:
        return [self.d_N, self.d_P]


def _built_in() -> Any:
    return jm.models.PredatorPrey(jm.Landscape.complete(2))


def _onset(model: Any, **changes: Any) -> Any:
    return jm.threshold(model.replace(**changes), "E", (0, 30)).value


def _ten_calls(model: Any) -> Calls:
    rates = np.logspace(-2, 2, 50)
    return {
        "threshold": lambda: _onset(model),
        "along another parameter": lambda: jm.threshold(model, "K0", (5, 40)).value,
        "its gradient": lambda: jax.grad(lambda K0: _onset(model, K0=K0))(18.3),
        "equilibrium": lambda: jm.equilibrium(model).y,
        "simulate": lambda: jm.simulate(model, np.linspace(0, 40, 801)).ys,
        "track": lambda: jm.track(model, "E", (0, 30), ("d_N", "d_P"), rates[::5]).value,
        "attractor": lambda: jm.attractor(model.replace(E=20)).period,
        "branch": lambda: jm.branch(model, "E", (0, 30)).value,
        "cycles": lambda: jm.cycles(model, "E", (0, 30)).period,
        "sweep of 50": lambda: jm.sweep(lambda d: _onset(model, d_N=d, d_P=d), {"d": rates}),
    }


def _unequal_patches() -> Any:
    share = np.random.default_rng(0).dirichlet(np.full(100, 5))
    model = jm.models.PredatorPrey(jm.Landscape.ring(100), share=share)
    return jm.threshold(model, "E", (0, 1000)).value


def _fit() -> Any:
    """Lotka and Volterra's model, on 21 noisy years like those of the lynx and the hares."""
    from scipy.integrate import odeint

    def change(t: Any, y: Any, p: Any) -> list[Any]:
        return [y[0] * (p.r - p.a * y[1]), y[1] * (p.b * y[0] - p.m)]

    ts = np.arange(21.0)
    ys = odeint(
        lambda y, t: [y[0] * (0.55 - 0.028 * y[1]), y[1] * (0.024 * y[0] - 0.8)], [33, 6], ts
    )
    counts = ys * np.random.default_rng(0).lognormal(0, 0.25, ys.shape)
    model = jm.ODE(change, counts[0], r=1, a=0.05, b=0.05, m=1)
    return jm.fit(model, (ts, counts), ["r", "a", "b", "m"], errors="lognormal").ok


def _loop() -> Any:
    model = _built_in()
    return [_onset(model, d_N=d, d_P=d) for d in np.logspace(-2, 2, 2000)]


def _attractors() -> Calls:
    model = _built_in()

    def least(d: Any, E: Any) -> Any:
        return jm.attractor(model.replace(d_N=d, d_P=d, E=E)).minimum

    axes = {"d": np.logspace(-4, 4, 32), "E": np.linspace(0, 30, 16)}
    return dict.fromkeys(("a sweep of 512", "the same again"), lambda: jm.sweep(least, axes))


def _traced(transform: Callable[..., Any]) -> Any:
    model = _built_in()
    return jax.jit(transform(lambda K0: _onset(model, K0=K0)))(18.3)


JOBS: dict[str, Callable[[], Calls]] = {
    "built-in": lambda: _ten_calls(_built_in()),
    "user's": lambda: _ten_calls(Lakes(jm.Landscape.complete(2))),
    "patches": lambda: {"threshold on 100 unequal patches": _unequal_patches},
    "fit": lambda: {"fit": _fit},
    "jit": lambda: {"jit of threshold": lambda: _traced(lambda f: f)},
    "grad": lambda: {"jit of its gradient": lambda: _traced(jax.grad)},
    "attractors": _attractors,
    "loop": lambda: {"a loop of 2,000 thresholds": _loop},
}


def _seconds(job: str, package: Path) -> dict[str, float]:
    """The CPU seconds of each of a job's calls, with the jaxmeta that is in this folder."""
    clean = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment = clean | {"PYTHONPATH": str(package), "JAXMETA_CACHE": "off"}
    command = [sys.executable, "-P", __file__, job]
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    seconds = json.loads(done.stdout.splitlines()[-1])
    return seconds | ({"all ten": sum(seconds.values())} if len(seconds) == 10 else {})


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", RELEASE, "jaxmeta"]
        archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        print(f"{'':44}{'now':>9}{RELEASE:>10}{'ratio':>8}")
        for job in JOBS:
            ours = _seconds(job, ROOT)
            for name, earlier in _seconds(job, Path(folder)).items():
                label = f"{job}: {name}" if len(ours) > 1 else name
                ratio = earlier / ours[name]
                print(f"{label:44}{ours[name]:7.2f} s{earlier:8.1f} s{ratio:8.1f}", flush=True)


def _measure(calls: Calls) -> None:
    seconds = {}
    for name, call in calls.items():
        began = time.process_time()
        jax.block_until_ready(call())
        seconds[name] = time.process_time() - began
    print(json.dumps(seconds))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    _measure(JOBS[sys.argv[1]]())
