"""NumPy's .npy files."""

import io
import math

import numpy as np

from jaxmeta.io.containers.contents import Source, parsing
from jaxmeta.io.errors import fault
from jaxmeta.io.tables import decoding, layout

SPARSE_PARTS = {"format.npy", "shape.npy", "data.npy"}


def array(source: Source) -> np.ndarray:
    """The file's array. One of Python objects is refused, since it is stored as a pickle."""
    with parsing(source.file, "a NumPy file"):
        stream = io.BytesIO(source.data)
        old = np.lib.format.read_magic(stream) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(stream)
        if dtype.hasobject:
            raise fault(
                source.file,
                "this NumPy file holds pickled Python objects, which could run any code if they "
                "were opened. Save an array of numbers.",
            )
        layout.require_size(source.file, math.prod(shape))
        decoding.require_small(source.file, "the array", math.prod(shape) * dtype.itemsize)
        return np.load(io.BytesIO(source.data), allow_pickle=False)
