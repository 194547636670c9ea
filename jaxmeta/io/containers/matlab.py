"""MATLAB's .mat files: versions 4 to 7 through SciPy, and version 7.3, which is HDF5."""

import io
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxmeta.io.containers.contents import Objects, Vector, joined, with_tables
from jaxmeta.io.containers.source import Source
from jaxmeta.io.errors import fault
from jaxmeta.io.libraries import h5py
from jaxmeta.io.tables import decoding

_HEADER = 128
_COMPRESSED = 15
# References between cells may form a loop.
_DEEPEST = 20


def objects(source: Source) -> Objects:
    """The arrays of numbers, also within structs and cells, and the tables that vectors form."""
    variables = _version_73(source) if source.data.startswith(b"MATLAB 7.3") else _older(source)
    own = {name: value for name, value in variables.items() if not name.startswith("__")}
    found = with_tables(source.file, _arrays("", own))
    if not found and b"MCOS" in source.data + bytes(variables.get("__function_workspace__", b"")):
        remedy = "Save it with writetable, or save its matrix."
        raise fault(source.file, f"this holds a MATLAB object, such as a table or graph. {remedy}")
    return found


def _older(source: Source) -> dict[str, Any]:
    # SciPy would unpack every element at once, whatever its size.
    order = "<" if source.data[_HEADER - 2 : _HEADER] == b"IM" else ">"
    start, size = _HEADER, 0
    while source.data.startswith(b"MATLAB") and start < len(source.data):
        kind, length = struct.unpack_from(f"{order}II", source.data, start)
        element = source.data[start + 8 : (start := start + 8 + length)]
        if kind == _COMPRESSED:
            element = zlib.decompressobj().decompress(element, decoding.MAX_BYTES + 1 - size)
        decoding.require_small(source.file, "the unpacked file", size := size + len(element), False)
    return scipy.io.loadmat(io.BytesIO(source.data), spmatrix=False)


def _version_73(source: Source) -> dict[str, Any]:
    size = 0

    def read(node: Any, depth: int) -> Any:
        nonlocal size
        if depth > _DEEPEST or node.attrs.keys() & {"MATLAB_object_decode", "MATLAB_empty"}:
            return None
        if isinstance(node, h5py.Group):
            own = (
                x for x in node if x[0] != "#" and type(node.get(x, getlink=True)) is h5py.HardLink
            )
            parts = {key: read(node[key], depth + 1) for key in own}
            if "MATLAB_sparse" not in node.attrs:
                return parts
            data, rows, starts = (np.ravel(parts.get(key, [])) for key in ("data", "ir", "jc"))
            shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
            return scipy.sparse.csc_array((data, rows.astype(int), starts.astype(int)), shape)
        decoding.require_small(source.file, "the unpacked file", size := size + node.nbytes, False)
        # MATLAB stores columns where HDF5 has rows.
        values = node[()].T
        if node.dtype == object:
            return [read(node.file[entry], depth + 1) for entry in values.ravel("F")]
        text = node.attrs.get("MATLAB_class") == b"char"
        return np.array(["".join(map(chr, row.flat)) for row in values]) if text else values

    return read(h5py.File(io.BytesIO(source.data)), 0)


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if scipy.sparse.issparse(value):
        yield name, value
    elif isinstance(value, dict):
        for key, entry in value.items():
            yield from _arrays(joined(name, key), entry)
    elif isinstance(value, list):
        yield from _column(name, value)
        yield from _arrays(name, dict(enumerate(value, 1)))
    elif type(value) is not np.ndarray:
        return
    elif fields := value.dtype.names:
        structs = [dict(zip(fields, entry, strict=True)) for entry in value.ravel("F")]
        yield from _arrays(name, structs[0] if len(structs) == 1 else structs)
        for field in fields:
            yield from _column(joined(name, field), [entry[field] for entry in structs])
    elif value.dtype == object:
        yield from _arrays(name, list(value.ravel("F")))
    elif value.size > 1 and value.size in value.shape and value.dtype.kind in "biufU":
        yield name, Vector(value.size, partial(np.ravel, value), value.dtype.kind == "U")
    elif value.size > 1 and value.dtype.kind in "biufc":
        yield name, value


def _column(name: str, cells: list[Any]) -> Iterator[tuple[str, Vector]]:
    """The cells as a vector, if each is one number or word, or is empty."""
    arrays: list[Any] = [np.empty(0) if x is None else x for x in cells]
    plain = (type(x) is np.ndarray and x.size <= 1 and x.dtype.kind in "biufU" for x in arrays)
    if len(cells) > 1 and all(plain):
        values = np.array([x.item() if x.size else None for x in arrays], object)
        text = any(isinstance(x, str) for x in values)
        yield name, Vector(len(cells), partial(np.ravel, values), text)
