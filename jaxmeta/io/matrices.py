"""A table as a square matrix, with its columns in the order of its rows."""

from typing import Any

import numpy as np
import scipy.sparse

from jaxmeta.io.containers.contents import LabelledSparse
from jaxmeta.io.errors import FileError, fault, option
from jaxmeta.io.request import KERNEL, Kernel, Request
from jaxmeta.io.tables import margins
from jaxmeta.io.tables.numerals import is_number
from jaxmeta.io.tables.table import Names, Table, as_names, same_names
from jaxmeta.landscape import Landscape, edges, labels
from jaxmeta.landscape.links import from_list
from jaxmeta.landscape.origin import Origin, Reference, with_origin

# Circuitscape writes -1 for a pair that is not connected and -777 for one that was left out.
_NO_PATH = (-1, -777)
_ENDLESS = ("inf", "Inf", "INF", "Infinity", "∞")
# The two triangles of a computed matrix may differ by rounding.
_ASYMMETRY = 1e-12


def arranged(table: Table) -> Table:
    """A labelled matrix with its row names first, and no notes or totals. Others are kept."""
    if table.header is None or not 1 < len(table) < table.width or is_labelled(table):
        return table
    titles = [title.casefold() for title in table.header]
    for key in np.flatnonzero([cell.casefold() in titles for cell in table.cells[0]]).tolist():
        names = {name.casefold() for name in table[key]}
        if len(names) == len(table) and names <= {*titles} - {titles[key]}:
            extra = {i for i, title in enumerate(titles) if title not in names}
            notes = {
                i for i in extra if margins.TOTAL.fullmatch(titles[i]) or not table.is_numeric(i)
            }
            return table.only([key, *(i for i in range(table.width) if i not in {key, *notes})])
    return table


def is_labelled(table: Table) -> bool:
    """Whether the same names stand over the columns and beside the rows."""
    return table.header is not None and same_names(table.header[1:], table[0])


def shared_names(table: Table) -> int:
    """How many names stand both over the columns and beside the rows."""
    if table.header is None or len(table) > table.width**2:
        return 0
    down = as_names(table[0])
    return len(set(down) & set(labels.as_spelled_in(as_names(table.header[1:]), down)))


def has_row_names(table: Table) -> bool:
    """Whether the first column holds names, not values."""
    if table.header is None:
        return not table.is_numeric(0)
    if table.has_index or is_labelled(table) or not table.is_numeric(0):
        return True
    # Numbered patches, of which some differ between the rows and the columns.
    names = set(table.cells[:, 0])
    return table.header[0] not in names and 2 * len(names & set(table.header)) > len(table)


def axis_names(table: Table, columns: list[int]) -> tuple[list[str], list[str]]:
    """Any names beside the rows and over these `columns` of values, spelled alike."""
    down = [] if 0 in columns else table.names([0])[:, 0].tolist()
    across = as_names([table.header[i] for i in columns]) if table.header else []
    table.require_distinct(down, "row names")
    if "" in across:
        raise table.fault(f"column {columns[across.index('')] + 1} has no name in the header.")
    across = labels.as_spelled_in(across, down)
    table.require_distinct(across, "column names", rows=False)
    return down, across


def read(table: Table, what: str, missing: str | None = None) -> tuple[np.ndarray, Names]:
    """The values as the file has them, and the patches' names if it has any."""
    first = int(has_row_names(table))
    columns = list(range(first, table.width))
    down, across = axis_names(table, columns)
    if down and across:
        columns = [columns[i] for i in table.order(across, down, "the header", "the rows")]
    if len(columns) != len(table):
        remedies = []
        if table.header is None and len(table) == len(columns) + 1:
            remedies += [f"If the first row holds names, give {option('header', True)}."]
        if what != "rates":
            others = f"{option('format', 'edges')} or {option('format', 'coordinates')}"
            remedies += [f"If this is no matrix, give {others}."]
        cause = f"a matrix must be square, but here are {len(table)} rows of {len(columns)} values."
        raise table.fault(cause, *remedies, row=0)
    table = _mirrored(table, columns) if what == "distances" else table
    return amounts(table, columns, what, missing), down or across or None


def amounts(table: Table, columns: list[int], what: str, missing: str | None) -> np.ndarray:
    """Numbers that are not negative. Where there is no link, a distance is infinite."""
    absent = np.inf if what == "distances" else 0
    endless = np.isin(table.cells[:, columns], _ENDLESS) if absent else np.array(False)
    if endless.any():
        table = table.with_cells(columns, np.where(endless, "-1", table.cells[:, columns]))
    values = table.numbers(columns, missing == "drop", "" if what == "rates" else _no_link())
    values[np.isnan(values) | (bool(absent) & np.isin(values, _NO_PATH))] = absent
    table.refuse(values < 0, columns, f"{what} are negative")
    return values


def _no_link() -> str:
    return f"If they stand for no link, give {option('missing', 'drop')}."


def _mirrored(table: Table, columns: list[int]) -> Table:
    """The table with the other half filled in, if it gives just one triangle."""
    square = table.cells[:, columns]
    blank = np.isin(square, ("", "-"))
    upper = np.triu(np.ones(square.shape, bool), 1)
    if not (blank[upper].all() or blank[upper.T].all()):
        return table
    full = np.where(blank & ~(upper | upper.T), "0", np.where(blank, square.T, square))
    return table.with_cells(columns, full)


def resembles_distances(values: np.ndarray) -> bool:
    """Whether these obey the triangle inequality, as varied weights hardly ever do.

    Among three or four patches that says little, so there they must also be large.
    """
    if len(values) < 3 or not margins.are_distances(values):
        return False
    least = values[values > 0].min()
    return values.max() > 2 * least if len(values) >= 5 else 10 < least < values.max()


def of_table(table: Table, format: str, request: Request) -> Landscape:
    """From a table of weights or of distances."""
    if format == "distances":
        return of_distances(table.file, *read(table, "distances", request.missing), request)
    values, names = read(table, "weights", request.missing)
    # Circuitscape writes its resistances with a number in the corner.
    cornered = table.header is not None and is_labelled(table) and is_number(table.header[0])
    if cornered and not (request.format or values.diagonal().any() or (values != values.T).any()):
        raise _distances_as_weights(table.file)
    return of_weights(table.file, values, names, request)


def _distances_as_weights(file: str) -> FileError:
    cause = "these values look like distances, which as weights would link far patches most."
    remedy = f"Give {option('format', 'distances')} and a scale, or {option('format', 'matrix')}."
    return fault(file, f"{cause} {remedy}")


def of_sparse(file: str, sparse: LabelledSparse, request: Request) -> Landscape:
    """From a square sparse matrix, which is never made dense."""
    matrix = scipy.sparse.csr_array(sparse.matrix, copy=True)
    if (gaps := np.isnan(matrix.data)).any() and request.missing != "drop":
        raise fault(file, f"{gaps.sum():,} cells are missing. {_no_link()}")
    matrix.data[gaps] = 0
    return of_weights(file, matrix, sparse.names(), request)


def of_weights(file: str, values: Any, names: Names, request: Request) -> Landscape:
    """From a square array or a sparse matrix."""
    request.require_only(file, "matrix", ["missing"])
    dense = not scipy.sparse.issparse(values)
    if request.format is None and dense and resembles_distances(values):
        raise _distances_as_weights(file)
    source = _source(file, values, request.source, request.directed)
    landscape = Landscape.from_matrix(values, source, names=names)
    return with_origin(landscape, Origin(_described("weights", names, request)))


def of_distances(file: str, values: np.ndarray, names: Names, request: Request) -> Landscape:
    """From a square array, which is infinite where there is no link."""
    request.require_only(file, "distances", [*KERNEL, "missing"])
    kernel = Kernel.of(file, request, Reference())
    own = values.diagonal()
    if len(away := np.flatnonzero((own != 0) & np.isfinite(own))):
        raise fault(
            file,
            f"a patch's distance to itself must be 0, but that of patch {away[0] + 1} is "
            f"{own[away[0]]:g}. A matrix of weights takes no kernel or scale. For the places of "
            f"patches, give {option('format', 'coordinates')}.",
        )
    joined = np.isfinite(values)
    if _source(file, np.where(joined, values, -1), request.source, None) == "column":
        values, joined = values.T, joined.T
    near = joined & (values <= (kernel.cutoff or np.inf)) & ~np.eye(len(values), dtype=bool)
    sources, targets = np.nonzero(near)
    links = from_list(sources, targets, kernel.weights(values[near]), len(values))
    reading = f"{_described('distances', names, request)}, {kernel}"
    if not joined.all():
        reading += f", no link where {np.count_nonzero(~joined):,} cells have no distance"
    return with_origin(Landscape(links, edges.check_names(names, len(values))), Origin(reading))


def _described(what: str, names: Names, request: Request) -> str:
    direction = f"each {request.source} a source" if request.source else "symmetric"
    return f"a matrix of {what} {'with' if names else 'without'} names, {direction}"


def _source(file: str, matrix: Any, source: Any, directed: bool | None) -> Any:
    """The direction of a matrix, which only a symmetric one can do without."""
    if (source is not None and directed is not False) or matrix.shape[0] != matrix.shape[-1]:
        return source or "column"
    if scipy.sparse.issparse(matrix):
        matrix = scipy.sparse.csr_array(matrix, dtype=float)
    rows, columns = (abs(matrix - matrix.T) - _ASYMMETRY * abs(matrix) > 0).nonzero()
    if not len(rows):
        return source or "column"
    i, j = rows[0], columns[0]
    pair = f"between patches {i + 1} and {j + 1} it holds {matrix[i, j]:g} and {matrix[j, i]:g}"
    if directed is False:
        raise fault(file, f"the matrix is not symmetric ({pair}). Drop directed= (--directed).")
    raise fault(
        file,
        f"the matrix is not symmetric ({pair}), and its direction is never guessed. Give "
        f"{option('source', 'row')} if each row holds what leaves a patch, or "
        f"{option('source', 'column')} if each column does.",
    )
