"""NumPy's .npy and .npz files."""

import io
import math
import zipfile
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.sparse

from jaxmeta.io.containers.contents import Objects, Vector, with_tables
from jaxmeta.io.containers.source import Source
from jaxmeta.io.errors import fault
from jaxmeta.io.tables import decoding, layout


def objects(source: Source) -> Objects:
    """The arrays, or the sparse matrix that SciPy saved as several."""
    stream = io.BytesIO(source.data)
    if not source.data.startswith(b"PK"):
        return {"": _load(source.file, stream)}
    archive = zipfile.ZipFile(stream)
    found: Objects = {}
    for name in (name for name in archive.namelist() if name.endswith(".npy")):
        shape, dtype = _header(part := archive.open(name))
        load = partial(_load, source.file, part)
        found[name[:-4]] = Vector(shape[0], load, dtype.kind == "U") if len(shape) == 1 else load
    if not {"format", "shape", "data"} <= set(found):
        return with_tables(source.file, found.items())
    # Loading each part first holds it to the limits.
    for name in found:
        _load(source.file, archive.open(f"{name}.npy"))
    return {"": scipy.sparse.load_npz(io.BytesIO(source.data))}


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], Any]:
    """The shape and the dtype of the array."""
    stream.seek(0)
    old = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(stream)
    return shape, dtype


def _load(file: str, stream: IO[bytes]) -> np.ndarray:
    shape, dtype = _header(stream)
    if dtype.hasobject:
        raise fault(file, "this holds a pickle, which could run any code. Save only numbers.")
    layout.require_size(file, math.prod(shape))
    decoding.require_small(file, "the unpacked array", math.prod(shape) * dtype.itemsize)
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)
