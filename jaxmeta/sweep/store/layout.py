"""All of a store but its results: Zarr's metadata, the coordinates, and what the store is for.

These files are kept twice: where Zarr expects them, and together under a checksum in `COPY`.
"""

import contextlib
import dataclasses
import functools
import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray
import zarr
from zarr.buffer import cpu
from zarr.storage import MemoryStore

from jaxmeta.numerics import storage
from jaxmeta.sweep.points import Points, Region
from jaxmeta.sweep.store.names import substitutes

FORMAT_VERSION = 2
COPY = ".layout"
_CONSOLIDATED = ".zmetadata"
_ROOT = ".zattrs"
_METADATA = (".zgroup", ".zarray", ".zattrs")

Files = dict[str, bytes]
"""The contents of files, by their paths within the store."""


class Plan(NamedTuple):
    """What a store is for, and how its work is divided. `box` is the shape of a block."""

    fingerprint: dict[str, str]
    chunk_size: int
    box: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Layout:
    """Its `files` are whole, whatever has become of those on the disk."""

    files: Files

    @functools.cached_property
    def metadata(self) -> dict[str, Any]:
        return json.loads(self.files[_CONSOLIDATED])["metadata"]

    @property
    def attributes(self) -> dict[str, Any]:
        return self.metadata[_ROOT]

    @property
    def plan(self) -> Plan:
        stored = self.attributes
        return Plan(json.loads(stored["fingerprint"]), stored["chunk_size"], tuple(stored["box"]))

    @functools.cached_property
    def names(self) -> dict[str, str]:
        """The true name of each variable or dimension that is stored under another."""
        return json.loads(self.attributes.get("names", "{}"))

    def folder_of(self, name: str) -> str:
        return next((folder for folder, true in self.names.items() if true == name), name)

    @functools.cached_property
    def results(self) -> dict[str, dict[str, Any]]:
        """Zarr's description of each array that is no coordinate, by its folder."""
        return _results(self.metadata)

    @property
    def grid(self) -> tuple[int, ...]:
        shape = next(iter(self.results.values()))["shape"]
        return tuple(shape[: len(self.plan.box)])

    def files_of(self, region: Region) -> list[str]:
        """Those that hold a block: one for each variable that is not empty."""
        box = self.attributes["box"]
        place = [x.start // length for x, length in zip(region, box, strict=True)]
        return [
            f"{folder}/{'.'.join(map(str, place + [0] * (len(array['shape']) - len(place))))}"
            for folder, array in self.results.items()
            if all(array["shape"])
        ]

    def with_attributes(self, **changes: Any) -> "Layout":
        attributes = self.attributes | changes
        files = self.files | {_ROOT: json.dumps(attributes).encode()}
        return _consolidated(files)

    def without(self, name: str) -> "Layout":
        """The same, less one coordinate."""
        prefix = f"{self.folder_of(name)}/"
        return _consolidated({k: x for k, x in self.files.items() if not k.startswith(prefix)})

    def save(self, folder: Path) -> None:
        """Write whatever differs on the disk. The copy goes first, since it is the one believed."""
        copy = {COPY: self._copy()} if self.attributes["format_version"] > 1 else {}
        for name, content in (copy | self.files).items():
            if read(folder / name) != content:
                with storage.atomic(folder / name, force=True) as partial:
                    partial.write_bytes(content)

    def _copy(self) -> bytes:
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w") as archive:
            for name in sorted(self.files):
                # With no date, the same files give the same bytes.
                archive.writestr(zipfile.ZipInfo(name), self.files[name])
        return storage.with_checksum(content.getvalue())


def create(plan: Plan, points: Points, block: xarray.Dataset) -> Layout:
    """The layout for results like those of this block."""
    labels = xarray.Dataset(coords={**block.coords.variables, **points.coordinates()})
    wanted = map(str, [*points.dimensions, *labels.coords, *block.dims, *block.data_vars])
    safe = substitutes(wanted, [str(x) for x in labels.coords if x not in labels.dims])
    labels = labels.rename({x: safe[x] for x in safe if x in labels.coords or x in labels.dims})
    labels.attrs = {
        "format_version": FORMAT_VERSION,
        "fingerprint": json.dumps(plan.fingerprint),
        "chunk_size": plan.chunk_size,
        "box": list(plan.box),
        "names": json.dumps({folder: name for name, folder in safe.items()}),
        "versions": json.dumps(storage.versions()),
        "complete": 0,
    }
    buffers: dict[str, Any] = {}
    labels.to_zarr(MemoryStore(buffers), zarr_format=2, consolidated=False)  # pyright: ignore[reportArgumentType, reportCallIssue]
    group = zarr.open_group(MemoryStore(buffers), mode="r+", zarr_format=2)
    for name, x in block.data_vars.items():
        own = x.shape[len(plan.box) :]
        group.create_array(
            safe.get(str(name), str(name)),
            shape=(*points.shape, *own),
            chunks=(*plan.box, *(max(n, 1) for n in own)),
            dtype=str if x.dtype.kind == "O" else x.dtype,
            fill_value={"f": np.nan, "c": complex(np.nan, np.nan)}.get(x.dtype.kind),
            attributes={"_ARRAY_DIMENSIONS": [safe.get(str(d), str(d)) for d in x.dims]},
        )
    return _consolidated({name: buffer.to_bytes() for name, buffer in buffers.items()})


class Encoder:
    """Turns a block into the contents of its files, by way of Zarr arrays in memory."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._buffers = {name: cpu.Buffer.from_bytes(x) for name, x in layout.files.items()}
        store = MemoryStore(self._buffers)  # pyright: ignore[reportArgumentType]
        # A block of NaNs gets its file too, so that a missing file always means a lost one.
        with zarr.config.set({"array.write_empty_chunks": True}):
            self._arrays = {
                folder: zarr.open_array(store, path=folder, mode="r+", zarr_format=2)
                for folder in layout.results
            }

    def __call__(self, region: Region, data: xarray.Dataset) -> Files:
        for folder, array in self._arrays.items():
            array[region] = data[self._layout.names.get(folder, folder)].values
        return {name: self._buffers.pop(name).to_bytes() for name in self._layout.files_of(region)}


def load(folder: Path) -> Layout | None:
    """From the copy, or else from what is whole of Zarr's files. None if no store's is there."""
    if (copy := storage.checked(read(folder / COPY) or b"")) is not None:
        with zipfile.ZipFile(io.BytesIO(copy)) as archive:
            return Layout({name: archive.read(name) for name in archive.namelist()})
    metadata = _parsed(read(folder / _CONSOLIDATED)).get("metadata") or _gathered(folder)
    if not {"format_version", "fingerprint"} <= metadata.get(_ROOT, {}).keys():
        return None
    files = {}
    whole = {"metadata": metadata, "zarr_consolidated_format": 1}
    for name, content in [*metadata.items(), (_CONSOLIDATED, whole)]:
        found = read(folder / name)
        files[name] = found if found and _parsed(found) else json.dumps(content).encode()
    for name in _arrays(metadata).keys() - _results(metadata).keys():
        chunks = (folder / name).glob("[0-9]*")
        files |= {f"{name}/{path.name}": path.read_bytes() for path in chunks}
    return Layout(files)


def read(path: Path) -> bytes | None:
    """A file's content, or None if it is missing."""
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        return path.read_bytes()
    return None


def _parsed(content: bytes | None) -> dict[str, Any]:
    """Empty for what is missing, or is no JSON object."""
    with contextlib.suppress(ValueError):
        if isinstance(found := json.loads(content or b"{}"), dict):
            return found
    return {}


def _gathered(folder: Path) -> dict[str, Any]:
    """The metadata of the separate files, or none if one of them is damaged."""
    paths = [x for name in _METADATA for x in [*folder.glob(name), *folder.glob(f"*/{name}")]]
    found = {path.relative_to(folder).as_posix(): _parsed(read(path)) for path in paths}
    paired = {x.removesuffix("/.zattrs") for x in found if x.endswith("/.zattrs")}
    return found if all(found.values()) and paired == _arrays(found).keys() else {}


def _consolidated(files: Files) -> Layout:
    metadata = {name: json.loads(x) for name, x in files.items() if name.endswith(_METADATA)}
    whole = json.dumps({"metadata": metadata, "zarr_consolidated_format": 1}, sort_keys=True)
    # Readers use this file, so it is the last to be saved.
    others = {name: x for name, x in files.items() if name != _CONSOLIDATED}
    return Layout(others | {_CONSOLIDATED: whole.encode()})


def _arrays(metadata: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    suffix = "/.zarray"
    return {name.removesuffix(suffix): x for name, x in metadata.items() if name.endswith(suffix)}


def _results(metadata: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    listed = metadata[_ROOT].get("coordinates", "").split()
    return {
        name: array
        for name, array in _arrays(metadata).items()
        if name not in listed and metadata[f"{name}/.zattrs"]["_ARRAY_DIMENSIONS"] != [name]
    }
