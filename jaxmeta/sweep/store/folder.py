"""The folder of a store: its lock, and writes in an order that a kill or a power cut cannot spoil.

The folder takes its name only once its layout is on the disk, and a block gets its marker only once
its files are. A block without a marker, or whose files do not match it, is simply written again.
"""

import contextlib
import errno
import functools
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Self

import filelock
import numpy as np
import xarray

from jaxmeta.numerics import storage
from jaxmeta.sweep.points import Points, Region
from jaxmeta.sweep.store import layout as layouts
from jaxmeta.sweep.store import markers, reading
from jaxmeta.sweep.store.layout import FORMAT_VERSION, Encoder, Layout, Plan


class Store(contextlib.AbstractContextManager["Store"]):
    """While it is entered, no other writer can enter the same folder."""

    def __init__(self, path: Path) -> None:
        if "://" in str(path) or ":/" in str(path)[2:]:
            raise ValueError(f"store must be a folder on a mounted disk, but got {path}.")
        self.name = path
        self.path = path.expanduser().resolve()
        self._lock = filelock.FileLock(self.path.with_name(f".{self.path.name}.lock"))
        self._made = [folder for folder in self.path.parents if not folder.exists()]
        self._encode: Encoder | None = None
        self._labels: dict[str, xarray.Variable] = {}

    def __enter__(self) -> Self:
        # A complete store is only read, and may be on a disk that cannot be written.
        if (found := self._load()) is None or not found.attributes["complete"]:
            self._acquire()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._lock.is_locked:
            return
        with contextlib.suppress(OSError):
            os.unlink(self._lock.lock_file)
        self._lock.release()
        # If nothing was stored, nothing is left behind.
        with contextlib.suppress(OSError):
            for folder in self._made:
                folder.rmdir()

    @functools.cached_property
    def layout(self) -> Layout | None:
        """None until the first block is written."""
        return self._load()

    @functools.cached_property
    def blocks(self) -> dict[int, markers.Block]:
        """Those that are finished and whole, by number."""
        return {} if self.layout is None else markers.survey(self.path, self.layout)

    def plan(self) -> Plan | None:
        """That of the stored sweep, or None if there is none yet."""
        return None if self.layout is None else self.layout.plan

    def finished(self) -> set[int]:
        """The numbers of the blocks that have been marked as finished, whole or not."""
        return markers.numbers(self.path)

    def opened(self, *, lasting: bool = False) -> xarray.Dataset:
        """What the whole blocks hold. It is read as it is used."""
        assert self.layout is not None
        checksums = {k: x for block in self.blocks.values() for k, x in block.checksums.items()}
        try:
            return reading.opened(self.path, self.layout, checksums, lasting=lasting)
        except (RuntimeError, ValueError, KeyError, TypeError) as error:
            raise self.damaged("its coordinates or its metadata cannot be read") from error

    def damaged(self, how: str) -> OSError:
        """The error for damage that cannot be mended."""
        return OSError(
            f"{self.name} is damaged: {how}. Restore it from a backup, or name another store."
        )

    def write(
        self, plan: Plan, points: Points, number: int, region: Region, data: xarray.Dataset
    ) -> None:
        """Put one block on the disk."""
        with self._explaining():
            self._encode = self._encode or self._begin(plan, points, data)
            self._drop_labels_unlike(data)
            files = self._encode(region, data)
            markers.remove(self.path, number)
            storage.write_through({self.path / name: x for name, x in files.items()})
            checksums = {name: reading.Checksum.of(x) for name, x in files.items()}
            markers.write(self.path, number, checksums)
        self.blocks[number] = markers.Block(checksums)

    def complete(self) -> xarray.Dataset:
        """The finished results. Any damaged file of the layout is written again."""
        assert self.layout is not None
        if not self.layout.attributes["complete"]:
            with self._explaining():
                self._save(self.layout.with_attributes(complete=1))
        else:
            # The results do not depend on this, so a disk that cannot be written is no fault.
            with contextlib.suppress(OSError):
                self.layout.save(self.path)
        return self.opened(lasting=True)

    def _load(self) -> Layout | None:
        if not self.path.exists() or (self.path.is_dir() and not any(self.path.iterdir())):
            return None
        if (found := layouts.load(self.path)) is None:
            if (self.path / markers.FOLDER).is_dir():
                raise self.damaged(".zmetadata cannot be read, nor rebuilt from the other files")
            raise FileExistsError(f"{self.name} exists, and is not a sweep's store. Name another.")
        if found.attributes["format_version"] > FORMAT_VERSION:
            raise ValueError(f"{self.name} was written by a newer jaxmeta. Upgrade to resume it.")
        return found

    def _acquire(self) -> None:
        if self._lock.is_locked:
            return
        try:
            with self._explaining():
                self.path.parent.mkdir(parents=True, exist_ok=True)
                self._lock.acquire(timeout=0)
        except filelock.Timeout:
            raise BlockingIOError(
                f"Another sweep is writing to {self.name}. Wait for it, or name another store."
            ) from None

    def _begin(self, plan: Plan, points: Points, block: xarray.Dataset) -> Encoder:
        """Make the folder ready for this sweep's first block."""
        self._acquire()
        if self.layout is None:
            layout = self._create(layouts.create(plan, points, block))
        else:
            fingerprint = json.dumps(plan.fingerprint)
            layout = self._save(self.layout.with_attributes(complete=0, fingerprint=fingerprint))
        (self.path / markers.FOLDER).mkdir(exist_ok=True)
        own = points.coordinates()
        stored = self.opened().coords
        self._labels = {str(k): x.variable.load() for k, x in stored.items() if k not in own}
        return Encoder(layout)

    def _create(self, layout: Layout) -> Layout:
        draft = self.path.with_name(f".{self.path.name}.partial")
        shutil.rmtree(draft, ignore_errors=True)
        layout.save(draft)
        with contextlib.suppress(FileNotFoundError):
            self.path.rmdir()
        draft.rename(self.path)
        storage.sync_folder(self.path.parent)
        self.layout = layout
        return layout

    def _save(self, layout: Layout) -> Layout:
        layout.save(self.path)
        self.layout = layout
        return layout

    def _drop_labels_unlike(self, data: xarray.Dataset) -> None:
        """Output times, say, are a coordinate only while all points share them."""
        assert self.layout is not None
        for name, labels in list(self._labels.items()):
            has_nan = labels.dtype.kind == "f"
            if name not in data.coords or not np.array_equal(labels, data[name], has_nan):
                folder = self._save(self.layout.without(name)).folder_of(name)
                shutil.rmtree(self.path / folder)
                del self._labels[name]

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
