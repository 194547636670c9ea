"""Run the benchmarks that are named on the command line, or all of them."""

import argparse
import importlib
import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import table, timing

JOBS = (
    "stiff_ensemble",
    "ring_ensemble",
    "chain_ensemble",
    "mild_ensemble",
    "threshold_sweep",
    "attractor_map",
    "orbit_diagram",
    "community",
    "food_web",
    "threshold_curve",
    "cycle_branch",
    "unequal_patches",
    "gradients",
    "first_simulation",
    "first_calls",
    "large_networks",
    "habitat_raster",
    "scaling",
    "throughput",
    "command_line",
)
# These choose their own cores.
_UNPINNED = ("scaling", "throughput")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--cpu", action="store_true", help="count CPU seconds, on a busy machine")
    arguments = parser.parse_args()
    jobs = arguments.jobs or JOBS
    if unknown := set(jobs) - set(JOBS):
        parser.error(f"unknown job {', '.join(unknown)}; choose from {', '.join(JOBS)}")
    if table.FILE in os.environ:
        run(jobs[0])
        return
    with tempfile.TemporaryDirectory() as folder:
        rows = Path(folder, "rows")
        rows.touch()
        clock = {timing.CPU_CLOCK: "1"} if arguments.cpu else {}
        # Some jobs start other processes, which need a share of any GPU.
        environment = (
            os.environ
            | clock
            | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
            | {table.FILE: str(rows)}
        )
        # A process for each job keeps their peak memories and their compiled code apart.
        for job in jobs:
            subprocess.run([sys.executable, "-m", "benchmarks", job], env=environment, check=True)
        table.show(rows.read_text(encoding="utf-8").splitlines())


def run(job: str) -> None:
    # XLA sizes its thread pools as it starts, so the core is chosen before JAX is imported.
    pinned = hasattr(os, "sched_setaffinity") and job not in _UNPINNED
    if pinned:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    import jax

    jax.config.update("jax_enable_x64", True)
    cores = "one core" if pinned else "all cores"
    versions = f"jax {jax.__version__}, Python {platform.python_version()}"
    print(f"\n{job}: {versions}, on {jax.default_backend()} with {cores}", flush=True)
    importlib.import_module(f"benchmarks.{job}").main()


if __name__ == "__main__":
    main()
