"""The option `where`, which keeps some of a table's rows or of a raster's cells."""

import re
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmeta.io.errors import option, quoted, warn
from jaxmeta.io.lookalikes import skeleton
from jaxmeta.io.tables.table import Table, as_names

_ORDERS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
_CONDITION = re.compile(r"\s*(.+?)\s*(<=|>=|!=|==|=|<|>)\s*(.+?)\s*")
_NEXT = re.compile(r"&(?=[^&]*[<>=])")


class Condition(NamedTuple):
    column: str
    sign: str
    value: str

    def on_numbers(self, values: Float[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape"]:
        """Where it holds, in the values' own precision. It never holds for NaN."""
        try:
            wanted = np.array([float(x) for x in self.value.split(",")], values.dtype)
        except ValueError:
            wanted = np.array([])
        if not len(wanted) or (self.sign in _ORDERS and len(wanted) > 1):
            raise ValueError(f"where must compare {self.column} with a number, not {self.value!r}.")
        if self.sign in _ORDERS:
            return _ORDERS[self.sign](values, wanted[0])
        return (np.isin(values, wanted) != (self.sign == "!=")) & ~np.isnan(values)


def parse(where: str) -> Iterator[Condition]:
    """Conditions such as "habitat=reef", "class=3,5" or "depth>2 & depth<10"."""
    for part in _NEXT.split(str(where)):
        found = _CONDITION.fullmatch(part)
        if found is None:
            raise ValueError(
                f'where must be like "habitat=reef", "value=3,5" or "area>2", but got {where!r}.'
            )
        yield Condition(*found.groups())


def chosen_rows(table: Table, where: str | None) -> Bool[np.ndarray, " row"]:
    """The rows that meet every condition. Raises if none does."""
    kept = np.ones(len(table.cells), bool)
    for condition in parse(where) if where is not None else ():
        column = table.column(condition.column)
        cells = as_names(table.cells[:, column].tolist())
        if condition.sign in _ORDERS or (table.is_numeric(column) and condition.value not in cells):
            kept &= condition.on_numbers(table.numbers([column], gaps=True)[:, 0])
        else:
            kept &= _named(table, condition, cells) != (condition.sign == "!=")
    if not kept.any():
        raise table.fault(f"no row meets the condition {where!r}.")
    return kept


def _named(table: Table, condition: Condition, cells: list[str]) -> Bool[np.ndarray, " row"]:
    """The cells that are among the condition's words, in any letter case."""
    wanted = [condition.value] if condition.value in cells else condition.value.split(",")
    words = {word.strip().casefold() for word in wanted}
    kinds = list(dict.fromkeys(cells))
    if unknown := words - {kind.casefold() for kind in kinds}:
        raise table.fault(
            f"column {condition.column!r} holds {quoted(kinds)}, but not {quoted(sorted(unknown))}."
        )
    skeletons = set(map(skeleton, words))
    if slips := [x for x in kinds if x.casefold() not in words and skeleton(x) in skeletons]:
        warn(
            f"{table.file}: column {condition.column!r} also holds {quoted(slips)}, which was not "
            f"taken for {condition.value!r}. Correct the file, or list each spelling after a comma."
        )
    return np.array([cell.casefold() in words for cell in cells])


def require_one_group(
    table: Table, keys: Sequence[Hashable], used: Sequence[int], what: str
) -> None:
    """Raise if the rows' keys repeat because a column not yet `used` stacks several tables."""
    if len(set(keys)) == len(keys):
        return
    groups = []
    for column in range(table.has_index, table.width):
        cells = as_names(table.cells[:, column].tolist())
        kinds = list(dict.fromkeys(cells))
        apart = len(set(zip(keys, cells, strict=True))) == len(keys)
        if (
            column not in used
            and apart
            and (len(kinds) < len(cells) or not table.is_numeric(column))
        ):
            groups.append((len(kinds), column, kinds))
    if groups:
        _, column, kinds = min(groups)
        title = table.titles[column]
        raise table.fault(
            f"there are {what} for each {title!r}: {quoted(kinds)}. Choose one, such as "
            f"{option('where', f'{title}={kinds[0]}')}."
        )
