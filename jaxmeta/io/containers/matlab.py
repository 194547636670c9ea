"""MATLAB's .mat files: versions 4 to 7 through SciPy, and version 7.3, which is HDF5."""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxmeta.io.containers.contents import Objects, Source, joined, parsing
from jaxmeta.io.errors import fault
from jaxmeta.io.tables import decoding, layout

_KIND = "a MATLAB file"
_HEADER = 128
_COMPRESSED = 15
# References between cells may form a loop.
_DEEPEST = 20


def objects(source: Source) -> Objects:
    """The arrays of numbers, also those within structs and cells."""
    with parsing(source.file, _KIND):
        if source.data.startswith(b"MATLAB 7.3"):
            import h5py

            return dict(_stored(source.file, "", h5py.File(io.BytesIO(source.data)), 0))
        if source.data.startswith(b"MATLAB"):
            _require_small_unpacked(source)
        with warnings.catch_warnings():
            # They concern MATLAB's objects, which are left out.
            warnings.simplefilter("ignore")
            variables = scipy.io.loadmat(io.BytesIO(source.data), spmatrix=False)
    found: Objects = {}
    for name, value in variables.items():
        if not name.startswith("__"):
            found.update(_arrays(name, value))
    if not found and b"MCOS" in source.data + bytes(variables.get("__function_workspace__", b"")):
        raise fault(
            source.file,
            "this holds a MATLAB object, such as a table or a graph. Save it with writetable, "
            "or save its matrix.",
        )
    return found


def _require_small_unpacked(source: Source) -> None:
    order = "<" if source.data[_HEADER - 2 : _HEADER] == b"IM" else ">"
    start = _HEADER
    size = 0
    while start < len(source.data):
        kind, length = struct.unpack_from(f"{order}II", source.data, start)
        element = source.data[start + 8 : start + 8 + length]
        if kind == _COMPRESSED:
            element = zlib.decompressobj().decompress(element, decoding.MAX_BYTES + 1 - size)
        size += len(element)
        decoding.require_small(source.file, "the unpacked file", size, exact=False)
        start += 8 + length


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if scipy.sparse.issparse(value):
        yield name, value
    elif type(value) is not np.ndarray:
        return
    elif value.dtype.names or value.dtype == object:
        for i, entry in enumerate(value.ravel("F"), 1):
            place = name if value.dtype.names and value.size == 1 else joined(name, i)
            for field in value.dtype.names or ():
                yield from _arrays(joined(place, field), entry[field])
            if not value.dtype.names:
                yield from _arrays(place, entry)
    elif value.dtype.kind in "biufc" and value.size > 1:
        yield name, value.T if value.ndim == 2 and len(value) == 1 else value


def _stored(file: str, name: str, node: Any, depth: int) -> Iterator[tuple[str, Any]]:
    """The arrays under a group or dataset of HDF5."""
    import h5py

    kind = node.attrs.get("MATLAB_class", b"")
    if depth > _DEEPEST or "MATLAB_object_decode" in node.attrs or "MATLAB_empty" in node.attrs:
        return
    if "MATLAB_sparse" in node.attrs:
        yield name, partial(_sparse, file, node)
    elif isinstance(node, h5py.Group):
        for key in map(str, node):
            if not key.startswith("#") and isinstance(node.get(key, getlink=True), h5py.HardLink):
                yield from _stored(file, joined(name, key), node[key], depth + 1)
    elif node.dtype == object:
        for i, reference in enumerate(_dense(file, node).ravel("F"), 1):
            yield from _stored(file, joined(name, i), node.file[reference], depth + 1)
    elif kind != b"char" and node.size > 1:
        yield name, partial(_dense, file, node)


def _dense(file: str, dataset: Any) -> np.ndarray:
    layout.require_size(file, dataset.size)
    with parsing(file, _KIND):
        # MATLAB stores columns where HDF5 has rows.
        values = dataset[()].T
    return values.T if values.ndim == 2 and len(values) == 1 else values


def _sparse(file: str, group: Any) -> scipy.sparse.csc_array:
    with parsing(file, _KIND):
        starts = _dense(file, group["jc"]).astype(np.int64)
        shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
        if "data" not in group:
            return scipy.sparse.csc_array(shape)
        rows = _dense(file, group["ir"]).astype(np.int64)
        return scipy.sparse.csc_array((_dense(file, group["data"]), rows, starts), shape)
