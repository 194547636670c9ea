"""Compressed files and archives, unpacked in memory and no further than the limit."""

import bz2
import gzip
import io
import lzma
import posixpath
import re
import tarfile
import zipfile
from functools import partial
from typing import Any

from jaxmeta.io.containers.source import Members, Source
from jaxmeta.io.errors import fault, parsing
from jaxmeta.io.tables import decoding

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


def decompressed(source: Source, kind: str) -> Source:
    """What one of the `STREAMS` holds."""
    with parsing(source.file, kind), STREAMS[kind](io.BytesIO(source.data)) as stream:
        data = stream.read(decoding.MAX_BYTES + 1)
    decoding.require_small(source.file, "the unpacked file", len(data), exact=False)
    return Source(source.file, data, source.resources)


def members(source: Source, kind: str) -> Members:
    """How to get each file of a zip or tar archive."""
    with parsing(source.file, kind):
        if "zip" in kind:
            archive: Any = zipfile.ZipFile(io.BytesIO(source.data))
            sizes = {x.filename: x.file_size for x in archive.infolist() if not x.is_dir()}
        else:
            archive = tarfile.TarFile(fileobj=io.BytesIO(source.data))
            sizes = {x.name: x.size for x in archive if x.isfile()}

    def get(name: str) -> bytes:
        decoding.require_small(source.file, f"the unpacked {name!r}", sizes[name])
        with parsing(source.file, kind):
            return (archive.open if "zip" in kind else archive.extractfile)(name).read()

    for name in sizes.keys() & _DOCUMENTS.keys():
        raise fault(source.file, f"this is {_DOCUMENTS[name]}. Save the table as CSV or xlsx.")
    # macOS adds a hidden twin of each file.
    return {name: partial(get, name) for name in sizes if posixpath.basename(name)[:1] != "."}


def main_names(found: Members) -> list[str]:
    """Those that are not the sidecars of a shapefile or a raster."""
    return [name for name in found if not _SIDECAR.search(name)] or list(found)


def member(source: Source, found: Members, name: str) -> Source:
    """One file of an archive, beside the others of its folder."""
    folder = posixpath.dirname(name)
    beside = {posixpath.basename(x): found[x] for x in found if posixpath.dirname(x) == folder}
    return Source(f"{source.file}/{name}", found[name](), source.resources, beside.copy)
