"""R's .rds and .rda files. The package rdata parses them, and functions in them are left out."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse
from scipy.spatial.distance import squareform

from jaxmeta.io.containers.contents import LabelledSparse, Objects, Source, joined, parsing
from jaxmeta.io.errors import fault
from jaxmeta.io.maps import features
from jaxmeta.io.tables import layout

if TYPE_CHECKING:
    import pandas as pd

_KIND = "an R file"
_NUMBERS = ("LGL", "INT", "REAL")
_LATIN_1 = 1 << 2
_SAVE_AS = {
    "igraph": "Save igraph::as_data_frame(graph) instead.",
    "network": "Save as.matrix(network) instead.",
    "SpatRaster": "Save it as a GeoTIFF with writeRaster.",
    "PackedSpatRaster": "Save it as a GeoTIFF with writeRaster.",
    "RasterLayer": "Save it as a GeoTIFF with writeRaster.",
    "SpatialPointsDataFrame": "Save sf::st_as_sf(x) instead.",
    "SpatialPolygonsDataFrame": "Save sf::st_as_sf(x) instead.",
}


class _Node:
    """One of R's objects, with its attributes by name."""

    def __init__(self, parsed: Any) -> None:
        parsed = parsed.referenced_object or parsed
        self.kind: str = parsed.info.type.name
        self.value = parsed.value
        self.attributes = _pairs(parsed.attributes)

    def attribute(self, name: str) -> np.ndarray | None:
        node = self.attributes.get(name)
        return None if node is None else node.vector()

    @property
    def classes(self) -> list[str]:
        classes = self.attribute("class")
        return [] if classes is None else classes.tolist()

    def vector(self) -> np.ndarray | None:
        """The numbers, with NaN for NA, or the text, with None for NA."""
        if self.kind == "STR":
            return np.array([_string(entry) for entry in self.value], object)
        if self.kind not in _NUMBERS:
            return None
        return np.ma.filled(self.value.astype(float), np.nan)

    def children(self) -> list[tuple[str, "_Node"]]:
        """A list's entries, by name or else by their number from 1; or an S4 object's slots."""
        if self.kind != "VEC":
            return list(self.attributes.items()) if self.kind == "S4" else []
        names = self.attribute("names")
        names = [None] * len(self.value) if names is None else names.tolist()
        entries = enumerate(zip(names, self.value, strict=True), 1)
        return [(name or str(i), _Node(entry)) for i, (name, entry) in entries]


def objects(source: Source) -> Objects:
    """The matrices, data frames and vectors of numbers, also those within lists."""
    from rdata import parser

    def bounded(expand: Any, state: Any) -> Any:
        # R stores 1:n as three numbers, however large n is.
        layout.require_size(source.file, int(state.value[0]))
        return expand(state)

    expansions = {
        name: partial(bounded, expand) if name.startswith(b"compact") else expand
        for name, expand in parser.DEFAULT_ALTREP_MAP.items()
    }
    with parsing(source.file, _KIND), warnings.catch_warnings():
        # They concern the file's suffix, and parts of functions.
        warnings.simplefilter("ignore")
        root = parser.parse_data(source.data, altrep_constructor_dict=expansions).object
        nodes = _pairs(root) if source.data.startswith(b"RD") else {"": _Node(root)}
        found: Objects = {}
        for name, node in nodes.items():
            for place, entry in _within(source.file, name, node):
                # The entries of a list may share a name.
                found[joined(place, len(found) + 1) if place in found else place] = entry
    return found


def _string(parsed: Any) -> str | None:
    if parsed.value is None:
        return None
    try:
        return parsed.value.decode("latin-1" if parsed.info.gp & _LATIN_1 else "utf-8")
    except UnicodeDecodeError:
        return parsed.value.decode("cp1252", "replace")


def _pairs(parsed: Any) -> dict[str, _Node]:
    """A pairlist, which is how R keeps attributes and the objects of a workspace."""
    found = {}
    while parsed is not None and parsed.info.type.name == "LIST":
        if parsed.tag is not None:
            found[_string(_Node(parsed.tag).value)] = _Node(parsed.value[0])
        parsed = parsed.value[1]
    return found


def _within(file: str, name: str, node: _Node) -> Iterator[tuple[str, Any]]:
    def later(convert: Any) -> Any:
        return partial(_converted, file, convert, node)

    classes = node.classes
    if unread := [x for x in classes if x in _SAVE_AS]:
        yield name, partial(_refuse, file, unread[0])
    elif "sf" in classes:
        yield name, later(_features)
    elif "data.frame" in classes:
        yield name, later(_frame)
        for key, column in node.children():
            if column.kind == "VEC":
                yield from _within(file, joined(name, key), column)
    elif node.kind == "S4" and "Dim" in node.attributes:
        yield name, later(_sparse)
    elif node.kind in _NUMBERS or (node.kind == "STR" and "dim" in node.attributes):
        if len(node.value) > 1 or "dim" in node.attributes:
            yield name, later(_array)
    else:
        for key, child in node.children():
            yield from _within(file, joined(name, key), child)


def _refuse(file: str, kind: str) -> None:
    raise fault(file, f"this is an R object of the class {kind}. {_SAVE_AS[kind]}")


def _converted(file: str, convert: Any, node: _Node) -> Any:
    with parsing(file, _KIND):
        return convert(node)


def _column(node: _Node) -> Any:
    import pandas as pd

    values: Any = node.vector()
    levels = node.attribute("levels")
    if levels is not None:
        return np.append(levels, np.array(None))[np.nan_to_num(values).astype(int) - 1]
    if "Date" in node.classes:
        return pd.to_datetime(values, unit="D")
    if "POSIXct" in node.classes:
        return pd.to_datetime(values, unit="s", utc=True)
    if "integer64" in node.classes:
        return node.value.view(np.int64)
    return pd.array(values, "Int64") if node.kind in ("LGL", "INT") else values


def _frame(node: _Node) -> "pd.DataFrame":
    import pandas as pd

    columns = [
        (name, column)
        for name, column in node.children()
        if column.kind in (*_NUMBERS, "STR") and "dim" not in column.attributes
    ]
    # Row names that are numbers only count the rows, perhaps of a larger table.
    rows = node.attributes["row.names"]
    values = {i: _column(column) for i, (_, column) in enumerate(columns)}
    frame = pd.DataFrame(values, rows.vector() if rows.kind == "STR" else None)
    return frame.set_axis([name for name, _ in columns], axis=1)


def _labels(dimnames: _Node | None) -> list[np.ndarray | None]:
    return [None, None] if dimnames is None else [x.vector() for _, x in dimnames.children()]


def _array(node: _Node) -> Any:
    import pandas as pd

    values: Any = node.vector()
    shape = node.attribute("dim")
    if "dist" in node.classes:
        values = squareform(values, checks=False)
        labels = [node.attribute("Labels")] * 2
    elif shape is None or len(shape) == 1:
        values = np.asarray(_column(node))[:, None]
        names = node.attribute("names")
        labels = [_labels(node.attributes.get("dimnames"))[0] if names is None else names, None]
    else:
        values = values.reshape(shape.astype(int), order="F")
        labels = _labels(node.attributes.get("dimnames"))
    times = node.attribute("tsp")
    if times is not None:
        index = pd.Index(times[0] + np.arange(len(values)) / times[2], name="time")
        return pd.DataFrame(values, index, ["value"] if shape is None else labels[1])
    if values.ndim != 2 or all(x is None for x in labels):
        return values
    rows, columns = labels
    if columns is None and values.shape[1] == 1:
        columns = ["value"]
    elif columns is None and len(values) == values.shape[1]:
        columns = rows
    return pd.DataFrame(values, rows, columns)


def _sparse(node: _Node) -> Any:
    """A matrix of the package Matrix, whose class says how it is stored: dgCMatrix and the like."""
    _, structure, storage = node.classes[0][:3]
    slots: dict[str, Any] = {name: slot.vector() for name, slot in node.attributes.items()}
    shape = tuple(slots["Dim"].astype(int))
    if storage in "CRT":
        rows, columns = (
            slots[key].astype(int)
            if key in slots
            else np.repeat(np.arange(size), np.diff(slots["p"].astype(int)))
            for key, size in zip("ij", shape, strict=True)
        )
        matrix = scipy.sparse.coo_array(
            (slots.get("x", np.ones(len(rows))), (rows, columns)), shape
        )
    else:
        matrix = scipy.sparse.coo_array(slots["x"].reshape(shape, order="F"))
    if structure in "st":
        half = scipy.sparse.triu if slots["uplo"][0] == "U" else scipy.sparse.tril
        matrix = half(matrix)
    if structure == "s":
        matrix = matrix + matrix.T - scipy.sparse.diags_array(matrix.diagonal())
    if structure == "t" and slots["diag"][0] == "U":
        matrix = matrix + scipy.sparse.diags_array(1 - matrix.diagonal())
    return LabelledSparse(scipy.sparse.csr_array(matrix), *_labels(node.attributes["Dimnames"]))


def _features(node: _Node) -> features.Features:
    """A table of the package sf."""
    shapely = features.library("shapely")
    column = next(x for _, x in node.children() if "sfc" in x.classes)

    def rings(polygon: _Node) -> Any:
        found = [_array(ring) for _, ring in polygon.children()]
        return shapely.Polygon(found[0], found[1:]) if found else None

    def geometry(shape: _Node) -> Any:
        if "POINT" in shape.classes:
            return None if np.isnan(shape.value).any() else shapely.Point(shape.value[:2])
        if "POLYGON" in shape.classes:
            return rings(shape)
        if "MULTIPOLYGON" in shape.classes:
            return shapely.MultiPolygon([rings(part) for _, part in shape.children()])
        raise ValueError(f"a patch is a point or a polygon, but here is a {shape.classes[1]}")

    system = {name: x.vector() for name, x in column.attributes["crs"].children()}
    crs = next((x[0] for key in ("wkt", "proj4string") if (x := system.get(key)) is not None), None)
    geometries = np.array([geometry(shape) for _, shape in column.children()], object)
    return features.Features(geometries, _frame(node), crs)
