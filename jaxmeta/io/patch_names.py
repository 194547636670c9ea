"""Which column of a table names its patches, and which names differ only in their typing."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

from jaxmeta.io.errors import listed, option, shown, warn
from jaxmeta.io.tables import headings
from jaxmeta.io.tables.table import Table, are_whole, folded


def patch_names(table: Table, column: int, values: Sequence[int] = ()) -> list[str]:
    """A column of names, no two alike. Columns of `values` cannot tell their repeats apart."""
    names = table.names([column])[:, 0].tolist()
    table.require_one_group(names, [column, *values], "counts" if values else "patches")
    table.require_distinct(names, "patch names")
    return names


def nearly_match(names: Sequence[str], known: Sequence[str]) -> bool:
    """Whether at least half of the shorter list is in the other."""
    return 2 * len(folded(names) & folded(known)) >= min(len(names), len(known))


def unfit_columns(table: Table) -> list[int]:
    """Those whose cells repeat or are empty, so that they cannot be names."""
    return [i for i, cells in enumerate(table.cells.T) if len({*cells} - {""}) < len(cells)]


def name_column(
    table: Table, name: str | int | None, taken: Sequence[int], known: Sequence[str] = ()
) -> int | None:
    """The column of patch names among those not `taken`. Some names may be `known` already."""
    if name is not None:
        return table.column(name)
    free = [i for i in range(table.width) if i not in taken]
    texts = [i for i in free if not table.is_numeric(i) and any(table.cells[:, i])]
    named = [i for i in table.find(headings.NAME) if i in free]
    index = [0] if table.has_index else []
    wanted = folded(known)
    matching = [i for i in free if known and wanted <= folded(table[i])]
    for column in named + texts + index:
        if column in matching:
            return column
    if named:
        return named[0]
    if known:
        texts = [i for i in texts if set(table.cells[:, i]) & set(known)] or texts
    if known and free[:1] == [0] and (len(free) > 1 or taken) and _are_ids(table, known):
        # Files without a header, such as Conefor's, have the ids first.
        if table.header is None or table.has_index:
            return 0
        matching = matching or [0]
    distinct = [i for i in texts if len(set(table.cells[:, i])) == len(table)]
    if not matching and index and (0 in texts or not distinct):
        return 0
    doubtful = (matching if len(free) > 1 or taken else []) or distinct or texts
    if len(doubtful) > 1 or (doubtful and matching):
        remedy = f"Choose one, such as {option('name', table.titles[doubtful[0]])}, or add one."
        raise table.fault(f"the column of patch names may be {table.quoted(doubtful)}.", remedy)
    # Text that repeats further right is a property, such as the type of habitat.
    return doubtful[0] if doubtful and (distinct or doubtful[0] == 0 or known) else None


def _are_ids(table: Table, known: Sequence[str]) -> bool:
    """Whether the first column is whole numbers that are mostly the known names."""
    cells = table[0]
    return are_whole(cells) and nearly_match(cells, known) and 2 * len(set(cells)) > len(cells)


def skeleton(name: str) -> str:
    """A name without its letter case, spaces, leading zeros and final point.

    >>> [skeleton(name) for name in ("Mill Pond.", "007")]
    ['millpond', '7']
    """
    key = unicodedata.normalize("NFKC", name).casefold().replace(" ", "").rstrip(".")
    return key.lstrip("0") if key.isdecimal() else key


def warn_of_lookalikes(file: str, names: Iterable[str], what: str) -> None:
    """A slip in a list of links makes a new name, with nothing to check it against."""
    spellings = defaultdict(list)
    for name in names:
        spellings[skeleton(name)].append(name)
    if alike := [" and ".join(map(shown, same)) for same in spellings.values() if len(same) > 1]:
        warn(file, f"these were read as different {what}: {listed(alike, len(alike))}.")
