"""Text split into rows of cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from jaxmeta.io.errors import FileError, fault, option

Row = tuple[int, list[str]]
"""The number of a row's first line, and its cells."""

_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "comma": ",", "semicolon": ";"}
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")


def split(file: str, text: str, delimiter: str | None) -> tuple[Iterator[Row], str]:
    """The rows of `text`, and the delimiter between their cells."""
    lines = ["" if line.startswith("```") else line for line in text.split("\n")]
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE):
        lines[0] = ""
        delimiter = delimiter or declared[1]
    delimiter = _NAMED.get(delimiter, delimiter) if delimiter else _detect(file, lines)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(
            f'delimiter must be one character, "tab" or "space", but got {delimiter!r}.'
        )
    return _rows(file, lines, delimiter), delimiter


def _reader(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    ended = (line + "\n" for line in lines)
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _rows(file: str, lines: list[str], delimiter: str) -> Iterator[Row]:
    done = taken = 0

    def counted() -> Iterator[str]:
        nonlocal taken
        for line in lines:
            taken += 1
            yield line

    try:
        for cells in _reader(counted(), delimiter):
            if taken > done + 1:
                # A stray quote would swallow the rows that follow it.
                list(_reader(lines[done:taken], delimiter, strict=True))
                cells = [cell.replace("\n", " ") for cell in cells]
            yield done + 1, list(map(str.strip, cells))
            done = taken
    except csv.Error as error:
        cause = "a quotation mark is not closed, or a cell is too long to be part of a table."
        raise fault(file, cause, done + 1) from error


def _detect(file: str, lines: list[str]) -> str:
    """The delimiter that gives the most lines the same number of cells."""
    used = [i for i, line in enumerate(lines[:1000]) if line.strip()][:100]
    used = [i for i in used if not lines[i].lstrip().startswith("# ")]
    sample = [lines[i] for i in used]
    if not sample:
        return ","
    agreeing = {mark: _agreeing(sample, mark) for mark in "\t;|, "}
    # Commas and spaces also stand inside cells, so they lose a tie.
    best = max("\t;|,", key=lambda mark: agreeing[mark] * (1 if mark == "," else 1.3))
    enough = max(min(2, len(sample)), len(sample) / 4)
    if agreeing[best] < enough or (best == "," and 2 * agreeing[best] < agreeing[" "]):
        return " " if agreeing[" "] >= max(enough, len(sample) / 2) else best
    lone = "," not in sample[0] and all(_DECIMAL_COMMA.fullmatch(x.strip()) for x in sample[1:])
    if best == "," and lone and len(sample) > 1:
        raise _doubt(file, sample[1].strip(), used[1] + 1, ";")
    if best == "," and agreeing[" "] >= max(agreeing[","], 1):
        words = [(i, word) for i in used for word in lines[i].split() if "," in word]
        if words and all(_DECIMAL_COMMA.fullmatch(word) for _, word in words):
            if agreeing[" "] > agreeing[","]:
                return " "
            raise _doubt(file, words[0][1], words[0][0] + 1, "space")
    return best


def _doubt(file: str, cell: str, line: int, other: str) -> FileError:
    return fault(
        file,
        f"the comma in {cell!r} may separate cells or decimals. "
        f"Give {option('delimiter', ',')} for cells, or {option('delimiter', other)} for decimals.",
        line,
    )


def _agreeing(sample: list[str], delimiter: str) -> int:
    """How many lines have the commonest number of cells, among those with several."""
    try:
        widths = Counter(len(next(_reader([line], delimiter))) for line in sample)
    except csv.Error:
        return 0
    return max((count for width, count in widths.items() if width > 1), default=0)
