"""Landscapes from users' files and from other libraries' objects."""

import os
import re
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from jaxmeta.io import conditions, edge_lists, matrices, places, readings
from jaxmeta.io.containers.contents import LabelledSparse
from jaxmeta.io.containers.opening import Opened, open_one
from jaxmeta.io.errors import FileError, fault, option, quoted
from jaxmeta.io.maps.features import Features
from jaxmeta.io.maps.rasters import Raster
from jaxmeta.io.patch_names import name_column, patch_names
from jaxmeta.io.request import Request
from jaxmeta.io.tables.table import Names, Storage, Table
from jaxmeta.landscape import Landscape, edges, labels
from jaxmeta.landscape.links import from_list
from jaxmeta.landscape.origin import Origin, origin_of, with_origin

# A square array with more columns than this can only be a matrix.
_WIDEST_LIST = 4


def read_landscape(
    path: Any,
    source: str | None = None,
    *,
    format: str | None = None,
    kernel: str | None = None,
    scale: Any = None,
    cutoff: float | str | None = None,
    geographic: bool | None = None,
    weight: str | int | None = None,
    columns: Sequence[str | int] | None = None,
    name: str | int | None = None,
    directed: bool | None = None,
    between: str | None = None,
    neighbours: int | None = None,
    merge: bool | None = None,
    patches: Any = None,
    missing: str | None = None,
    where: str | None = None,
    select: str | int | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Landscape:
    """A landscape from a table, a map or a matrix: in a file, or as another library's object.

    A table's `format` is "matrix", "edges", "coordinates" or "distances". An asymmetric matrix
    needs `source`, "row" or "column". Places and distances need the `scale` of a `kernel`.
    `columns` names the (source, target) or (x, y) columns, `weight` that of the links' weights,
    and `name` that of the patch names. `patches` is a list, table or map of all the patches of a
    matrix or list of links. `missing="drop"` leaves out what has no place or weight.

    On a map, distances run `between` "centroids" or "edges". Each cell of a raster's habitat is a
    patch with 4 or 8 `neighbours`, or with `merge` each connected area is. `where`, such as
    "habitat=reef" or "value>0.5", keeps some rows or cells, and `select` picks one of a file's
    objects. Printing the landscape shows how it was read.

    >>> import pandas as pd
    >>> links = pd.DataFrame({"to": ["pool", "007"], "from": ["007", "pool"], "flow": [2, 0.5]})
    >>> river = jm.read_landscape(links)
    >>> river.names, river.matrix.tolist()
    (('007', 'pool'), [[0.0, 0.5], [2.0, 0.0]])
    """
    given: dict[str, Any] = locals() | {"name": name if patches is None else None}
    request = Request(**{field.name: given[field.name] for field in fields(Request)})
    header = request.header if header is None else header
    storage = Storage(header, encoding, delimiter, decimal, sheet, select, where)
    if hasattr(path, "is_directed"):
        file, landscape = "The graph", _of_graph("The graph", path, request)
    else:
        opened = open_one(path, storage)
        file, landscape = opened.file, _of_content(opened, storage, request)
    if patches is not None:
        landscape = _completed(file, landscape, patches, name)
    if isinstance(path, str | os.PathLike):
        file = os.path.basename(path) + file.removeprefix(os.fsdecode(path))
    else:
        file = file.replace("The", "a", 1)
    origin = origin_of(landscape)
    return with_origin(landscape, origin._replace(reading=f"{file} as {origin.reading}"))


def _of_graph(file: str, graph: Any, request: Request) -> Landscape:
    request.require_only(file, "edges", ["weight", "columns"])
    given = graph.number_of_edges()
    graph = graph.to_undirected() if request.directed is False else graph
    if graph.number_of_edges() < given:
        cause = "some links run both ways already, so directed= (--directed) cannot be False."
        raise fault(file, cause)
    weight = "weight" if request.weight is None else str(request.weight)
    reading = "one-way links" if graph.is_directed() else "two-way links"
    return with_origin(Landscape.from_networkx(graph, weight=weight), Origin(reading))


def _of_content(opened: Opened, storage: Storage, request: Request) -> Landscape:
    file, content = opened
    if isinstance(content, Raster):
        return places.of_raster(file, content, request)
    # A map's lines, as Graphab saves its links, carry a list of links as their attributes.
    listed = request.format == "edges" or request.listed_columns or request.weight is not None
    if isinstance(content, Features) and not listed:
        return places.of_features(opened, request)
    if isinstance(content, LabelledSparse) and content.is_square():
        return matrices.of_sparse(file, content, request)
    if isinstance(content, LabelledSparse):
        request.require_only(file, "matrix", ["missing"])
    kind = request.format or ("distances" if request.spatial else "matrix")
    if kind in ("matrix", "distances") and request.columns is None and _is_plain_matrix(content):
        read = matrices.of_distances if kind == "distances" else matrices.of_weights
        return read(file, np.asarray(content, float), None, request)
    return _of_table(opened.table(storage), request)


def _is_plain_matrix(content: Any) -> bool:
    """Whether an array is beyond doubt and without fault, so that it need not become text."""
    if not isinstance(content, np.ndarray) or content.dtype.kind not in "biuf":
        return False
    square = content.ndim == 2 and len(content) == content.shape[1] > _WIDEST_LIST
    return square and bool(((content >= 0) & (content < np.inf)).all())


def _of_table(table: Table, request: Request) -> Landscape:
    if request.format not in ("edges", "coordinates") and request.columns is None:
        table = matrices.arranged(table)
    kept = conditions.chosen_rows(table)
    format = request.format or readings.decide(table, request)
    if format == "coordinates":
        return places.of_table(table, request, kept)
    if format == "edges":
        return edge_lists.read(table.rows(kept), request)
    return matrices.of_table(table, format, request)


def _completed(file: str, landscape: Landscape, patches: Any, name: str | int | None) -> Landscape:
    """The landscape over these patches, linked or not, in their order and with their places.

    `name` is their column of names.
    """
    origin = origin_of(landscape)
    if origin.layout is not None:
        raise fault(file, "this has its own patches, so it takes no patches= (--patches).")
    known = () if isinstance(landscape.labels, range) else landscape.names
    try:
        found, names = _listed_patches(patches, name, known)
    except FileError as error:
        if not re.search(r"\(--(?!name)", str(error)):
            raise
        # The other options of read_landscape are for the file of links.
        raise FileError(f"{error} Give that to read_patches, and its table as patches.") from error
    title = os.path.basename(patches) if isinstance(patches, str | os.PathLike) else "those given"
    origin = Origin(f"{origin.reading}, with the patches of {title}", found.layout)
    count = len(names) if names else len(found.layout.points) if found.layout else 0
    if names is None and (known or not count):
        remedy = f"Choose their column with {option('name', 'COLUMN')}."
        raise fault(file, f"the patches of {title} have no names to be joined by. {remedy}")
    if not known or names is None:
        if count != landscape.patches:
            raise fault(file, f"it has {landscape.patches:,} patches, but {title} has {count:,}.")
        return with_origin(Landscape(landscape.links, edges.check_names(names, count)), origin)
    index = {patch: i for i, patch in enumerate(names)}
    own = labels.as_spelled_in(known, names)
    if lacking := [patch for patch in own if patch not in index]:
        raise fault(file, f"these patches have links, but are not in {title}: {quoted(lacking)}.")
    numbers = np.array([index[patch] for patch in own])
    links = landscape.links.listed()
    ends = numbers[np.asarray(links.sources)], numbers[np.asarray(links.targets)]
    moved = from_list(*ends, links.weights, count)
    return with_origin(Landscape(moved, edges.check_names(names, count)), origin)


def _listed_patches(
    patches: Any, name: str | int | None, known: tuple[str, ...]
) -> tuple[Origin, Names]:
    if not (isinstance(patches, str | os.PathLike) or hasattr(patches, "columns")):
        if not np.iterable(patches):
            raise TypeError(f"patches must be names, a table or a map, but got {patches!r}.")
        return Origin(""), [str(patch) for patch in patches]
    opened = open_one(patches, Storage())
    if isinstance(opened.content, Features):
        return places.read_features(opened, Request(name=name), known)
    table = opened.table(Storage())
    key = 0 if table.width == 1 else name_column(table, name, [], known)
    pairs = places.named_pairs(table)
    if len(pairs) == 1 and len(*pairs.values()) == 2 and not table.gaps(*pairs.values()).any():
        request = Request(name=None if key is None else table.titles[key])
        return places.read_coordinates(table, request, np.ones(len(table), bool))
    return Origin(""), None if key is None else patch_names(table, key)
