"""Landscapes from users' files and from other libraries' objects."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from jaxmeta.io import coordinates, edge_lists, formats, matrices
from jaxmeta.io.errors import fault, option
from jaxmeta.io.tables import headings
from jaxmeta.io.tables.reading import read_table
from jaxmeta.io.tables.table import Table
from jaxmeta.landscape import Landscape, kernels
from jaxmeta.numerics.checks import POSITIVE, as_number, is_traced, require_known

_KERNEL = ("kernel", "scale", "cutoff")
_OPTIONS = {
    "matrix": (),
    "edges": ("weight", "columns"),
    "coordinates": (*_KERNEL, "geographic", "columns", "name"),
    "distances": _KERNEL,
}


def read_landscape(
    path: Any,
    source: str | None = None,
    *,
    format: str | None = None,
    kernel: str | None = None,
    scale: Any = None,
    cutoff: float | None = None,
    geographic: bool | None = None,
    weight: str | int | None = None,
    columns: Sequence[str | int] | None = None,
    name: str | int | None = None,
    directed: bool | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Landscape:
    """A landscape from a text or xlsx file, a data frame, a sparse matrix or a NetworkX graph.

    `format` is "matrix", "edges", "coordinates" or "distances". An asymmetric matrix needs
    `source`, "row" or "column". Coordinates and distances need the `scale` of a `kernel`.
    `columns` names the (source, target) or (x, y) columns, `weight` that of the links' weights,
    and `name` that of the patch names beside coordinates.

    >>> import pandas as pd
    >>> links = pd.DataFrame({"to": ["pool", "007"], "from": ["007", "pool"], "flow": [2, 0.5]})
    >>> river = jm.read_landscape(links)
    >>> river.names, river.matrix.tolist()
    (('007', 'pool'), [[0.0, 0.5], [2.0, 0.0]])
    """
    if source is not None:
        require_known("source", source, ("row", "column"))
    if format is not None:
        require_known("format", format, formats.FORMATS)
    settings = {
        "kernel": kernel,
        "scale": scale,
        "cutoff": cutoff,
        "geographic": geographic or None,
    }
    settings |= {"weight": weight, "columns": columns, "name": name}
    given = {key for key, value in settings.items() if value is not None}

    if scipy.sparse.issparse(path):
        _require_used("The sparse matrix", "matrix", given, format)
        return Landscape.from_matrix(path, _source("The sparse matrix", path, source, directed))
    if hasattr(path, "is_directed"):
        _require_used("The graph", "edges", given, format)
        graph = path.to_undirected() if directed is False else path
        if graph.number_of_edges() < path.number_of_edges():
            cause = (
                f"some links run both ways already, so {option('directed', False)} repeats them."
            )
            raise fault("The graph", cause)
        return Landscape.from_networkx(graph, weight="weight" if weight is None else str(weight))

    if header is None and any(not str(x).strip().isdecimal() for x in _listed(columns)):
        header = True
    table = read_table(path, header, encoding, delimiter, decimal, sheet)
    if format not in ("edges", "coordinates") and columns is None:
        table = matrices.arranged(table)
    detected = format is None
    format = format or formats.detect(
        table,
        spatial=bool(given & {*_KERNEL, "geographic"}),
        columns=columns is not None,
        linked=weight is not None,
    )
    if format == "distances":
        return _from_distances(table, source, given, scale, kernel, cutoff)
    if format == "edges" and scale is not None and (weight or table.find(headings.DISTANCE)):
        _require_used(table.file, format, given - {*_KERNEL})
        reach = np.inf if cutoff is None else as_number("cutoff", cutoff, POSITIVE)

        def weights(lengths: np.ndarray) -> Any:
            return kernels.weights(lengths, scale, kernel or "exponential") * (lengths <= reach)

        return edge_lists.read(table, _pair(table, columns), weight, directed, weights)
    _require_used(table.file, format, given)
    if format == "edges":
        return edge_lists.read(table, _pair(table, columns), weight, directed is not False)
    if format == "coordinates":
        places = coordinates.read(table, _pair(table, columns), geographic, name)
        _require_scale(table, scale, "in km" if places.geographic else "in the file's unit")
        width = 111 * np.ptp(places.coordinates, axis=0).max()
        if places.geographic and not is_traced(scale) and scale > 30 * width > 0:
            warnings.warn(
                f"{table.file}: scale={scale:g} is in km, but all patches lie within about "
                f"{width:.2g} km, so all links are nearly equal.",
                stacklevel=2,
            )
        return Landscape.from_coordinates(
            places.coordinates,
            scale,
            kernel or "exponential",
            geographic=places.geographic,
            cutoff=cutoff,
            names=places.names,
        )
    values, names = matrices.read(table, "weights")
    if detected and matrices.resembles_distances(values):
        raise table.fault(
            "these values look like distances, which as weights would link far patches most. Give "
            f"{option('format', 'distances')} and a scale, or else {option('format', 'matrix')}."
        )
    return Landscape.from_matrix(values, _source(table.file, values, source, directed), names=names)


def _from_distances(
    table: Table, source: Any, given: set[str], scale: Any, kernel: str | None, cutoff: float | None
) -> Landscape:
    _require_used(table.file, "distances", given)
    values, names = matrices.read(table, "distances")
    _require_scale(table, scale, "in the file's unit")
    if (away := np.flatnonzero(values.diagonal())).size:
        raise table.fault(
            f"a patch's distance to itself must be 0, but is {values.diagonal()[away[0]]:g}. "
            "A matrix of weights takes no kernel or scale.",
            int(away[0]),
        )
    source = _source(table.file, values, source, None)
    return Landscape.from_distances(
        values, scale, kernel or "exponential", source=source, cutoff=cutoff, names=names
    )


def _require_used(file: str, format: str, given: set[str], asked: str | None = None) -> None:
    """Raise rather than ignore an option."""
    if asked not in (None, format):
        given = given | {"format"}
    if unused := sorted(given - set(_OPTIONS[format])):
        names = " or ".join(f"{key}= (--{key})" for key in unused)
        raise fault(file, f"this was read as {option('format', format)}, which takes no {names}.")


def _require_scale(table: Table, scale: Any, unit: str) -> None:
    if scale is None:
        raise table.fault(
            f"distances become links through a kernel, which needs a typical distance of "
            f"dispersal {unit}. Give it like scale=300 (--scale 300)."
        )


def _listed(columns: Sequence[str | int] | None) -> Sequence[str | int]:
    return columns.split(",") if isinstance(columns, str) else columns or ()


def _pair(table: Table, columns: Sequence[str | int] | None) -> list[int] | None:
    if columns is None:
        return None
    found = [table.column(name) for name in _listed(columns)]
    if len(found) != 2 or found[0] == found[1]:
        raise ValueError(f"columns must name two different columns, but got {columns!r}.")
    return found


def _source(file: str, matrix: Any, source: Any, directed: bool | None) -> Any:
    """The direction of a matrix, which only a symmetric one can do without."""
    if (source is not None and directed is not False) or matrix.shape[0] != matrix.shape[-1]:
        return source or "column"
    if scipy.sparse.issparse(matrix):
        matrix = scipy.sparse.csr_array(matrix, dtype=float)
    # The two triangles of a computed matrix may differ by rounding.
    rows, columns = (abs(matrix - matrix.T) - 1e-12 * abs(matrix) > 0).nonzero()
    if not len(rows):
        return source or "column"
    i, j = rows[0], columns[0]
    remedy = (
        f"so it cannot be read with {option('directed', False)}."
        if directed is False
        else f"and its direction is never guessed. Give {option('source', 'row')} if each row "
        f"holds what leaves a patch, or {option('source', 'column')} if each column does."
    )
    raise fault(
        file,
        f"the matrix is not symmetric (between patches {i + 1} and {j + 1} it holds "
        f"{matrix[i, j]:g} one way and {matrix[j, i]:g} the other), {remedy}",
    )
