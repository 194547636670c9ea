"""A store as a lazy Dataset, which shows the numbers that it was opened on or none."""

import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing
from zarr.abc.buffer import Buffer
from zarr.buffer import cpu
from zarr.storage import MemoryStore

from jaxmeta.sweep.store.layout import Files, Layout, read

# The files of a store up to this size are held in memory, so its Dataset outlives the folder.
_MOST_BYTES_HELD = 64 * 2**20


class Checksum(NamedTuple):
    size: int
    crc32: int

    @classmethod
    def of(cls, content: bytes) -> "Checksum":
        return cls(len(content), zlib.crc32(content))


def opened(
    folder: Path, layout: Layout, checksums: Mapping[str, Checksum], *, lasting: bool = False
) -> xarray.Dataset:
    """The Dataset that has these files of results. A small one can be made `lasting`."""
    files = _CheckedFiles(folder, layout.files, checksums)
    if lasting and sum(x.size for x in checksums.values()) <= _MOST_BYTES_HELD:
        files.hold()
    data = xarray.open_zarr(
        MemoryStore(files, read_only=True),  # pyright: ignore[reportArgumentType]
        chunks=None,
        consolidated=True,
        zarr_format=2,
        mask_and_scale=False,
        decode_times=False,
        decode_timedelta=False,
    )
    for name in [name for name, x in data.data_vars.items() if x.dtype.kind == "T"]:
        stored = data[name].variable
        data[name] = stored.dims, indexing.LazilyIndexedArray(_Text(stored)), stored.attrs
    for x in data.variables.values():
        # Older xarray makes the Python strings itself, but would write them as NumPy's.
        if x.dtype == object:
            x.encoding.pop("dtype", None)
    present = {*data.variables, *data.dims}
    return data.rename({folder: name for folder, name in layout.names.items() if folder in present})


class _CheckedFiles(Mapping[str, Buffer]):
    """What Zarr reads: files that are `held`, and others that must still have their checksums."""

    def __init__(self, folder: Path, held: Files, checksums: Mapping[str, Checksum]) -> None:
        self._folder = folder
        self._held = dict(held)
        self._checksums = dict(checksums)

    def hold(self) -> None:
        self._held |= {name: self._read(name) for name in self._checksums}
        self._checksums.clear()

    def _read(self, name: str) -> bytes:
        expected = self._checksums[name]
        content = read(self._folder / name)
        if content is None or Checksum.of(content) != expected:
            raise OSError(
                f"{self._folder} has been replaced, deleted or damaged since this Dataset was "
                f"opened: {name} is not as it was. Run the sweep again. To keep results beyond "
                "their store, call .load() first."
            )
        return content

    def __getitem__(self, name: str) -> Buffer:
        return cpu.Buffer.from_bytes(self._held[name] if name in self._held else self._read(name))

    def __contains__(self, name: object) -> bool:
        return name in self._held or name in self._checksums

    def __iter__(self) -> Iterator[str]:
        return iter([*self._held, *self._checksums])

    def __len__(self) -> int:
        return len(self._held) + len(self._checksums)


class _Text(BackendArray):
    """Stored text as Python strings, read as it is used. NumPy's own strings break `where`."""

    def __init__(self, stored: xarray.Variable) -> None:
        self.stored = stored
        self.shape = stored.shape
        self.dtype = np.dtype(object)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(
            key,
            self.stored.shape,
            indexing.IndexingSupport.OUTER,
            lambda key: self.stored[key].values.astype(object),
        )
