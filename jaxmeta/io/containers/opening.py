"""The one way from a file, or from another library's object, to what it holds."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxmeta.io import conditions
from jaxmeta.io.containers import matlab, netcdf, numpy_files, r_data, signatures
from jaxmeta.io.containers.contents import Column, LabelledSparse, Objects, choose, joined, matching
from jaxmeta.io.containers.source import STREAMS, Members, Source, main_names
from jaxmeta.io.errors import fault, parsing
from jaxmeta.io.libraries import pd
from jaxmeta.io.maps import ascii_grids, features, rasters
from jaxmeta.io.tables import decoding, delimited, frames, layout, workbook
from jaxmeta.io.tables.table import Storage, Table

# As in a .tar.gz of .csv.gz files. An archive can be made to hold itself.
_MOST_WRAPPINGS = 4
_READERS = {
    "an R file": r_data.objects,
    "a MATLAB file": matlab.objects,
    "a NetCDF or HDF5 file": netcdf.objects,
    "a NumPy file": numpy_files.objects,
    "a TIFF file": rasters.bands,
    "a GeoPackage": features.of_geopackage,
    "a shapefile": features.of_shapefile,
    "GeoJSON": features.of_geojson,
}


class Opened(NamedTuple):
    """`content` is a table, data frame, array, labelled sparse matrix, raster or features."""

    file: str
    content: Any

    def table(self, storage: Storage) -> Table:
        """The content as cells of text."""
        file, content = self
        if isinstance(content, rasters.Raster):
            raise fault(file, "this is a raster, and not a table.")
        if isinstance(content, features.Features):
            content = content.attributes
        if isinstance(content, LabelledSparse):
            layout.require_size(file, int(np.prod(content.matrix.shape, dtype=float)))
            content = pd.DataFrame(content.matrix.toarray(), content.rows, content.columns)
        return content if isinstance(content, Table) else frames.from_frame(file, content, storage)


class Listing(NamedTuple):
    """A file's objects. In an archive, `select` is what is left of it `within` a member."""

    file: str
    objects: Objects
    select: str | int | None
    within: str = ""

    def open(self, name: str) -> Opened:
        file = f"{self.file} ({name})" if len(self.objects) > 1 else self.file
        with parsing(file):
            content = self.objects[name]
            content = content() if isinstance(content, partial) else content
            content = LabelledSparse(content) if scipy.sparse.issparse(content) else content
            if isinstance(content, LabelledSparse):
                # SciPy trusts the indices that it is given.
                getattr(content.matrix, "check_format", bool)()
        return Opened(file, content)

    def chosen(self) -> Opened:
        if self.select is not None and list(self.objects) == [""]:
            raise fault(self.file, "this holds one object, so it takes no select= (--select).")
        whole = [name for name, entry in self.objects.items() if not isinstance(entry, Column)]
        names = whole if self.select is None else list(self.objects)
        return self.open(choose(self.file, names, self.select, self.within))


def open_one(path: Any, storage: Storage) -> Opened:
    """The only object in `path`, or the one that is selected."""
    with listing(path, storage) as found:
        return found.chosen()


def read_table(path: Any, storage: Storage) -> Table:
    """The wanted rows of the table in any file, or in a data frame or an array."""
    table = open_one(path, storage).table(storage)
    return table.rows(conditions.chosen_rows(table))


@contextmanager
def listing(path: Any, storage: Storage) -> Iterator[Listing]:
    """All objects in `path`, which can be opened until the context ends."""
    if isinstance(path, str | os.PathLike):
        with ExitStack() as resources:
            yield _of_file(Source.of_path(os.fsdecode(path), resources), storage, _MOST_WRAPPINGS)
    elif hasattr(path, "isel"):
        data = path if hasattr(path, "data_vars") else path.to_dataset(name=path.name or "value")
        yield Listing("The dataset", netcdf.of_xarray("The dataset", data), storage.select)
    elif hasattr(path, "iloc") and hasattr(type(path), "total_bounds"):
        yield Listing("The GeoDataFrame", {"": features.of_frame(path)}, storage.select)
    else:
        file = "The sparse matrix" if scipy.sparse.issparse(path) else "The data frame"
        yield Listing(file, {"": path}, storage.select)


def _of_file(source: Source, storage: Storage, wrappings: int) -> Listing:
    if wrappings < 0:
        raise fault(source.file, "this is packed too many times over. Unpack it first.")
    kind = signatures.identify(source)
    if kind in STREAMS:
        return _of_file(source.decompressed(kind), storage, wrappings - 1)
    if "archive" in kind:
        members = source.members(kind)
        if any(name.startswith("xl/") for name in members):
            return Listing(
                source.file, {"": workbook.read(source.file, source.data, storage)}, None
            )
        if "tar" in kind or not all(name.endswith(".npy") for name in members):
            return _of_archive(source, members, storage, wrappings - 1)
        kind = "a NumPy file"
    if kind != "text":
        with parsing(source.file, kind):
            return Listing(source.file, _READERS[kind](source), storage.select)
    text = decoding.plain(decoding.decode(source.file, source.data, storage.encoding))
    if (content := ascii_grids.read(source, text)) is None:
        rows, delimiter = delimited.split(source.file, text, storage.delimiter)
        content = layout.locate(source.file, rows, delimiter, storage)
    return Listing(source.file, {"": content}, storage.select)


def _of_archive(source: Source, members: Members, storage: Storage, wrappings: int) -> Listing:
    """`select` may name a member, an object within the only one, or both: "maps.gpkg/reefs"."""
    names, select = main_names(members), storage.select
    parts = [] if select is None else str(select).split("/")
    ends = range(len(parts), 0, -1)
    end = next((end for end in ends if matching(names, "/".join(parts[:end]))), 0)
    wanted = "/".join(parts[:end]) if end else None if len(names) == 1 else select
    name = choose(source.file, names, wanted)
    inner = replace(storage, select="/".join(parts[end:]) or None)
    found = _of_file(source.member(members, name), inner, wrappings)
    return found._replace(within=joined(name * (len(names) > 1), found.within).rstrip("/"))
