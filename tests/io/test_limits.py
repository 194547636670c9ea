"""Small files that describe vast contents are refused before memory is spent on them."""

import gzip
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import rasterio

# The process may grow by this much once its libraries are loaded. The files describe far more.
READER = """
import resource, sys
import h5netcdf, h5py, netCDF4, pandas, psutil, rasterio, xarray
import jaxmeta as jm

cap = psutil.Process().memory_info().vms + 1_500_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in sys.argv[1:]:
    try:
        jm.read_patches(path, select={".rda": "vast", ".nc": "h/1"}.get(path[path.rfind(".") :]))
    except jm.FileError as error:
        print(error)
"""
SIDE = 100_000


def write_vast_files(folder):
    with open(folder / "a.csv", "wb") as stream:
        stream.truncate(4_000_000_000)
    (folder / "a.gz").write_bytes(gzip.compress(b"0,0\n" * 2_500_000) * 400)
    (folder / "a.asc").write_text(f"ncols {SIDE}\nnrows {SIDE}\ncellsize 1\n1 1")
    header = {"descr": "<f8", "fortran_order": False, "shape": (SIDE, SIDE)}
    with zipfile.ZipFile(folder / "a.npz", "w") as archive, archive.open("a.npy", "w") as stream:
        np.lib.format.write_array_header_1_0(stream, header)
    with netCDF4.Dataset(folder / "a.nc", "w") as file:
        for name, size in {"time": 10**9, "y": SIDE, "x": SIDE}.items():
            file.createDimension(name, size)
        file.createVariable("h", "f4", ("time", "y", "x"), chunksizes=(1, 100, 100))
    for name, start in (("a.h5", 0), ("a.mat", 512)):
        with h5py.File(folder / name, "w", userblock_size=start) as file:
            file.create_dataset("flow", (SIDE, SIDE), "f8", chunks=True)
    with open(folder / "a.mat", "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    options = {"transform": rasterio.Affine.scale(30), "dtype": "uint8", "sparse_ok": True}
    rasterio.open(folder / "a.tif", "w", "GTiff", SIDE, SIDE, 1, **options).close()
    return [*folder.iterdir(), Path(__file__).with_name("saved_by_r") / "kinds.rda"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_the_limits_hold_under_a_cap_on_memory(tmp_path):
    paths = write_vast_files(tmp_path)
    run = subprocess.run([sys.executable, "-c", READER, *paths], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    for path, message in zip(paths, run.stdout.splitlines(), strict=True):
        assert message.startswith(str(path)) and "limit" in message.removeprefix(str(path))
