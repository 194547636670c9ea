"""Which kind of landscape a table describes."""

from jaxmeta.io import coordinates, matrices
from jaxmeta.io.errors import option
from jaxmeta.io.tables import headings
from jaxmeta.io.tables.table import Table, are_whole

FORMATS = ("matrix", "edges", "coordinates", "distances")


def detect(table: Table, *, spatial: bool, columns: bool, linked: bool) -> str:
    """The table's format, given which options the user has set.

    They are a kernel's (`spatial`), a pair of `columns`, and those of an edge list (`linked`).
    """
    square = "distances" if spatial else "matrix"
    ends = bool(table.find(headings.SOURCE) and table.find(headings.TARGET))
    places = bool(coordinates.named_pairs(table))
    rows, values = len(table.cells), table.width - matrices.has_row_names(table)
    if columns:
        return "coordinates" if spatial or (places and not ends and not linked) else "edges"
    if matrices.is_labelled(table):
        return square
    if ends or places:
        return "edges" if ends else "coordinates"
    if table.width <= 4 and table.find(headings.ROW) and table.find(headings.COLUMN):
        return "edges"
    first = int(table.has_index)
    pair = range(first, min(first + 2, table.width))
    if not spatial and len(pair) == 2 and (linked or not any(map(table.is_numeric, pair))):
        return "edges"
    numbered = not spatial and _are_numbered_links(table)
    if rows == values and not (numbered and rows == 3 and _has_diagonal(table)):
        return square
    if rows != values and numbered:
        return "edges"
    if spatial and values <= 3:
        return "coordinates"
    if values > 3 or (table.header and set(table.header[1:]) & set(table.cells[:, 0])):
        return square
    raise table.fault(
        f"it is not clear what these {rows} rows of {table.width} columns are. Give "
        + ", ".join(option("format", name) for name in FORMATS[:-1])
        + f" or {option('format', FORMATS[-1])}.",
        0,
    )


def _are_numbered_links(table: Table) -> bool:
    """Whether two columns of whole numbers, and perhaps weights, join up as a network would."""
    if table.width not in (2, 3) or table.has_index:
        return False
    sources, targets = table.cells[:, 0].tolist(), table.cells[:, 1].tolist()
    if not are_whole(sources + targets):
        return False
    pairs = set(zip(sources, targets, strict=True))
    if len(sources) <= 3 and (len(pairs) < len(sources) or any(a == b for a, b in pairs)):
        return False
    return len({*sources, *targets}) <= len(sources) + 1 and bool(set(sources) & set(targets))


def _has_diagonal(table: Table) -> bool:
    return any(cell.strip("0.,") for cell in table.cells.diagonal())
