"""A table of text, how it was saved, and its columns as names and numbers."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import filterfalse
from typing import Any

import numpy as np

from jaxmeta.io.errors import FileError, fault, listed, option, quoted, shown, warn
from jaxmeta.io.tables import headings, numerals
from jaxmeta.landscape import labels

Names = list[str] | None

_WHOLE = re.compile(r"\d+([.,]0*)?|\d(\.\d+)?[eE]\+?\d{1,2}")
_MEASURE = re.compile(r"([$€£¥]?) ?([+\-−]?[\d.,]+(?:[eE][+-]?\d+)?)( ?[%°€].?| [^\s\d]\S*|)")


@dataclass(frozen=True)
class Storage:
    """The options that all readers share: how a file was saved, and which part of it is wanted.

    `select` picks an object and `where` its rows. A `census` may have years for a header.
    """

    header: bool | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    select: str | int | None = None
    where: str | None = None
    census: bool = False

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", but got {self.decimal!r}.')
        if not (self.header is None or isinstance(self.header, bool)):
            raise ValueError(f"header must be True, False or None, but got {self.header!r}.")


@dataclass(frozen=True)
class Table:
    """The cells under a header, with the line of the file that each row came from."""

    file: str
    header: list[str] | None
    cells: np.ndarray
    lines: np.ndarray
    storage: Storage
    delimiter: str | None = None

    @property
    def width(self) -> int:
        return self.cells.shape[1]

    @property
    def titles(self) -> list[str]:
        """The columns' names. One without a name goes by its number, from 1."""
        return [name or str(i) for i, name in enumerate(self.header or [""] * self.width, 1)]

    @property
    def has_index(self) -> bool:
        """Whether the first column has no name, like the row labels that R and pandas write."""
        return self.header is not None and not self.header[0]

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, column: int) -> list[str]:
        return self.cells[:, column].tolist()

    def others(self, *taken: int | None) -> list[int]:
        """All columns but these and a bare index."""
        return [i for i in range(self.has_index, self.width) if i not in taken]

    def numeric(self, *taken: int) -> list[int]:
        """The `others` that hold numbers."""
        return list(filter(self.is_numeric, self.others(*taken)))

    def quoted(self, columns: Sequence[int] | None = None) -> str:
        """The names of these columns, or of all, for a message."""
        return quoted(self.titles if columns is None else np.take(self.titles, columns).tolist())

    def fault(self, *sentences: str, row: int | None = None) -> FileError:
        line = None if row is None else int(self.lines[row])
        return fault(self.file, " ".join(filter(None, sentences)), line)

    def warn(self, *sentences: str) -> None:
        warn(self.file, " ".join(sentences))

    def rows(self, kept: np.ndarray | list[int]) -> "Table":
        """The table of only these rows, given as a mask or as a list in their new order."""
        if isinstance(kept, np.ndarray) and kept.all():
            return self
        return replace(self, cells=self.cells[kept], lines=self.lines[kept])

    def only(self, columns: list[int]) -> "Table":
        """The table of only these columns."""
        header = self.header and [self.header[i] for i in columns]
        return replace(self, header=header, cells=self.cells[:, columns])

    def with_cells(self, columns: Sequence[int], values: np.ndarray) -> "Table":
        """The table with other cells in these columns."""
        cells = self.cells.copy()
        cells[:, columns] = values
        return replace(self, cells=cells)

    def gaps(self, columns: Sequence[int]) -> np.ndarray:
        """Which rows lack a value in any of these columns."""
        return np.array([any(map(numerals.is_missing, row)) for row in self.cells[:, columns]])

    def is_numeric(self, column: int) -> bool:
        return numerals.mostly_numbers(self.cells[:, column]) or self._has_unit(column)

    def units(self, column: int) -> set[str] | None:
        """What stands beside the numbers of a column, unless any cell has no such thing."""
        found = set()
        for cell in filterfalse(numerals.is_missing, self.cells[:, column]):
            if not (match := _MEASURE.fullmatch(cell)) or not match[1] + match[3]:
                return None
            found.add((match[1] + match[3]).strip())
        return found

    def _has_unit(self, column: int) -> bool:
        """Whether all cells have the same unit. 5% may be 5 or 0.05, unless the heading says."""
        if len(units := self.units(column) or set()) != 1:
            return False
        percent = re.search("%|pct|per ?cent", self.titles[column], re.IGNORECASE)
        return bool(percent) if units == {"%"} else headings.are_units(list(units))

    def find(self, role: Sequence[str]) -> list[int]:
        """The columns whose names say that they have this role."""
        return headings.find(self.header or [], role)

    def column(self, name: str | int) -> int:
        """The column that a user means by a name, in any letter case, or by a number from 1."""
        wanted = str(name).strip()
        found = labels.matching(wanted, self.titles)
        if len(found) > 1:
            raise self.fault(f"several columns are {wanted!r}: {self.quoted(found)}. Keep one.")
        if found:
            return found[0]
        if wanted.isdecimal() and 1 <= int(wanted) <= self.width:
            return int(wanted) - 1
        raise self.fault(f"there is no column {wanted!r}. The columns are {self.quoted()}.")

    def names(self, columns: Sequence[int]) -> np.ndarray:
        """These columns as patch names."""
        cells = self.cells[:, columns]
        self.refuse(cells == "", columns, "patch names are missing")
        return np.array(as_names(cells.ravel().tolist()), object).reshape(cells.shape)

    def numbers(self, columns: Sequence[int], gaps: bool = False, remedy: str = "") -> np.ndarray:
        """These columns as finite numbers. With `gaps`, a missing cell is NaN."""
        cells = self.cells.take(np.array(columns, int), axis=1)
        values = self._parse(cells)
        missing = np.isnan(values)
        missing[missing] = list(map(numerals.is_missing, cells[missing]))
        for i in (unusual := np.flatnonzero((np.isnan(values) & ~missing).any(axis=0)).tolist()):
            cells[:, i] = self._bare(columns[i])
        values = self._parse(cells) if unusual else values
        mark = f" with the decimal mark {self.storage.decimal!r}" if self.storage.decimal else ""
        self.refuse(np.isnan(values) & ~missing, columns, f"cells are not finite numbers{mark}")
        self.refuse(missing & (not gaps), columns, "cells are missing", remedy)
        return values

    def _bare(self, column: int) -> list[str]:
        """The cells without their common unit, and with their signs in front."""
        if self._has_unit(column):
            return [_MEASURE.sub(r"\2", cell) for cell in self[column]]
        for cell in [cell for cell in self[column] if cell != numerals.signed(cell)][:1]:
            self.warn(f"cells such as {cell!r} were read as negative, as in accounts.")
        return list(map(numerals.signed, self[column]))

    def refuse(self, bad: np.ndarray, columns: Sequence[int], cause: str, remedy: str = "") -> None:
        """Raise if any cell of these columns is bad, and list those that are."""
        if bad.any():
            places = (
                f"{shown(str(self.cells[row, columns[i]]))} "
                f"(line {self.lines[row]}, column {self.quoted([columns[i]])})"
                for row, i in (map(int, x) for x in np.argwhere(bad.reshape(len(self), -1)))
            )
            raise self.fault(f"{cause}: {listed(places, int(bad.sum()))}.", remedy)

    def require_distinct(self, names: Sequence[str], what: str, *, rows: bool = True) -> None:
        """Raise if `names` repeat. With `rows` there is one for each row."""
        if repeated := [name for name, count in Counter(names).items() if count > 1]:

            def place(name: str) -> str:
                lines = [str(self.lines[i]) for i, x in enumerate(names) if rows and x == name]
                return shown(name) + (f" (lines {listed(lines, len(lines))})" if rows else "")

            raise self.fault(f"{what} are repeated: {listed(map(place, repeated), len(repeated))}.")

    def require_one_group(self, keys: Sequence[Any], used: Sequence[int], what: str) -> None:
        """Raise if the rows' keys repeat because a column not yet `used` stacks several tables."""
        if len(set(keys)) == len(keys):
            return
        groups = []
        for column in self.others(*used):
            kinds = list(dict.fromkeys(cells := as_names(self[column])))
            apart = len(set(zip(keys, cells, strict=True))) == len(keys)
            if apart and (len(kinds) < len(cells) or not self.is_numeric(column)):
                groups.append((len(kinds), column, kinds))
        if groups:
            _, column, kinds = min(groups)
            title = self.titles[column]
            # The advice keeps the conditions that were given already.
            parts = filter(None, (self.storage.where, f"{title}={kinds[0] or kinds[1]}"))
            remedy = f"Choose one, such as {option('where', ' & '.join(parts))}."
            raise self.fault(f"there are {what} for each {title!r}: {quoted(kinds)}.", remedy)

    def order(
        self, names: Sequence[str], wanted: Sequence[str], *places: str, remedy: str = ""
    ) -> list[int]:
        """Where each wanted name is among `names`. Letter case counts only where it must."""
        for key in (str, str.casefold):
            index = {key(name): i for i, name in enumerate(names)}
            if len(index) == len(names) == len(wanted) and set(index) == set(map(key, wanted)):
                return [index[key(name)] for name in wanted]
        sides = []
        for own, others, place in zip((names, wanted), (wanted, names), places, strict=True):
            known = set(others)
            if alone := [name for name in own if name not in known]:
                sides.append(f"Only in {place}: {quoted(alone)}.")
        raise self.fault("the patch names do not match.", *sides, remedy)

    def _parse(self, cells: np.ndarray) -> np.ndarray:
        """The cells' values under the decimal mark that they prove, if need be by column."""
        # Semicolons suggest a country where 1.234 is more than a thousand.
        decimal = self.storage.decimal
        if decimal or not (self.delimiter == ";" or any("," in x for x in numerals.blocks(cells))):
            return numerals.parse(cells, decimal or ".")
        clues = numerals.clues(cells)
        if len(clues) == 2 and cells.shape[1] > 1:
            # Beside a column with decimal commas, 1.234 is in doubt whatever the delimiter.
            wary = replace(self, delimiter=";")
            return np.hstack([wary._parse(column[:, None]) for column in cells.T])
        if len(clues) == 2 or "?" in clues:
            rows = {cell: int(np.argwhere(cells == cell)[0, 0]) for cell in clues.values()}
            found = " and ".join(f"{cell!r} (line {self.lines[rows[cell]]})" for cell in rows)
            if len(clues) == 2:
                raise self.fault(f"{found} have different decimal marks. Use one throughout.")
            remedy = f"Name the decimal mark: {option('decimal', ',')} or {option('decimal', '.')}."
            raise self.fault(f"the mark in {found} may separate decimals or thousands.", remedy)
        return numerals.parse(cells, next(iter(clues), "."))


def are_whole(cells: Sequence[str]) -> bool:
    """Whether all of `cells` are whole numbers, written as 12, 12.0 or 1.2e+01."""
    return all(
        _WHOLE.fullmatch(cell) and float(cell.replace(",", ".")).is_integer() for cell in set(cells)
    )


def are_counting(names: Sequence[str]) -> bool:
    """Whether the names count up from 0 or from 1."""
    return any(list(names) == [str(start + i) for i in range(len(names))] for start in (0, 1))


def as_names(cells: Sequence[str]) -> list[str]:
    """The names as written, except that among whole numbers 12.0 is 12."""
    if not are_whole(cells):
        return list(cells)
    # A name such as 1E5 is more likely a grid square than a number.
    decimals = {cell for cell in set(cells) if re.search("[.,+]", cell)}
    whole = {cell: str(int(float(cell.replace(",", ".")))) for cell in decimals}
    return [whole.get(cell, cell) for cell in cells]


def same_names(first: Sequence[str], second: Sequence[str]) -> bool:
    """Whether two lists hold the same names, in any order and letter case."""
    return len(first) == len(second) and folded(first) == folded(second)


def folded(names: Sequence[str]) -> set[str]:
    """The names without their letter case."""
    return {name.casefold() for name in as_names(names)}
