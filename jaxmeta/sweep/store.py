"""A sweep's results in a Zarr folder, which is whole and can be resumed at every moment.

The folder takes its name only once its layout is written. A block counts as finished once a marker
has been made after all of its files, so a block that was cut short is simply written again.
"""

import contextlib
import errno
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

import filelock
import numpy as np
import xarray
import zarr
from xarray.backends import BackendArray
from xarray.core import indexing

from jaxmeta.numerics.storage import atomic, versions
from jaxmeta.sweep.compilation import Kernel, digest
from jaxmeta.sweep.points import Points, Region

FORMAT_VERSION = 1
_MARKERS = ".finished"
_DIFFERENCES = {
    "axes": "its axes differ",
    "computation": "its function, a number written in it, or the precision differs",
    "values": "the model, or another value that the function reads, differs",
}


class DifferentStudyError(ValueError):
    """A store that holds the results of something else."""


class Plan(NamedTuple):
    """What a store is for, and how its work is divided. `box` is the shape of a block."""

    fingerprint: dict[str, str]
    chunk_size: int
    box: tuple[int, ...]

    @classmethod
    def of(cls, points: Points, kernel: Kernel | None, size: int, box: tuple[int, ...]) -> "Plan":
        parts = [
            y for name, (axes, x) in points.coordinates().items() for y in (f"{name}{axes}", x)
        ]
        axes = digest(str(points.dimensions), *parts)
        return cls({"axes": axes, **(kernel.digests() if kernel else {})}, size, box)


class _Text(BackendArray):
    """Stored text as Python strings, read as it is used. NumPy's own strings break `where`."""

    def __init__(self, stored: xarray.Variable) -> None:
        self.stored, self.shape, self.dtype = stored, stored.shape, np.dtype(object)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(
            key,
            self.stored.shape,
            indexing.IndexingSupport.OUTER,
            lambda key: self.stored[key].values.astype(object),
        )


class Store(contextlib.AbstractContextManager["Store"]):
    """While it is entered, no other writer can enter the same folder."""

    def __init__(self, path: Path) -> None:
        if "://" in str(path) or ":/" in str(path)[2:]:
            raise ValueError(f"store must be a folder on a mounted disk, but got {path}.")
        self.name, self.path = path, path.expanduser().resolve()
        self._lock = filelock.FileLock(self.path.with_name(f".{self.path.name}.lock"))
        self._made = [folder for folder in self.path.parents if not folder.exists()]
        self._arrays: dict[str, Any] = {}
        self._labels: dict[Any, xarray.Variable] = {}

    def __enter__(self) -> Self:
        # A complete store is only read, and may be on a disk that cannot be written.
        if self._attributes().get("complete"):
            return self
        try:
            with self._explaining():
                self.path.parent.mkdir(parents=True, exist_ok=True)
                self._lock.acquire(timeout=0)
        except filelock.Timeout:
            raise BlockingIOError(
                f"Another sweep is writing to {self.name}. Wait for it, or name another store."
            ) from None
        return self

    def __exit__(self, *_: Any) -> None:
        if not self._lock.is_locked:
            return
        with contextlib.suppress(OSError):
            os.unlink(self._lock.lock_file)
        self._lock.release()
        # If nothing was stored, nothing is left behind.
        with contextlib.suppress(OSError):
            for folder in self._made:
                folder.rmdir()

    def plan(self) -> Plan | None:
        """That of the stored sweep, or None if there is none yet."""
        if not (stored := self._attributes()):
            return None
        if stored["format_version"] > FORMAT_VERSION:
            raise ValueError(f"{self.name} was written by a newer jaxmeta. Upgrade to resume it.")
        return Plan(json.loads(stored["fingerprint"]), stored["chunk_size"], tuple(stored["box"]))

    def require_same(self, stored: Plan, wanted: Plan) -> None:
        for part, value in wanted.fingerprint.items():
            if stored.fingerprint[part] != value:
                old, new = json.loads(self._attributes()["versions"]), versions()
                changed = [f"{name} {x}" for name, x in old.items() if new.get(name) != x]
                hint = f", or the libraries do: it was made with {', '.join(changed)}"
                raise DifferentStudyError(
                    f"{self.name} holds a different study: {_DIFFERENCES[part]}"
                    f"{hint * (part != 'axes' and bool(changed))}. It is unchanged, and opens with "
                    "xarray.open_zarr. Name another store, or delete this one."
                )

    def finished(self) -> set[int]:
        return {int(x.name) for x in (self.path / _MARKERS).glob("[0-9]*")}

    def write(
        self, plan: Plan, points: Points, number: int, region: Region, data: xarray.Dataset
    ) -> None:
        with self._explaining():
            if not self._arrays:
                if not self._attributes():
                    self._create(plan, points, data)
                group = zarr.open_group(self.path, mode="r+", use_consolidated=False)
                self._arrays = {str(name): group[str(name)] for name in data.data_vars}
                stored, own = self._opened().coords, points.coordinates()
                self._labels = {
                    name: x.variable.load() for name, x in stored.items() if name not in own
                }
            for name, labels in list(self._labels.items()):
                # Output times, say, are a coordinate only while all points share them.
                if name not in data.coords or not np.array_equal(
                    labels, data[name], labels.dtype.kind == "f"
                ):
                    self._drop(name)
            for name, array in self._arrays.items():
                array[region] = data[name].values
            (self.path / _MARKERS).mkdir(exist_ok=True)
            (self.path / _MARKERS / str(number)).touch()

    def complete(self) -> xarray.Dataset:
        """The finished results, which are read as they are used."""
        if not self._attributes()["complete"]:
            with self._explaining():
                self._rewrite(lambda metadata: metadata[".zattrs"].update(complete=1))
        return self._opened()

    def _opened(self) -> xarray.Dataset:
        data = xarray.open_zarr(
            self.path, chunks=None, mask_and_scale=False, decode_times=False, decode_timedelta=False
        )
        for name in [name for name, x in data.data_vars.items() if x.dtype.kind == "T"]:
            stored = data[name].variable
            data[name] = stored.dims, indexing.LazilyIndexedArray(_Text(stored)), stored.attrs
        for x in data.variables.values():
            # Older xarray makes the Python strings itself, but would write them as NumPy's.
            if x.dtype == object:
                x.encoding.pop("dtype", None)
        return data

    def _attributes(self) -> dict[str, Any]:
        if not self.path.exists() or (self.path.is_dir() and not any(self.path.iterdir())):
            return {}
        with contextlib.suppress(FileNotFoundError, NotADirectoryError, ValueError, KeyError):
            stored = json.loads((self.path / ".zmetadata").read_text())["metadata"][".zattrs"]
            if {"format_version", "fingerprint"} <= stored.keys():
                return stored
        raise FileExistsError(f"{self.name} exists, and is not a sweep's store. Name another.")

    def _create(self, plan: Plan, points: Points, block: xarray.Dataset) -> None:
        draft = self.path.with_name(f".{self.path.name}.partial")
        shutil.rmtree(draft, ignore_errors=True)
        attributes = {
            "format_version": FORMAT_VERSION,
            "fingerprint": json.dumps(plan.fingerprint),
            "chunk_size": plan.chunk_size,
            "box": list(plan.box),
            "versions": json.dumps(versions()),
            "complete": 0,
        }
        labels = xarray.Dataset(coords={**block.coords.variables, **points.coordinates()})
        labels.assign_attrs(attributes).to_zarr(draft, zarr_format=2, consolidated=False)
        group = zarr.open_group(draft, mode="r+")
        for name, x in block.data_vars.items():
            own, kind = x.shape[len(plan.box) :], x.dtype.kind
            group.create_array(
                str(name),
                shape=(*points.shape, *own),
                chunks=(*plan.box, *(max(n, 1) for n in own)),
                dtype=str if kind == "O" else x.dtype,
                fill_value={"f": np.nan, "c": complex(np.nan, np.nan)}.get(kind),
                attributes={"_ARRAY_DIMENSIONS": list(map(str, x.dims))},
            )
        zarr.consolidate_metadata(draft)
        with contextlib.suppress(FileNotFoundError):
            self.path.rmdir()
        draft.rename(self.path)

    def _drop(self, name: str) -> None:
        def forget(metadata: dict[str, Any]) -> None:
            for part in (".zarray", ".zattrs"):
                del metadata[f"{name}/{part}"]

        self._rewrite(forget)
        shutil.rmtree(self.path / name)
        del self._labels[name]

    def _rewrite(self, change: Any) -> None:
        """Change the metadata. Readers use the consolidated copy, so that is replaced last."""
        whole = json.loads((self.path / ".zmetadata").read_text())
        change(whole["metadata"])
        for name, content in ((".zattrs", whole["metadata"][".zattrs"]), (".zmetadata", whole)):
            with atomic(self.path / name, force=True) as partial:
                partial.write_text(json.dumps(content))

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            raise OSError(
                error.errno,
                f"There is no room on the disk for {self.name} ({os.strerror(error.errno)}). What "
                "has finished is kept. Free some space, and run the same sweep again to resume",
            ) from error
