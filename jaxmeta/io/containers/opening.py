"""The one way from a file, or from another library's object, to what it holds."""

import io
import os
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxmeta.io.containers import archives, matlab, netcdf, numpy_files, r_data, signatures
from jaxmeta.io.containers.contents import LabelledSparse, Objects, Source, choose, loaded, parsing
from jaxmeta.io.errors import fault
from jaxmeta.io.maps import ascii_grids, features, rasters
from jaxmeta.io.storage import Storage
from jaxmeta.io.tables import decoding, layout, reading
from jaxmeta.io.tables.table import Table

# As in a .tar.gz of .csv.gz files. An archive can be made to hold itself.
_MOST_WRAPPINGS = 4
_READERS = {
    "r": r_data.objects,
    "matlab": matlab.objects,
    "netcdf": netcdf.objects,
    "geotiff": rasters.bands,
    "geopackage": partial(features.layers, suffix=".gpkg"),
    "shapefile": partial(features.layers, suffix=".shp"),
    "geojson": partial(features.layers, suffix=".geojson"),
}


class Opened(NamedTuple):
    """`content` is a table, data frame, array, labelled sparse matrix, raster or features."""

    file: str
    content: Any

    def table(self, storage: Storage) -> Table:
        """The content as cells of text."""
        content = self.content
        if isinstance(content, Table):
            return content
        if isinstance(content, rasters.Raster):
            raise fault(self.file, "this is a raster, and not a table.")
        if isinstance(content, features.Features):
            content = content.attributes
        if isinstance(content, LabelledSparse):
            import pandas as pd

            layout.require_size(self.file, int(np.prod(content.matrix.shape, dtype=float)))
            content = pd.DataFrame(content.matrix.toarray(), content.rows, content.columns)
        return reading.from_frame(self.file, content, storage.decimal)


class Listing(NamedTuple):
    """A file's objects, and what is left of `select` once any archive has been entered."""

    file: str
    objects: Objects
    select: str | int | None

    def open(self, name: str) -> Opened:
        content = loaded(self.objects[name])
        file = f"{self.file} ({name})" if len(self.objects) > 1 else self.file
        if scipy.sparse.issparse(content):
            with parsing(file, "a sparse matrix"):
                # SciPy trusts the indices that it is given.
                getattr(content, "check_format", bool)()
            content = LabelledSparse(scipy.sparse.csr_array(content))
        return Opened(file, content)

    def chosen(self) -> Opened:
        if self.select is not None and list(self.objects) == [""]:
            raise fault(self.file, "this holds one object, so it takes no select= (--select).")
        return self.open(choose(self.file, list(self.objects), self.select))


def open_one(path: Any, storage: Storage) -> Opened:
    """The only object in `path`, or the one that is selected."""
    return listing(path, storage).chosen()


def read_table(path: Any, storage: Storage) -> Table:
    """The table in any file, or in a data frame or an array."""
    return open_one(path, storage).table(storage)


def listing(path: Any, storage: Storage) -> Listing:
    """All objects in `path`."""
    if isinstance(path, str | os.PathLike):
        return _of_file(Source.on_disk(os.fsdecode(path)), storage, _MOST_WRAPPINGS)
    if hasattr(path, "isel"):
        data = path if hasattr(path, "data_vars") else path.to_dataset(name=path.name or "value")
        return Listing("The dataset", netcdf.variables("The dataset", data), storage.select)
    if scipy.sparse.issparse(path):
        return Listing("The sparse matrix", {"": path}, storage.select)
    if features.is_geodataframe(path):
        return Listing("The GeoDataFrame", {"": features.of_frame(path)}, storage.select)
    return Listing("The data frame", {"": path}, storage.select)


def _of_file(source: Source, storage: Storage, wrappings: int) -> Listing:
    if wrappings < 0:
        raise fault(source.file, "this is packed too many times over. Unpack it first.")
    kind = signatures.identify(source)
    if kind in archives.STREAMS:
        return _of_file(archives.decompressed(source, kind), storage, wrappings - 1)
    if kind in ("zip", "tar"):
        return _of_archive(source, archives.members(source, kind), storage, wrappings - 1)
    if kind == "text":
        text = decoding.plain(decoding.decode(source.file, source.data, storage.encoding))
        if ascii_grids.is_grid(text):
            objects = {"": ascii_grids.read(source, text)}
        else:
            objects = {"": reading.from_text(source.file, text, storage)}
    elif kind == "numpy":
        objects = {"": numpy_files.array(source)}
    else:
        objects = _READERS[kind](source)
    return Listing(source.file, objects, storage.select)


def _of_archive(
    source: Source, members: archives.Members, storage: Storage, wrappings: int
) -> Listing:
    names = archives.main_names(members)
    if any(name.startswith("xl/") for name in members):
        if storage.sheet is None and storage.select is not None:
            storage = replace(storage, sheet=str(storage.select))
        return Listing(source.file, {"": reading.from_workbook(*source[:2], storage)}, None)
    if names and all(name.endswith(".npy") for name in names):
        parts = {name: partial(_array, source, members, name) for name in names}
        if set(names) >= numpy_files.SPARSE_PARTS:
            # Loading each part first holds it to the limits.
            for part in parts.values():
                part()
            with parsing(source.file, "a sparse matrix"):
                parts = {"": scipy.sparse.load_npz(io.BytesIO(source.data))}
        objects = {name.removesuffix(".npy"): part for name, part in parts.items()}
        return Listing(source.file, objects, storage.select)
    name, select = _member_and_rest(source.file, names, storage.select)
    inner = archives.member(source, members, name)
    return _of_file(inner, replace(storage, select=select), wrappings)


def _array(source: Source, members: archives.Members, name: str) -> np.ndarray:
    return numpy_files.array(archives.member(source, members, name))


def _member_and_rest(
    file: str, names: list[str], select: str | int | None
) -> tuple[str, str | int | None]:
    """`select` may name a member, an object within the only one, or both: "maps.gpkg/reefs"."""
    for name in names if select is not None else ():
        for start in (name, name.rpartition("/")[2]):
            if str(select).startswith(f"{start}/"):
                return name, str(select).removeprefix(f"{start}/")
    if len(names) == 1 and not f"/{names[0]}".endswith(f"/{select}"):
        return names[0], select
    return choose(file, names, select), None
