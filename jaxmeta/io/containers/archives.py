"""Compressed files and archives, unpacked in memory and no further than the limit."""

import bz2
import gzip
import io
import lzma
import posixpath
import tarfile
import zipfile
from collections.abc import Callable

from jaxmeta.io.containers.contents import Source, parsing
from jaxmeta.io.errors import fault
from jaxmeta.io.tables import decoding

STREAMS = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}

Members = dict[str, Callable[[], bytes]]

_COMPANIONS = (
    *(".dbf", ".shx", ".prj", ".cpg", ".sbn", ".sbx", ".qix", ".qpj", ".qmd"),
    *(".tfw", ".ovr", ".xml"),
)
_DOCUMENTS = {
    "word/document.xml": "a Word document",
    "xl/workbook.bin": "a binary Excel workbook",
    "META-INF/manifest.xml": "an OpenDocument file",
    "Index/Document.iwa": "a Numbers or Pages document",
}


def decompressed(source: Source, method: str) -> Source:
    """What a gzip, bzip2 or xz file holds."""
    with (
        parsing(source.file, f"a {method} file"),
        STREAMS[method](io.BytesIO(source.data)) as stream,
    ):
        data = stream.read(decoding.MAX_BYTES + 1)
    decoding.require_small(source.file, "the unpacked file", len(data), exact=False)
    return source._replace(data=data)


def members(source: Source, kind: str) -> Members:
    """How to get each file of a zip or tar archive."""
    found: Members = {}
    with parsing(source.file, f"a {kind} archive" + " or xlsx workbook" * (kind == "zip")):
        if kind == "zip":
            folder = zipfile.ZipFile(io.BytesIO(source.data))
            sizes = {x.filename: x.file_size for x in folder.infolist() if not x.is_dir()}
            read = folder.read
        else:
            # The archive lies in memory, and its members are read later.
            tape = tarfile.open(fileobj=io.BytesIO(source.data), mode="r:")  # noqa: SIM115
            sizes = {x.name: x.size for x in tape if x.isfile()}

            def read(name: str) -> bytes:
                return (tape.extractfile(name) or io.BytesIO()).read()

    def getter(name: str) -> Callable[[], bytes]:
        def get() -> bytes:
            decoding.require_small(source.file, f"the unpacked {name!r}", sizes[name])
            with parsing(source.file, f"a {kind} archive"):
                return read(name)

        return get

    for name in sizes:
        if name in _DOCUMENTS:
            raise fault(source.file, f"this is {_DOCUMENTS[name]}. Save the table as CSV or xlsx.")
        # macOS adds a hidden twin of each file.
        if not posixpath.basename(name).startswith("."):
            found[name] = getter(name)
    return found


def main_names(found: Members) -> list[str]:
    """Those that are not the companions of a shapefile or a raster."""
    return [name for name in found if not name.lower().endswith(_COMPANIONS)] or list(found)


def member(source: Source, found: Members, name: str) -> Source:
    """One file of an archive, beside the others."""
    folded = {key.lower(): get for key, get in found.items()}

    def beside(suffix: str) -> bytes | None:
        get = folded.get(posixpath.splitext(name)[0].lower() + suffix)
        return get() if get else None

    return Source(f"{source.file}/{name}", found[name](), beside)
