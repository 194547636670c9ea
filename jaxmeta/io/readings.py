"""All the ways in which a table may describe a landscape, weighed against each other.

Each reading states its evidence, and the strongest wins. Where two are equal, the user is asked.
"""

from enum import IntEnum

from jaxmeta.io import link_columns, matrices, places
from jaxmeta.io.errors import option
from jaxmeta.io.request import FORMATS, Request
from jaxmeta.io.tables import headings
from jaxmeta.io.tables.numerals import is_number
from jaxmeta.io.tables.table import Table, are_whole, as_names

_MEANINGS = {
    "matrix": "a matrix of weights",
    "distances": "a matrix of distances",
    "edges": "a list of links",
    "coordinates": "the places of patches",
}


class Evidence(IntEnum):
    NONE = 0
    FAINT = 1
    """It fits badly, but if nothing else fits, its reader can best say what is wrong."""
    SHAPE = 2
    """The numbers of rows and columns fit."""
    VALUES = 3
    """The cells have a pattern that would hardly arise otherwise."""
    HEADINGS = 4
    """The columns are named for it."""
    LABELS = 5
    """The rows and the columns have the same names."""


def decide(table: Table, request: Request) -> str:
    """The table's format."""
    pair = request.pair(table)
    evidence = {
        "distances" if request.spatial else "matrix": _as_matrix(table, pair),
        "edges": _as_links(table, request, pair),
        "coordinates": _as_places(table, request, pair),
    }
    strongest = max(evidence.values())
    best = [name for name, found in evidence.items() if found == strongest]
    if strongest and len(best) == 1:
        return best[0]
    choices = (
        f"{option('format', x)} for {_MEANINGS[x]}" for x in (best if strongest else FORMATS)
    )
    cause = f"it is not clear what these {len(table)} rows of {table.width} columns are."
    raise table.fault(cause, f"Give {', or '.join(choices)}.", row=0)


def _is_square(table: Table) -> bool:
    return len(table) == table.width - matrices.has_row_names(table)


def _as_matrix(table: Table, pair: list[int] | None) -> Evidence:
    if pair:
        return Evidence.NONE
    if matrices.is_labelled(table):
        return Evidence.LABELS
    shared = matrices.shared_names(table)
    # A slip in a name must not turn the matrix into something else.
    if 2 * shared >= min(len(table), table.width - 1) > 0 and not table.is_numeric(0):
        return Evidence.LABELS if shared > 1 else Evidence.HEADINGS
    if not all(map(table.is_numeric, range(1, table.width // 2 + 1)[: table.width - 1])):
        return Evidence.FAINT if shared or _is_square(table) else Evidence.NONE
    if _is_square(table):
        ends = link_columns.named_ends(table)
        # Columns such as Upstream and Downstream may be patches, if they hold no names or ids.
        return Evidence.HEADINGS if ends and not _hold_ids(table, ends) else Evidence.SHAPE
    wide = table.width - matrices.has_row_names(table) > 3
    return Evidence.FAINT if wide or shared else Evidence.NONE


def _as_links(table: Table, request: Request, pair: list[int] | None) -> Evidence:
    named = link_columns.named_ends(table)
    entries = table.width <= 4 and table.find(headings.ROW) and table.find(headings.COLUMN)
    ends = pair or named or link_columns.first_two(table)
    if len(ends) < 2:
        return Evidence.NONE
    if (named and set(ends) <= set(named)) or (entries and not pair and not request.spatial):
        # With a kernel, links need distances. A table of places may have a start and an end too.
        usable = not request.spatial or link_columns.distances(table, ends, request.weight)
        return Evidence.HEADINGS if usable else Evidence.SHAPE
    if request.weight is not None:
        return Evidence.VALUES
    if not _hold_ids(table, ends):
        return Evidence.FAINT if pair and not request.spatial else Evidence.NONE
    texts = not any(map(table.is_numeric, ends))
    if request.spatial:
        return _as_distances(table, ends, texts)
    if texts or pair:
        return Evidence.VALUES
    if table.width > 3 or table.has_index or not _join_up(table, ends):
        return Evidence.NONE
    if not _is_square(table):
        return Evidence.VALUES
    # Three links among three patches have the shape of a matrix, but not its empty diagonal.
    diagonal = any(cell.strip("0.,") for cell in table.cells.diagonal())
    return Evidence.SHAPE if table.width == 3 and diagonal else Evidence.FAINT


def _as_distances(table: Table, ends: list[int], texts: bool) -> Evidence:
    """For two columns of names or whole numbers, which may also be coordinates."""
    lengths = link_columns.distances(table, ends, None)
    if not lengths:
        return Evidence.FAINT if texts else Evidence.NONE
    joined = _join_up(table, ends)
    if table.find(headings.DISTANCE) and (joined or texts):
        return Evidence.VALUES
    if not all(map(table.is_numeric, ends)):
        return Evidence.VALUES if joined else Evidence.FAINT
    sources, targets = (as_names(table[i]) for i in ends)
    rows = zip(sources, targets, table.cells[:, lengths[0]], strict=True)
    if any(a == b and length.strip("0.,") for a, b, length in rows):
        return Evidence.NONE
    if joined and link_columns.are_all_pairs(sources, targets):
        return Evidence.VALUES
    bare = table.header is None and table.width == 3 and ends == [0, 1]
    if bare and link_columns.are_ordered(sources, targets) and joined:
        return Evidence.VALUES if len(set(sources)) < len(sources) else Evidence.SHAPE
    return Evidence.SHAPE if joined or bare else Evidence.NONE


def _as_places(table: Table, request: Request, pair: list[int] | None) -> Evidence:
    named = places.named_pairs(table).values()
    if any(set(pair or columns) <= set(columns) for columns in named) and request.weight is None:
        # Links may carry coordinates of their own.
        linked = link_columns.named_ends(table) and not pair and not request.spatial
        return Evidence.VALUES if linked else Evidence.HEADINGS
    if not request.spatial or request.weight is not None:
        return Evidence.NONE
    used = pair or places.plain_columns(table, request.name)
    if not used or not all(map(table.is_numeric, used)):
        return Evidence.NONE
    labels = [i for i in table.find(headings.NAME) if i not in link_columns.named_ends(table)]
    own_rows = any(len(set(table.cells[:, i])) == len(table) for i in labels)
    if not pair and _is_square(table) and not (own_rows or request.geographic):
        return Evidence.FAINT
    if not pair and len(used) > 3:
        return Evidence.NONE
    if len(used) == 2 and (own_rows or request.geographic or request.name is not None):
        return Evidence.VALUES
    return Evidence.SHAPE


def _hold_ids(table: Table, columns: list[int]) -> bool:
    """Whether these columns are text or whole numbers."""
    numeric = [i for i in columns if table.is_numeric(i)]
    cells = [cell for cell in set(table.cells[:, numeric].ravel()) if is_number(cell)]
    return are_whole(cells)


def _join_up(table: Table, ends: list[int]) -> bool:
    """Whether two columns mention the same patches again and again, as a network's links do."""
    sources, targets = (as_names(table[i]) for i in ends)
    pairs = set(zip(sources, targets, strict=True))
    if len(sources) <= 3 and (len(pairs) < len(sources) or any(a == b for a, b in pairs)):
        return False
    return len({*sources, *targets}) <= len(sources) + 1 and bool(set(sources) & set(targets))
