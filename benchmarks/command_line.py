"""Commands that are run again, beside the time that their libraries take to import."""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import best_times, timed

_SHARED = "jax, diffrax, optimistix, scipy.sparse, pandas, xarray, typer, rich"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"JAXMETA_CACHE": folder, "JAX_COMPILATION_CACHE_DIR": ""}

        def python(*arguments: str) -> None:
            command = [sys.executable, *arguments]
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)

        np.savetxt(Path(folder) / "links.csv", np.random.default_rng(0).random((50, 50)), "%g", ",")
        python("-m", "jaxmeta", "init")
        for command, libraries in [
            ("persistence links.csv --source row --R 1", _SHARED),
            ("run study.toml --force", f"{_SHARED}, h5netcdf, h5py, zarr"),
        ]:
            runs = {
                "command": functools.partial(python, "-m", "jaxmeta", *command.split()),
                "imports": functools.partial(python, "-c", f"import {libraries}"),
            }
            first, times = timed(runs["command"])[0], best_times(runs, rounds=4)
            print(
                f"jaxmeta {command}: first {first:.1f} s, then {times['command']:.2f} s, which is "
                f"{times['command'] / times['imports']:.2f} x its imports' {times['imports']:.2f} s"
            )
