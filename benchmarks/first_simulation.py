"""The first `simulate` of a new process, beside the first `diffeqsolve` with Tsit5."""

import json
import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxmeta as jm
from benchmarks import peers
from benchmarks.stiff_ensemble import hauzy
from benchmarks.table import Seconds, add_row
from benchmarks.timing import best_times, timed

TS = np.linspace(0, 40, 801)


def _ours() -> np.ndarray:
    return np.asarray(jm.simulate(hauzy(1.0, 10.0), TS, peers.START.reshape(2, 2)).ys)


def _tsit5() -> np.ndarray:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(peers.field),
        diffrax.Tsit5(),
        TS[0],
        TS[-1],
        None,
        jnp.asarray(peers.START),
        jnp.array([1.0, 10.0]),
        saveat=diffrax.SaveAt(ts=TS),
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
