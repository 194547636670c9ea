"""A table as the places of patches."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmeta.io.errors import option, quoted
from jaxmeta.io.patches import name_column, patch_names
from jaxmeta.io.tables import headings
from jaxmeta.io.tables.table import Table


class Places(NamedTuple):
    coordinates: np.ndarray
    geographic: bool
    names: list[str] | None


def named_pairs(table: Table) -> dict[bool, list[int]]:
    """The columns called x and y under False, and longitude and latitude under True."""
    roles = {False: (headings.X, headings.Y), True: (headings.LONGITUDE, headings.LATITUDE)}
    found = {kind: [table.find(role) for role in pair] for kind, pair in roles.items()}
    return {kind: x + y for kind, (x, y) in found.items() if x and y}


def read(
    table: Table, columns: Sequence[int] | None, geographic: bool | None, name: str | int | None
) -> Places:
    """Each patch's (x, y) or (longitude, latitude)."""
    pairs = named_pairs(table)
    if columns is None:
        columns = _columns(table, pairs, geographic, name)
    if geographic is None:
        geographic = set(columns) <= set(pairs.get(True, []))
    if geographic and list(columns[::-1]) == pairs.get(True):
        columns = columns[::-1]
    values = table.numbers(columns)
    if geographic:
        cause = (
            "coordinates are not degrees of longitude and latitude "
            f"(if they are planar, give {option('geographic', False)})"
        )
        table.refuse(np.abs(values) > [360, 90], columns, cause)
    key = name_column(table, name, columns)
    return Places(values, geographic, None if key is None else patch_names(table, key))


def _columns(
    table: Table, pairs: dict[bool, list[int]], geographic: bool | None, name: str | int | None
) -> list[int]:
    if len(pairs) == 2 and geographic is not None:
        columns = pairs[geographic]
    elif pairs:
        columns = [column for pair in pairs.values() for column in pair]
    else:
        names = table.find(headings.NAME) if name is None else [table.column(name)]
        others = range(table.has_index, table.width)
        columns = [i for i in others if i not in names and table.is_numeric(i)]
        roles = (headings.X, headings.Y, headings.LONGITUDE, headings.LATITUDE)
        # With one of a pair named, the other column is more likely an area than a coordinate.
        if any(table.find(role) for role in roles):
            columns = []
    if len(columns) != 2:
        raise table.fault(
            f"it is not clear which of the columns {quoted(table.titles)} hold the coordinates. "
            f"Name them with {option('columns', ('X', 'Y'))}."
        )
    return columns
