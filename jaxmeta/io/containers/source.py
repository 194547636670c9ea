"""A file that is being read: on disk, or unpacked in memory and no further than the limit."""

import bz2
import gzip
import io
import lzma
import os
import posixpath
import re
import tarfile
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from jaxmeta.io.errors import fault, parsing
from jaxmeta.io.tables import decoding

Members = dict[str, Callable[[], bytes]]
"""How to get each file of an archive or a folder."""

STREAMS = {"a gzip file": gzip.open, "a bzip2 file": bz2.open, "an xz file": lzma.open}

_SIDECAR = re.compile(
    r"\.(dbf|shx|prj|cpg|sb[nx]|qix|qpj|qmd|tfw|tiff?w|wld|ovr|msk|aux|xml|gpkg-(wal|shm))$", re.I
)
_DOCUMENTS = {
    "word/document.xml": "a Word document",
    "xl/workbook.bin": "a binary Excel workbook",
    "META-INF/manifest.xml": "an OpenDocument file",
    "Index/Document.iwa": "a Numbers or Pages document",
}


class Source(NamedTuple):
    """`file` is its name in messages. Whatever is opened for it is closed with `resources`."""

    file: str
    data: bytes
    resources: ExitStack
    beside: Callable[[], Members] = dict
    path: Path | None = None

    @classmethod
    def of_path(cls, file: str, resources: ExitStack) -> "Source":
        path = Path(os.path.expanduser(file)).absolute()

        def beside() -> Members:
            return {x.name: lambda x=x: decoding.load(str(x)) for x in path.parent.glob("*")}

        # A pipe cannot be read twice.
        return cls(file, decoding.load(file), resources, beside, path if path.is_file() else None)

    @property
    def suffix(self) -> str:
        return Path(self.file).suffix.lower()

    def sidecars(self) -> Members:
        """Its namesakes that GDAL reads, by their endings, such as ".tfw" and ".tif.msk"."""
        stem = Path(self.file).stem.lower()
        named = {name.lower(): get for name, get in self.beside().items()}
        # MapInfo's placements share their suffix with tables.
        used = (name for name in named if _SIDECAR.search(name) or name.endswith(".tab"))
        return {name[len(stem) :]: named[name] for name in used if name.startswith(f"{stem}.")}

    def on_disk(self) -> Path:
        """Its own path, or that of a copy with its sidecars, for libraries that look for those."""
        if self.path is not None:
            return self.path
        folder = Path(self.resources.enter_context(tempfile.TemporaryDirectory()))
        for ending, get in (self.sidecars() | {self.suffix: lambda: self.data}).items():
            (folder / f"copy{ending}").write_bytes(get())
        return folder / f"copy{self.suffix}"

    def decompressed(self, kind: str) -> "Source":
        """What it holds, if it is one of the `STREAMS`."""
        with parsing(self.file, kind), STREAMS[kind](io.BytesIO(self.data)) as stream:
            data = stream.read(decoding.MAX_BYTES + 1)
        decoding.require_small(self.file, "the unpacked file", len(data), exact=False)
        return Source(self.file, data, self.resources)

    def members(self, kind: str) -> Members:
        """How to get each file of a zip or tar archive."""
        with parsing(self.file, kind):
            if "zip" in kind:
                archive: Any = zipfile.ZipFile(io.BytesIO(self.data))
                sizes = {x.filename: x.file_size for x in archive.infolist() if not x.is_dir()}
            else:
                archive = tarfile.TarFile(fileobj=io.BytesIO(self.data))
                sizes = {x.name: x.size for x in archive if x.isfile()}

        def get(name: str) -> bytes:
            decoding.require_small(self.file, f"the unpacked {name!r}", sizes[name])
            with parsing(self.file, kind):
                return (archive.open if "zip" in kind else archive.extractfile)(name).read()

        for name in sizes.keys() & _DOCUMENTS.keys():
            raise fault(self.file, f"this is {_DOCUMENTS[name]}. Save the table as CSV or xlsx.")
        # macOS adds a hidden twin of each file.
        return {name: partial(get, name) for name in sizes if posixpath.basename(name)[:1] != "."}

    def member(self, found: Members, name: str) -> "Source":
        """One file of an archive, beside the others of its folder."""
        folder = posixpath.dirname(name)
        beside = {posixpath.basename(x): found[x] for x in found if posixpath.dirname(x) == folder}
        return Source(f"{self.file}/{name}", found[name](), self.resources, beside.copy)


def main_names(found: Members) -> list[str]:
    """Those that are not the sidecars of a shapefile or a raster."""
    return [name for name in found if not _SIDECAR.search(name)] or list(found)
