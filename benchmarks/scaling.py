"""Thresholds into a store: on one core and on all, and up to a million."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.timing import peak_gigabytes, timed


def measure(rows: int, cores: int, cache: str) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.scaling", str(rows), str(cores), cache]
    found = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    print(
        f"{rows * 1000:9,} points on {cores} core(s): {found['seconds']:6.1f} s, of which "
        f"{found['writing']:.1f} s writing; {found['memory']:.2f} GB; {found['found']:,} found",
        flush=True,
    )
    return found


def main() -> None:
    cores = os.cpu_count() or 1
    with tempfile.TemporaryDirectory() as cache:
        # The first run compiles for the rest, so that their memory is that of running.
        measure(10 * cores, cores, cache)
        one, every, large = (measure(*x, cache) for x in ((100, 1), (100, cores), (1000, cores)))
    print(f"{cores} cores are {one['seconds'] / every['seconds']:.2f} x one")
    print(f"ten times the points take {large['seconds'] / every['seconds']:.1f} x the time")


def _run(rows: int, cores: int, cache: str) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", cache)
    import jaxmeta as jm
    from benchmarks.threshold_sweep import axes, onset
    from jaxmeta.sweep.store import Store

    write, writes = Store.write, []
    Store.write = lambda *arguments: writes.append(timed(lambda: write(*arguments))[0])
    with tempfile.TemporaryDirectory() as folder:
        jm.sweep(onset, axes(10 * cores), store=Path(folder) / "first")
        seconds, data = timed(lambda: jm.sweep(onset, axes(rows), store=Path(folder) / "timed"))
        figures = {"seconds": seconds, "writing": sum(writes), "memory": peak_gigabytes()}
        print(json.dumps(figures | {"found": int(data["ok"].sum())}))


if __name__ == "__main__":
    _run(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
