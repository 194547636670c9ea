"""One command from a habitat raster to a map of the cells that matter most, at two sizes."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from scipy import ndimage

from benchmarks.timing import gigabytes

SIDES = (316, 1000)
HABITATS = ("full", "patchy", "random", "graded")


def _cells(habitat: str, side: int) -> np.ndarray:
    """Random habitat is just above the share at which it connects, which is the hardest."""
    rng = np.random.default_rng(0)
    if habitat == "full":
        return np.ones((side, side))
    if habitat == "random":
        return 1.0 * (rng.random((side, side)) < 0.6)
    field = ndimage.gaussian_filter(rng.normal(size=(side, side)), 8)
    field /= field.std()
    quality = 1 / (1 + np.exp(-field)) if habitat == "graded" else 1.0
    return quality * (field > -0.5)


def _save(path: Path, cells: np.ndarray) -> None:
    height, width = cells.shape
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 5e6)}
    with rasterio.open(path, "w", "GTiff", width, height, 1, dtype="float32", **place) as image:
        image.write(cells.astype("float32"), 1)


def _measure(habitat: str, side: int) -> tuple[float, float]:
    """The CPU seconds and the peak gigabytes of a new process with no cache."""
    R = "habitat.tif" if habitat == "graded" else "0.3"
    arguments = f"persistence habitat.tif --R {R} --out matters.tif --out matters.png"
    environment = os.environ | {"JAXMETA_CACHE": "off", "JAX_COMPILATION_CACHE_DIR": ""}
    with tempfile.TemporaryDirectory() as folder:
        _save(Path(folder, "habitat.tif"), _cells(habitat, side))
        command = [sys.executable, "-m", "jaxmeta", *arguments.split()]
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return usage.ru_utime + usage.ru_stime, gigabytes(usage.ru_maxrss)


def main() -> None:
    for habitat in HABITATS:
        small, large = (_measure(habitat, side) for side in SIDES)
        print(
            f"{habitat:8}{small[0]:6.1f} s{small[1]:6.2f} GB; with ten times the cells"
            f"{large[0]:6.1f} s{large[1]:6.2f} GB, which is {large[0] / small[0]:.1f} x the time",
            flush=True,
        )
