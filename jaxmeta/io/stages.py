"""Life cycles as they are published: one projection matrix, or COMPADRE's parts U, F and C."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypedDict

import numpy as np
from jaxtyping import Float

from jaxmeta.io import matrices
from jaxmeta.io.containers.contents import choose, joined, matching
from jaxmeta.io.containers.opening import Listing, listing, read_table
from jaxmeta.io.errors import fault, option, quoted, warn
from jaxmeta.io.libraries import pd
from jaxmeta.io.tables.table import Names, Storage, Table, are_counting
from jaxmeta.landscape import labels
from jaxmeta.numerics.checks import require_known

# COMPADRE heads its columns U1, U2 and so on, and R heads unnamed ones V1 or X1.
_COUNTED = re.compile(r"([AUFCVX]?)(\d+)")
_PART = re.compile(r"(?:mat)?([AUFCS])")
_AUTHORS_STAGES = re.compile(r"(?:matrix[ _.]?)?class[ _.]?author", re.IGNORECASE)
# Published rates are rounded, so survivals may add up to a little over 1.
_ROUNDING = 0.02


class Stages(TypedDict):
    """The keywords of `StageStructured`."""

    S: "pd.DataFrame"
    F: "pd.DataFrame"


class _Matrix(NamedTuple):
    file: str
    values: Float[np.ndarray, "stage stage"]
    names: Names


def read_stages(
    path: Any,
    F: Any = None,
    C: Any = None,
    *,
    newborn: Sequence[str | int] | str | int | None = None,
    source: str = "column",
    select: str | int | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Stages:
    """The keywords `S` and `F` of a `StageStructured` population, as tables labelled by stage.

    `path` is one projection matrix, whose rows for the `newborn` stages (by default the first) are
    reproduction. Or it holds COMPADRE's parts. Or it is the part U, and `F` and the clonal part `C`
    are other files. Clones stay in their patch, so S is U + C. Each `source` stage is a "column"
    or a "row".

    >>> import pandas as pd
    >>> A = pd.DataFrame([[0, 1.5], [0.5, 0.8]], ["young", "adult"], ["young", "adult"])
    >>> alone = jm.Landscape.from_matrix([[1]], "row")
    >>> found = jm.persistence(jm.models.StageStructured(alone, **jm.read_stages(A)))
    >>> print(f"{found.growth_rate:.4f} {found.chi:.2f}")
    1.3539 3.75
    """
    require_known("source", source, ("row", "column"))
    path, F, C = (np.asarray(x) if isinstance(x, list | tuple) else x for x in (path, F, C))
    storage = Storage(header, encoding, delimiter, decimal, sheet, select)
    if F is not None:
        given = {"U": path, "F": F, "C": C}
        tables = {key: read_table(x, storage) for key, x in given.items() if x is not None}
        parts = {key: _matrix(table) for key, table in tables.items()}
    elif C is not None:
        raise ValueError("C is one of the parts U, F and C, so give F too.")
    else:
        with listing(path, storage) as found:
            parts = _parts(found, storage)
    file = next(iter(parts.values())).file
    names, rates = _joined(parts)
    titles = names or [str(i + 1) for i in range(len(next(iter(rates.values()))))]
    if source == "row":
        rates = {key: values.T for key, values in rates.items()}
    if "U" not in rates:
        survival, births = _split(file, rates["A"], titles, newborn, source)
    elif newborn is not None:
        raise fault(file, "its parts say what is reproduction. Drop newborn= (--newborn).")
    else:
        survival, births = rates["U"] + rates.get("C", 0), rates["F"]
        _check_parts(file, rates, titles, source)
    index = None if names is None else pd.Index(names)
    return Stages(S=pd.DataFrame(survival, index, index), F=pd.DataFrame(births, index, index))


def _are_counted(names: Sequence[str]) -> bool:
    found = [_COUNTED.fullmatch(name) for name in names]
    return all(x and x[1] and int(x[2]) == i for i, x in enumerate(found, 1))


def _matrix(table: Table) -> _Matrix:
    table = matrices.arranged(table)
    first = int(matrices.has_row_names(table))
    if table.header and table.width > first and _are_counted(table.header[first:]):
        # Such headings name no stage, so the columns are in the order of the rows.
        down = table[0]
        counting = _are_counted(down) or (down[0] == "1" and are_counting(down))
        if first and not counting and len(down) == table.width - 1:
            table = replace(table, header=["", *down])
        else:
            table = replace(table, header=None, cells=table.cells[:, first:])
    return _Matrix(table.file, *matrices.read(table, "rates"))


def _parts(found: Listing, storage: Storage) -> dict[str, _Matrix]:
    """A population's matrices by their letters."""
    groups: dict[str, dict[str, str]] = {}
    for name in found.objects:
        parent, _, last = name.rpartition("/")
        if part := _PART.fullmatch(last):
            groups.setdefault(parent, {})[part[1].replace("S", "U")] = name
    groups = {name: group for name, group in groups.items() if {"U", "F"} <= set(group)}
    select = found.select
    if not groups or (select and matching(found.objects, select) and not matching(groups, select)):
        table = found.chosen().table(storage)
        return _side_by_side(table) or {"A": _matrix(table)}
    parent = choose(found.file, list(groups), select, found.within)
    tables = {key: found.open(name).table(storage) for key, name in groups[parent].items()}
    if "A" in tables and tables["U"].gaps(range(tables["U"].width)).all():
        whole = option("select", joined(found.within, groups[parent]["A"]))
        raise fault(found.file, f"this matrix is not divided into parts. To read it, give {whole}.")
    parts = {key: _matrix(table) for key, table in tables.items()}
    # The stages lie beside the matrices, or in the old databases in a list of their own.
    for name in (joined(parent, "matrixClass"), re.sub(r"mat(?=/\d+$)", "matrixClass", parent)):
        if name in found.objects and parts["U"].names is None:
            names = _authors_stages(found.open(name).table(storage))
            if names and len(names) == len(parts["U"].values):
                parts["U"] = parts["U"]._replace(names=names)
    return parts


def _authors_stages(table: Table) -> Names:
    for title, cells in zip(table.titles, table.cells.T, strict=True):
        names = cells.tolist()
        if _AUTHORS_STAGES.fullmatch(title) and len({*names} - {""}) == len(names):
            return names
    return None


def _side_by_side(table: Table) -> dict[str, _Matrix]:
    """The parts in a table with a row for each stage, and the columns U1, U2, ..., F1, F2, ..."""
    index = {title.upper(): i for i, title in enumerate(table.titles)}
    stages = len(table)
    parts = {}
    for key in "AUFC":
        titles = [f"{key}{i + 1}" for i in range(stages)]
        if set(titles) <= set(index) and f"{key}{stages + 1}" not in index:
            parts[key] = [index[title] for title in titles]
    if not {"U", "F"} <= set(parts):
        return {}
    names = _authors_stages(table)
    return {
        key: _Matrix(table.file, matrices.amounts(table, columns, "rates", None), names)
        for key, columns in parts.items()
    }


def _joined(parts: dict[str, _Matrix]) -> tuple[Names, dict[str, np.ndarray]]:
    """The stages, and each part in their order."""
    first = next((part for part in parts.values() if part.names), next(iter(parts.values())))
    rates = {}
    for key, part in parts.items():
        order = list(range(len(part.values)))
        own = labels.as_spelled_in(part.names or [], first.names or [])
        if len(order) != len(first.values) or (own and {*own} != {*(first.names or ())}):
            these, those = (quoted(x.names) if x.names else len(x.values) for x in (part, first))
            raise fault(part.file, f"{key} has the stages {these}, but {first.file} has {those}.")
        order = [own.index(name) for name in first.names or ()] if own else order
        rates[key] = part.values[np.ix_(order, order)]
    return first.names, rates


def _split(file: str, A: np.ndarray, titles: list[str], newborn: Any, source: str) -> Any:
    """Survival and reproduction."""
    wanted = newborn.split(",") if isinstance(newborn, str) and newborn not in titles else newborn
    born = np.arange(len(A)) == (0 if newborn is None else -1)
    for stage in [] if wanted is None else [str(x).strip() for x in np.ravel(wanted)]:
        found = labels.matching(stage, titles)
        if not (found or (stage.isdecimal() and 1 <= int(stage) <= len(A))):
            raise fault(file, f"there is no stage {stage!r}. The stages are {quoted(titles)}.")
        born[found or int(stage) - 1] = True
    if (excess := _excess(A[~born])).any():
        # No share that survives is above 1, and otherwise the youngest stages are the likeliest.
        more = born | (A > 1 + _ROUNDING).any(axis=1)
        while (left := _excess(A[~more])).any():
            more[np.argmax(~more & A[:, left].any(axis=1))] = True
        rows = option("newborn", tuple(np.array(titles)[more].tolist()))
        raise fault(
            file,
            f"more than all of the stage {titles[excess.argmax()]!r} would survive, so more rows "
            f"must be reproduction. Name them, as in {rows}.{_turned(A.T[~born], source)}",
        )
    if newborn is None and len(A) > 1 and (A[0, 0] > 0 or not A[0].any()):
        cause = f"all of the row {titles[0]!r} was read as reproduction, and none as survival."
        remedy = f"If so, give {option('newborn', titles[0])}. If not, give the parts U and F."
        warn(file, f"{cause} {remedy}")
    return A * ~born[:, None], A * born[:, None]


def _excess(survival: np.ndarray) -> np.ndarray:
    """The stages of which more than all would survive."""
    return survival.sum(axis=0) > 1 + _ROUNDING


def _turned(survival: np.ndarray, source: str) -> str:
    """The advice to swap rows and columns, if the `survival` that this gives is possible."""
    other = "column" if source == "row" else "row"
    remedy = f" If each {other} holds what leaves a stage, give {option('source', other)}."
    return "" if _excess(survival).any() else remedy


def _check_parts(file: str, rates: dict[str, np.ndarray], titles: list[str], source: str) -> None:
    total = rates["U"] + rates["F"] + rates.get("C", 0)
    if "A" in rates and not np.allclose(total, rates["A"], rtol=_ROUNDING, atol=_ROUNDING):
        warn(file, "A is not U + F + C. The parts were used.")
    for stage in np.flatnonzero(_excess(rates["U"]))[:1]:
        remedy = _turned(rates["U"].T, source)
        warn(file, f"by U, more than all of the stage {titles[stage]!r} survives.{remedy}")
