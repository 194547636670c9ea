"""The matrices, data frames and maps in R's .rds and .rda files."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from scipy.spatial.distance import squareform

from jaxmeta.io.containers import r_format
from jaxmeta.io.containers.contents import LabelledSparse, Objects, Vector, joined, with_tables
from jaxmeta.io.containers.r_format import DEFERRED_TEXT, INTEGER, LIST, LOGICAL, REAL, TEXT, Node
from jaxmeta.io.containers.source import Source
from jaxmeta.io.libraries import pd, shapely
from jaxmeta.io.maps.features import Features
from jaxmeta.io.tables import layout

_NUMBERS = (LOGICAL, INTEGER, REAL)
_VECTORS = (*_NUMBERS, TEXT, DEFERRED_TEXT)
_DEEPEST = 20
_SAVE_INSTEAD = {
    "igraph": "igraph::as_data_frame(graph)",
    "network": "as.matrix(network)",
    "(Packed)?SpatRaster|Raster(Layer|Stack|Brick)": "a GeoTIFF with writeRaster",
    "Spatial(Points|Polygons)(DataFrame)?": "sf::st_as_sf(x)",
}


def objects(source: Source) -> Objects:
    """The matrices, data frames and vectors of numbers, also those within lists."""
    nodes = r_format.parse(source.data)
    return with_tables(source.file, (x for name in nodes for x in _within(name, nodes[name])))


def _within(name: str, node: Node) -> Iterator[tuple[str, Any]]:
    classes, children = _classes(node), []
    if unread := [(x, key) for x in classes for key in _SAVE_INSTEAD if re.fullmatch(key, x)]:
        yield name, partial(_refuse, *unread[0])
    elif "data.frame" in classes:
        yield name, partial(_features if "sf" in classes else _frame, node)
        lists = (x for x in _children(node) if x[1].kind == LIST)
        children = [] if "sf" in classes else list(lists)
    elif node.kind == r_format.S4 and "Dim" in node.attributes:
        yield name, partial(_of_matrix_package, node)
    elif node.kind in _VECTORS and "dim" in node.attributes:
        yield name, partial(_array, node)
    elif node.kind in _VECTORS:
        size = _length(node)
        if "dist" in classes or (size > 1 and node.attributes.keys() & {"names", "tsp"}):
            yield from [(name, partial(_array, node))] * (node.kind in _NUMBERS)
        elif size > 1:
            yield name, Vector(size, partial(_column, node), node.kind not in _NUMBERS)
    elif name.count("/") < _DEEPEST:
        children = _children(node)
    for key, child in children:
        yield from _within(joined(name, key), child)


def _refuse(kind: str, key: str) -> None:
    raise ValueError(f"it is of the class {kind}. Save {_SAVE_INSTEAD[key]} instead")


def _require_size(cells: float) -> None:
    """R stores 1:n as three numbers, so a small file may hold a vast object."""
    if cells > layout.MAX_CELLS:
        raise ValueError(f"it is past the limit of {layout.MAX_CELLS:,} cells")


def _length(node: Node) -> int:
    return len((node.value[0] if node.kind == DEFERRED_TEXT else node).value)


def _vector(node: Node | None) -> Any:
    """The numbers, with NaN for NA, or the text, with None for NA. Otherwise None."""
    if node is None or node.kind not in _VECTORS:
        return None
    if node.kind == DEFERRED_TEXT:
        return np.array([_as_character(x, node.value[1]) for x in _vector(node.value[0])], object)
    if isinstance(values := node.value, range):
        _require_size(len(values))
        return np.arange(values.start, values.stop, values.step, dtype=float)
    if node.kind == REAL and "integer64" in _classes(node):
        return np.where((whole := values.view(np.int64)) == -(2**63), np.nan, whole)
    return values if node.kind >= REAL else np.where(values == r_format.NA_INTEGER, np.nan, values)


def _as_character(number: float, scipen: int) -> str | None:
    """A number as R writes it: to 15 digits, and with an exponent only where that is shorter."""
    fixed = np.format_float_positional(rounded := float(f"{number:.15g}"), trim="-")
    short = np.format_float_scientific(rounded, trim="-")
    text = short if len(fixed) > len(short) + scipen else fixed
    return None if np.isnan(number) else text.replace("inf", "Inf")


def _attribute(node: Node, name: str) -> Any:
    return _vector(node.attributes.get(name))


def _classes(node: Node) -> list[str]:
    return list(map(str, _attribute(node, "class"))) if "class" in node.attributes else []


def _children(node: Node) -> list[tuple[str, Node]]:
    """A list's entries, by name or else by their number from 1; or an S4 object's slots."""
    if node.kind != LIST:
        return list(node.attributes.items()) if node.kind == r_format.S4 else []
    names = dict(enumerate(_attribute(node, "names") if "names" in node.attributes else ()))
    return [(names.get(i) or str(i + 1), entry) for i, entry in enumerate(node.value)]


def _column(node: Node) -> Any:
    values, levels, classes = _vector(node), _attribute(node, "levels"), _classes(node)
    if levels is not None:
        return np.append(levels, np.array(None))[np.nan_to_num(values).astype(int) - 1]
    if "Date" in classes or "POSIXct" in classes:
        return pd.to_datetime(
            values, unit="D" if "Date" in classes else "s", utc="Date" not in classes
        )
    if "integer64" in classes:
        return pd.arrays.IntegerArray(node.value.view(np.int64), np.isnan(values))
    return pd.array(values, "Int64") if node.kind in (LOGICAL, INTEGER) else values


def _frame(node: Node) -> "pd.DataFrame":
    _require_size(sum(_length(column) for column in node.value if column.kind in _VECTORS))
    names, columns = [], {}
    for name, column in _children(node):
        # A column may be a matrix of one column, as scale() leaves it.
        shape = _attribute(column, "dim")
        if column.kind in _VECTORS and (shape is None or shape[1:].prod() == 1):
            columns[len(names)] = _column(column)
            names.append(name)
    # Row names that are numbers only count the rows, perhaps of a larger table.
    rows = node.attributes["row.names"]
    frame = pd.DataFrame(columns, None if rows.kind in _NUMBERS else _vector(rows))
    return frame.set_axis(names, axis=1)


def _labels(node: Node, name: str) -> list[Any]:
    """The names along each dimension, or None."""
    return [_vector(x) for _, x in _children(node.attributes.get(name, Node(0)))] or [None, None]


def _array(node: Node) -> Any:
    shape, times = _attribute(node, "dim"), _attribute(node, "tsp")
    rows, columns = (*_labels(node, "dimnames"), None)[:2]
    if "dist" in _classes(node):
        values = squareform(_vector(node), checks=False)
        rows = columns = _attribute(node, "Labels")
    elif shape is None or len(shape) == 1:
        values, columns = np.asarray(_column(node))[:, None], None
        rows = _attribute(node, "names") if rows is None else rows
    else:
        values = _vector(node).reshape(shape.astype(int), order="F")
    if times is not None:
        index = pd.Index(times[0] + np.arange(len(values)) / times[2], name="time")
        return pd.DataFrame(values, index, ["value"] if shape is None else columns)
    return _labelled(values, rows, columns)


def _labelled(values: np.ndarray, rows: Any, columns: Any) -> Any:
    if values.ndim != 2 or rows is columns is None:
        return values
    if columns is None and values.shape[1] in (1, len(values)):
        columns = ["value"] if values.shape[1] == 1 else rows
    return pd.DataFrame(values, rows, columns)


def _of_matrix_package(node: Node) -> Any:
    """A matrix of the package Matrix. Of its dozens of classes, the slots say how each is kept."""
    kind = _classes(node)[0]
    if re.search("LU|QR|CHM|Schur|Bunch", kind):
        raise ValueError(f"it is a factorisation of the class {kind}. Save the matrix instead")
    slots = {name: _vector(slot) for name, slot in node.attributes.items()}
    shape, (rows, columns) = tuple(slots["Dim"].astype(int)), _labels(node, "Dimnames")
    _require_size(max(shape))
    i, j, x = _entries(slots, shape)
    x = np.nan_to_num(x, nan=1) if re.fullmatch("n..Matrix", kind) else x
    if "uplo" in slots:
        kept = i <= j if slots["uplo"][0] == "U" else i >= j
        i, j, x = i[kept], j[kept], x[kept]
    if "uplo" in slots and "diag" not in slots:
        off = i != j
        i, j, x = np.r_[i, j[off]], np.r_[j, i[off]], np.r_[x, x[off]]
    elif "diag" in slots and slots["diag"][0] == "U":
        off, all_of = i != j, np.arange(shape[0])
        i, j, x = np.r_[i[off], all_of], np.r_[j[off], all_of], np.r_[x[off], np.ones(shape[0])]
    if "x" not in slots or node.attributes["x"].kind == LOGICAL:
        # Repeated numbers add up, but TRUE prevails over NA, and NA over FALSE.
        order = np.argsort(-np.nan_to_num(x, nan=0.5), kind="stable")
        first = order[np.unique((i * shape[1] + j)[order], return_index=True)[1]]
        i, j, x = i[first], j[first], x[first]
    matrix = scipy.sparse.csr_array((x, (i, j)), shape)
    if slots.keys() & {"i", "j", "perm"} or len(x) <= shape[0]:
        return LabelledSparse(matrix, rows, columns)
    return _labelled(matrix.toarray(), rows, columns)


def _entries(slots: dict[str, Any], shape: tuple[int, ...]) -> tuple[Any, Any, Any]:
    """The rows, columns and values that are stored."""
    x = slots.get("x")
    if slots.keys() & {"i", "j"}:
        starts = slots["p"].astype(int) if "p" in slots else np.zeros(1, int)
        packed = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        i, j = (slots.get(key, packed).astype(int) for key in "ij")
    elif x is None:
        ones = np.arange(len(slots["perm"])), slots["perm"].astype(int) - 1
        i, j = ones[:: -1 if slots.get("margin") == 2 else 1]
    elif "diag" in slots and "uplo" not in slots:
        i = j = np.arange(len(x))
    elif len(x) == shape[0] * shape[1]:
        i, j = np.unravel_index(np.arange(len(x)), shape, "F")
    else:
        j, i = (np.tril_indices if slots["uplo"][0] == "U" else np.triu_indices)(shape[0])
    return i, j, np.ones(len(i)) if x is None else x


def _features(node: Node) -> Features:
    """A table of the package sf."""
    column = next(x for _, x in _children(node) if "sfc" in _classes(x))

    def polygon(rings: Node) -> Any:
        found = [np.asarray(_array(ring))[:, :2] for ring in rings.value]
        return shapely.Polygon(found[0], found[1:]) if found else None

    def geometry(shape: Node) -> Any:
        if (kind := _classes(shape)[1]) == "POINT":
            return None if np.isnan(point := _vector(shape)[:2]).any() else shapely.Point(point)
        if kind not in ("POLYGON", "MULTIPOLYGON"):
            raise ValueError(f"a patch is a point or a polygon, but here is a {kind}")
        return (
            polygon(shape)
            if kind == "POLYGON"
            else shapely.MultiPolygon([*map(polygon, shape.value)])
        )

    system = {name: _vector(x) for name, x in _children(column.attributes["crs"])}
    crs = next((system[key][0] for key in ("wkt", "proj4string") if key in system), None)
    return Features(np.array(list(map(geometry, column.value)), object), _frame(node), crs)
