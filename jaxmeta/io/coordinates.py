"""A table as the places of patches."""

import numpy as np

from jaxmeta.io.errors import option, shown
from jaxmeta.io.maps.references import DEGREES
from jaxmeta.io.patch_names import name_column, patch_names
from jaxmeta.io.request import Request
from jaxmeta.io.tables import headings
from jaxmeta.io.tables.table import Names, Table, as_names
from jaxmeta.landscape.origin import Origin, Reference, Shapes

DROP = f"To leave such patches out, give {option('missing', 'drop')}."


def named_pairs(table: Table) -> dict[bool, list[int]]:
    """The columns called x and y under False, and longitude and latitude under True."""
    roles = {False: (headings.X, headings.Y), True: (headings.LONGITUDE, headings.LATITUDE)}
    found = {kind: [table.find(role) for role in pair] for kind, pair in roles.items()}
    return {kind: x + y for kind, (x, y) in found.items() if x and y}


def plain_columns(table: Table, name: str | int | None) -> list[int]:
    """The columns of numbers that do not name the patches."""
    names = table.find(headings.NAME) if name is None else [table.column(name)]
    return table.numeric(*names)


def read(table: Table, request: Request, kept: np.ndarray) -> tuple[Origin, Names]:
    """The places of the rows that are `kept`, and their names."""
    pairs = named_pairs(table)
    columns = request.pair(table) or _columns(table, pairs, request)
    geographic = request.geographic
    if geographic is None:
        geographic = set(columns) <= set(pairs.get(True, []))
    if geographic and columns[::-1] == pairs.get(True):
        columns = columns[::-1]
    if request.missing == "drop":
        kept = kept & ~table.gaps(columns)
        if not kept.any():
            raise table.fault("no patch has coordinates.")
    placed = table.rows(kept)
    values = placed.numbers(columns, remedy=DROP)
    if geographic:
        remedy = f"If they are planar, give {option('geographic', False)}."
        placed.refuse(np.abs(values) > [360, 90], columns, "coordinates are not degrees", remedy)
    x, y = (shown(table.titles[i]) for i in columns)
    reading = f"{'longitude and latitude' if geographic else 'coordinates'} in columns {x} and {y}"
    shapes = Shapes(DEGREES if geographic else Reference(), values)
    key = name_column(table, request.name, columns)
    return with_names(table, key, Origin(reading, shapes), kept)


def with_names(
    table: Table, key: int | None, origin: Origin, kept: np.ndarray
) -> tuple[Origin, Names]:
    """The names of the rows that are kept, and the origin with a note of the others."""
    names, reading = None, origin.reading
    if key is not None:
        names = patch_names(table.rows(kept), key)
        reading += f", names in column {shown(table.titles[key])}"
    if kept.all():
        return origin._replace(reading=reading), names
    others = [] if key is None else as_names(table.cells[~kept, key].tolist())
    reading += f", {np.count_nonzero(~kept):,} of {len(kept):,} left out"
    return Origin(reading, origin.layout, kept, frozenset(others) - {*(names or ())}), names


def _columns(table: Table, pairs: dict[bool, list[int]], request: Request) -> list[int]:
    roles = (headings.X, headings.Y, headings.LONGITUDE, headings.LATITUDE)
    if len(pairs) == 2 and request.geographic is not None:
        columns = pairs[request.geographic]
    elif pairs:
        columns = [column for pair in pairs.values() for column in pair]
    elif any(table.find(role) for role in roles):
        # With one of a pair named, the other column is more likely an area than a coordinate.
        columns = []
    else:
        columns = plain_columns(table, request.name)
    if len(columns) != 2:
        cause = f"it is not clear which of the columns {table.quoted()} hold the coordinates."
        raise table.fault(cause, f"Name them with {option('columns', ('X', 'Y'))}.")
    return columns
