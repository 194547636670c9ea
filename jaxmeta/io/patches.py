"""Tables with a row for each patch."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from jaxmeta.io.errors import option, quoted
from jaxmeta.io.tables import headings
from jaxmeta.io.tables.frames import as_frame, chosen_columns
from jaxmeta.io.tables.reading import read_table
from jaxmeta.io.tables.table import Table, same_names
from jaxmeta.landscape import Landscape

if TYPE_CHECKING:
    import pandas as pd


def read_patches(
    path: Any,
    landscape: Landscape | None = None,
    *,
    name: str | int | None = None,
    columns: Sequence[str] | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> "pd.DataFrame":
    """Parameters of each patch, indexed by patch name and in the order of `landscape`.

    `name` is the column of patch names. `columns` keeps only these columns, spelled as given.

    >>> import pandas as pd
    >>> river = jm.Landscape.from_edges([("spring", "pool")])
    >>> table = pd.DataFrame({"patch": ["pool", "spring"], "K0": [20, 10]})
    >>> jm.read_patches(table, river)["K0"].to_dict()
    {'spring': 10.0, 'pool': 20.0}
    """
    import pandas as pd

    if landscape is not None and not isinstance(landscape, Landscape):
        raise TypeError(f"landscape must be a Landscape, but got {type(landscape).__name__}.")
    table = read_table(path, header, encoding, delimiter, decimal, sheet)
    taken = list(chosen_columns(table, columns, None).values()) if columns else []
    known = None if landscape is None or isinstance(landscape.labels, range) else landscape.names
    key = name_column(table, name, taken, known)
    names = None if key is None else patch_names(table, key)
    frame = as_frame(table, chosen_columns(table, columns, key), gaps=False)
    if landscape is not None:
        order, names = _join(table, names, landscape)
        frame = frame.iloc[order]
    return frame.set_axis(pd.Index(names or list(map(str, range(len(frame)))), name="patch"))


def patch_names(table: Table, column: int) -> list[str]:
    """A column of names, no two alike."""
    names = table.names([column])[:, 0].tolist()
    table.require_distinct(names, "patch names")
    return names


def name_column(
    table: Table, name: str | int | None, taken: Sequence[int], known: Sequence[str] | None = None
) -> int | None:
    """The column of patch names among those not `taken`. Some names may be `known` already."""
    if name is not None:
        return table.column(name)
    free = [i for i in range(table.width) if i not in taken]
    texts = [i for i in free if not table.is_numeric(i) and any(table.cells[:, i])]
    named = [i for i in table.find(headings.NAME) if i in free]
    index = [0] if table.has_index else []
    matching = [i for i in free if known and same_names(table.cells[:, i].tolist(), known)]
    for column in named + texts + index:
        if column in matching:
            return column
    if named:
        return named[0]
    if known:
        texts = [i for i in texts if set(table.cells[:, i]) & set(known)] or texts
    distinct = [i for i in texts if len(set(table.cells[:, i])) == len(table.cells)]
    if not matching and index and (0 in texts or not distinct):
        return 0
    doubtful = (matching if len(free) > 1 or taken else []) or distinct or texts
    if len(doubtful) > 1 or (doubtful and matching):
        titles = [table.titles[i] for i in doubtful]
        raise table.fault(
            f"the patch names may be in {quoted(titles)}. Choose their column, such as "
            f"{option('name', titles[0])}, or add one with the heading 'patch'."
        )
    # Text that repeats further right is a property, such as the type of habitat.
    return doubtful[0] if doubtful and (distinct or doubtful[0] == 0 or known) else None


def _join(
    table: Table, names: list[str] | None, landscape: Landscape
) -> tuple[list[int], list[str]]:
    """The row of each of the landscape's patches, and what to call it."""
    own = list(landscape.names)
    if names is not None and not isinstance(landscape.labels, range):
        return table.order(names, own, "the file", "the landscape"), own
    if len(table.cells) != len(own):
        raise table.fault(
            f"there are {len(table.cells)} rows, but the landscape has {len(own)} patches."
        )
    for start in (0, 1):
        numbers = [str(start + i) for i in range(len(own))]
        if names is not None and set(names) == set(numbers):
            return table.order(names, numbers, "the file", "the landscape"), own
    # A model would take names that include some of the patches' numbers for a failed match.
    return list(range(len(own))), own if names is None or set(names) & set(own) else names
