"""Run the benchmarks that are named on the command line, or all of them."""

import argparse
import importlib
import os
import platform
import subprocess
import sys

JOBS = (
    "stiff_ensemble",
    "other_ensembles",
    "threshold_sweep",
    "attractor_map",
    "community",
    "food_web",
    "threshold_curve",
    "gradients",
    "large_networks",
    "habitat_raster",
    "scaling",
    "command_line",
)
# These choose their own cores.
_UNPINNED = ("scaling",)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(JOBS))
    jobs = parser.parse_args().jobs or JOBS
    if unknown := set(jobs) - set(JOBS):
        parser.error(f"unknown job {', '.join(unknown)}; choose from {', '.join(JOBS)}")
    if len(jobs) > 1:
        # A process for each job keeps their peak memories apart.
        for job in jobs:
            subprocess.run([sys.executable, "-m", "benchmarks", job], check=True)
        return

    # XLA sizes its thread pools as it starts, so the core is chosen before JAX is imported.
    pinned = hasattr(os, "sched_setaffinity") and jobs[0] not in _UNPINNED
    if pinned:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    import jax

    jax.config.update("jax_enable_x64", True)
    cores = "one core" if pinned else "all cores"
    versions = f"jax {jax.__version__}, Python {platform.python_version()}"
    print(f"\n{jobs[0]}: {versions}, on {jax.default_backend()} with {cores}", flush=True)
    importlib.import_module(f"benchmarks.{jobs[0]}").main()


if __name__ == "__main__":
    main()
