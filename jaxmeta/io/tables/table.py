"""A table of text, and its columns as names and numbers."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxmeta.io.errors import FileError, fault, listed, option, quoted, shown
from jaxmeta.io.tables import headings, numerals
from jaxmeta.landscape import labels

_WHOLE = re.compile(r"\d+([.,]0*)?|\d(\.\d+)?[eE]\+?\d{1,2}")


@dataclass(frozen=True)
class Table:
    """The cells under a header, with the line of the file that each row came from."""

    file: str
    header: list[str] | None
    cells: np.ndarray
    lines: np.ndarray
    decimal: str | None = None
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

    def fault(self, cause: str, row: int | None = None) -> FileError:
        return fault(self.file, cause, None if row is None else int(self.lines[row]))

    def rows(self, kept: np.ndarray) -> "Table":
        """The table of only these rows."""
        return self if kept.all() else replace(self, cells=self.cells[kept], lines=self.lines[kept])

    def gaps(self, columns: Sequence[int]) -> np.ndarray:
        """Which rows lack a value in any of these columns."""
        return np.array([any(map(numerals.is_missing, row)) for row in self.cells[:, columns]])

    def is_numeric(self, column: int) -> bool:
        return numerals.mostly_numbers(self.cells[:, column])

    def find(self, role: Sequence[str]) -> list[int]:
        """The columns whose names say that they have this role."""
        return headings.find(self.header or [], role)

    def column(self, name: str | int) -> int:
        """The column that a user means by a name, in any letter case, or by a number from 1."""
        wanted = str(name).strip()
        found = labels.matching(wanted, self.titles)
        if len(found) > 1:
            titles = quoted(self.titles[i] for i in found)
            raise self.fault(
                f"several columns are called {wanted!r}: {titles}. Rename all but one."
            )
        if found:
            return found[0]
        if wanted.isdecimal() and 1 <= int(wanted) <= self.width:
            return int(wanted) - 1
        raise self.fault(f"there is no column {wanted!r}. The columns are {quoted(self.titles)}.")

    def names(self, columns: Sequence[int]) -> np.ndarray:
        """These columns as patch names."""
        cells = self.cells[:, columns]
        self.refuse(cells == "", columns, "patch names are missing")
        return np.array(as_names(cells.ravel().tolist()), object).reshape(cells.shape)

    def numbers(
        self, columns: Sequence[int], *, gaps: bool = False, remedy: str = ""
    ) -> np.ndarray:
        """These columns as finite numbers. With `gaps`, a missing cell is NaN."""
        cells = self.cells.take(columns, axis=1) if columns else self.cells[:, :0]
        values = self._parse(cells)
        unread = np.isnan(values)
        missing = np.zeros_like(unread)
        missing[unread] = [numerals.is_missing(cell) for cell in cells[unread]]
        mark = f" with the decimal mark {self.decimal!r}" if self.decimal else ""
        self.refuse(unread & ~missing, columns, f"cells are not finite numbers{mark}")
        if not gaps:
            self.refuse(missing, columns, "cells are missing", remedy)
        return values

    def refuse(
        self, offending: np.ndarray, columns: Sequence[int], cause: str, remedy: str = ""
    ) -> None:
        """Raise if any cell of these columns is offending, and list those that are."""
        if offending.any():
            titles = self.titles
            places = (
                f"{shown(str(self.cells[row, columns[i]]))} "
                f"(line {self.lines[row]}, column {shown(titles[columns[i]])})"
                for row, i in zip(*np.nonzero(offending), strict=True)
            )
            raise self.fault(f"{cause}: {listed(places, int(offending.sum()))}. {remedy}".rstrip())

    def require_distinct(self, names: Sequence[str], what: str, *, rows: bool = True) -> None:
        """Raise if `names` repeat. With `rows` there is one for each row."""
        if repeated := [name for name, count in Counter(names).items() if count > 1]:

            def place(name: str) -> str:
                lines = [str(self.lines[i]) for i, x in enumerate(names) if rows and x == name]
                return shown(name) + (f" (lines {listed(lines, len(lines))})" if rows else "")

            raise self.fault(f"{what} are repeated: {listed(map(place, repeated), len(repeated))}.")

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
        raise self.fault(f"the patch names do not match. {' '.join(sides)} {remedy}".rstrip())

    def _parse(self, cells: np.ndarray) -> np.ndarray:
        """The cells' values under the decimal mark that they prove, if need be by column."""
        # Semicolons suggest a country where 1.234 is more than a thousand.
        if self.decimal or (self.delimiter != ";" and not numerals.has_commas(cells)):
            return numerals.parse(cells, self.decimal or ".")
        clues = numerals.clues(cells)
        if len(clues) == 2 and cells.shape[1] > 1:
            # Beside a column with decimal commas, 1.234 is in doubt whatever the delimiter.
            wary = replace(self, delimiter=";")
            return np.hstack([wary._parse(column[:, None]) for column in cells.T])
        if len(clues) == 2:
            first, second = clues.values()
            rows = [int(np.argwhere(cells == cell)[0, 0]) for cell in (first, second)]
            raise self.fault(
                f"{first!r} and {second!r} (line {self.lines[rows[1]]}) have different decimal "
                "marks. Use one mark throughout.",
                rows[0],
            )
        if "?" in clues:
            raise self.fault(
                f"the mark in {clues['?']!r} may separate decimals or thousands. Name the decimal "
                f"mark with {option('decimal', ',')} or {option('decimal', '.')}.",
                int(np.argwhere(cells == clues["?"])[0, 0]),
            )
        return numerals.parse(cells, next(iter(clues), "."))


def are_whole(cells: Sequence[str]) -> bool:
    """Whether all of `cells` are whole numbers, written as 12, 12.0 or 1.2e+01."""
    return all(
        _WHOLE.fullmatch(cell) and float(cell.replace(",", ".")).is_integer() for cell in set(cells)
    )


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
    return len(first) == len(second) and _folded(first) == _folded(second)


def _folded(names: Sequence[str]) -> set[str]:
    return {name.casefold() for name in as_names(names)}
