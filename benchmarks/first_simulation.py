"""The first `simulate` of a new process, beside the first `diffeqsolve` with Tsit5."""

import json
import subprocess
import sys
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxmeta as jm
from benchmarks.table import Seconds, add_row
from benchmarks.timing import best_times, timed

TS = np.linspace(0, 40, 801)
START = np.array([[5, 6], [2, 2.5]])


def _field(t: Any, y: jax.Array, d: jax.Array) -> jax.Array:
    N, P = y
    eaten = 5 * N * P / (1 + 0.05 * N)
    return jnp.stack([10 * N * (1 - N / 18.3) - eaten, 0.1 * eaten - P]) + d * (y[:, ::-1] - y)


def _ours() -> np.ndarray:
    model = jm.models.PredatorPrey(jm.Landscape.complete(2), d_N=1, d_P=1, E=0)
    return np.asarray(jm.simulate(model, TS, START).ys)


def _tsit5() -> np.ndarray:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_field),
        diffrax.Tsit5(),
        TS[0],
        TS[-1],
        None,
        jnp.asarray(START),
        jnp.asarray(1.0),
        saveat=diffrax.SaveAt(ts=jnp.asarray(TS)),
        stepsize_controller=diffrax.PIDController(1e-8, 1e-14),
    )
    return np.asarray(solution.ys)


_RUNS = {"jaxmeta": _ours, "Tsit5": _tsit5}


def _in_a_new_process(name: str) -> Seconds:
    command = [sys.executable, "-m", "benchmarks.first_simulation", name]
    return Seconds(*json.loads(subprocess.run(command, capture_output=True, check=True).stdout))


def main() -> None:
    rounds = [[_in_a_new_process(name) for name in _RUNS] for _ in range(3)]
    ours, theirs = (Seconds(*best) for best in np.min(rounds, axis=0))
    add_row("the first simulation", "diffrax's Tsit5", ours, theirs, whole_target="1")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run = _RUNS[sys.argv[1]]
    whole, _ = timed(run)
    print(json.dumps(Seconds(best_times({0: run}, rounds=10)[0], whole)))
