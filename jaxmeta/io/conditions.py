"""The option `where`, which keeps some of a table's rows or of a raster's cells."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmeta.io.errors import quoted
from jaxmeta.io.patch_names import skeleton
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
            raise ValueError(f'where must be like "habitat=reef" or "area>2", but got {where!r}.')
        yield Condition(*found.groups())


def chosen_rows(table: Table) -> Bool[np.ndarray, " row"]:
    """The rows that meet every condition of `where`. Raises if none does."""
    kept, where = np.ones(len(table), bool), table.storage.where
    for condition in parse(where) if where is not None else ():
        column = table.column(condition.column)
        cells = as_names(table[column])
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
    holds = f"column {condition.column!r}"
    if unknown := words - {kind.casefold() for kind in kinds}:
        raise table.fault(f"{holds} holds {quoted(kinds)}, but not {quoted(sorted(unknown))}.")
    skeletons = set(map(skeleton, words))
    if slips := [x for x in kinds if x.casefold() not in words and skeleton(x) in skeletons]:
        cause = f"{holds} also holds {quoted(slips)}, which was not taken for {condition.value!r}."
        table.warn(cause, "Correct the file, or list each spelling after a comma.")
    return np.array([cell.casefold() in words for cell in cells])
