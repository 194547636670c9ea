"""A table as a square matrix, with its columns in the order of its rows."""

import re
from dataclasses import replace

import numpy as np

from jaxmeta.io.errors import option
from jaxmeta.io.tables.table import Table, as_names, same_names


def arranged(table: Table) -> Table:
    """A labelled matrix with its row names first and without notes. Other tables are kept."""
    rows = len(table.cells)
    if table.header is None or not 1 < rows < table.width or is_labelled(table):
        return table
    titles = {title.casefold() for title in table.header}
    for key in np.flatnonzero([cell.casefold() in titles for cell in table.cells[0]]).tolist():
        names = {name.casefold() for name in table.cells[:, key]}
        if len(names) == rows and names <= titles - {table.header[key].casefold()}:
            kept = [key] + [
                i
                for i, title in enumerate(table.header)
                if i != key and (title.casefold() in names or table.is_numeric(i))
            ]
            return replace(
                table, header=[table.header[i] for i in kept], cells=table.cells[:, kept]
            )
    return table


def is_labelled(table: Table) -> bool:
    """Whether the same names stand over the columns and beside the rows."""
    return table.header is not None and same_names(table.header[1:], table.cells[:, 0].tolist())


def has_row_names(table: Table) -> bool:
    """Whether the first column holds names, not values."""
    if table.header is None:
        return not table.is_numeric(0)
    if table.has_index or is_labelled(table) or not table.is_numeric(0):
        return True
    # Numbered patches, of which some differ between the rows and the columns.
    names = set(table.cells[:, 0])
    return table.header[0] not in names and 2 * len(names & set(table.header)) > len(table.cells)


def read(table: Table, what: str) -> tuple[np.ndarray, list[str] | None]:
    """The values as the file has them, and the patches' names if it has any."""
    first = int(has_row_names(table))
    columns = list(range(first, table.width))
    down = table.names([0])[:, 0].tolist() if first else None
    across = None if table.header is None else as_names(table.header[first:])
    if down is not None:
        table.require_distinct(down, "row names")
    if across is not None:
        if "" in across:
            raise table.fault(f"column {across.index('') + first + 1} has no name in the header.")
        table.require_distinct(across, "column names", rows=False)
    if down is not None and across is not None:
        # R puts a letter before a column name that would start with a digit.
        bare = [re.sub(r"^[XV](?=\d)", "", name) for name in across]
        across = bare if set(bare) == set(down) and len(bare) == len(down) else across
        columns = [columns[i] for i in table.order(across, down, "the header", "the rows")]
    if len(columns) != len(table.cells):
        raise table.fault(
            f"a matrix must be square, but lines {table.lines[0]} to {table.lines[-1]} hold "
            f"{len(table.cells)} rows of {len(columns)} values. If the first row holds names, give "
            f"{option('header', True)}. If this is no matrix, give {option('format', 'edges')} or "
            f"{option('format', 'coordinates')}."
        )
    if what == "distances":
        values = _mirrored(table, columns).numbers(columns)
    else:
        values = table.numbers(columns, remedy="Write 0 where there is no link.")
    table.refuse(values < 0, columns, f"{what} are negative")
    return values, down or across


def _mirrored(table: Table, columns: list[int]) -> Table:
    """The table with the other half filled in, if it gives just one triangle."""
    square, cells = table.cells[:, columns], table.cells.copy()
    blank, upper = np.isin(square, ("", "-")), np.triu(np.ones(square.shape, bool), 1)
    if not (blank[upper].all() or blank[upper.T].all()):
        return table
    cells[:, columns] = np.where(blank & ~(upper | upper.T), "0", np.where(blank, square.T, square))
    return replace(table, cells=cells)


def resembles_distances(values: np.ndarray) -> bool:
    """Whether these obey the triangle inequality, as varied weights hardly ever do.

    Among three or four patches that says little, so there they must also be large.
    """
    patches = len(values)
    if patches < 3 or values.diagonal().any() or np.count_nonzero(values) < patches * (patches - 1):
        return False
    least = values[values > 0].min()
    if values.max() <= 2 * least if patches >= 5 else not 10 < least < values.max():
        return False
    pivots = range(0, patches, max(1, patches // 10))
    return all((values <= 1.01 * (values[:, [k]] + values[[k]])).all() for k in pivots)
