"""Text split into rows of cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import Any

from jaxmeta.io.errors import fault, option
from jaxmeta.io.libraries import clevercsv

Row = tuple[int, list[str]]
"""The number of a row's first line, and its cells."""

_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "comma": ",", "semicolon": ";"}
_DECIMAL_WORD = re.compile(r"(?<!\S)[+-]?\d+,\d+([eE][+-]?\d+)?(?!\S)")
_SAMPLED_CHARACTERS = 20_000


def split(file: str, text: str, delimiter: str | None) -> tuple[Iterator[Row], str]:
    """The rows of `text`, and the delimiter between their cells."""
    lines = ["" if line.startswith("```") else line for line in text.split("\n")]
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE):
        lines[0], delimiter = "", delimiter or declared[1]
    mark = _NAMED.get(delimiter, delimiter) if delimiter else _detect(file, lines)
    if len(mark) != 1 or mark in '"\r\n':
        raise ValueError(f'delimiter must be one character, "tab" or "space", but got {mark!r}.')
    return _rows(file, lines, mark), mark


def _reader(lines: Iterable[str], delimiter: str, strict: bool = False) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    ended = (line + "\n" for line in lines)
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _rows(file: str, lines: list[str], delimiter: str) -> Iterator[Row]:
    done, reader = 0, _reader(lines, delimiter)
    try:
        for cells in reader:
            if reader.line_num > done + 1:
                # A stray quote would swallow the rows that follow it.
                list(_reader(lines[done : reader.line_num], delimiter, strict=True))
                cells = [cell.replace("\n", " ") for cell in cells]
            yield done + 1, list(map(str.strip, cells))
            done = reader.line_num
    except csv.Error as error:
        cause = "a quotation mark is not closed, or a cell is too long to be part of a table."
        raise fault(file, cause, done + 1) from error


def _detect(file: str, lines: list[str]) -> str:
    """The delimiter, as CleverCSV finds it in the first lines that are not comments."""
    used = [i for i, x in enumerate(lines[:1000]) if x.strip() and not x.lstrip().startswith("# ")]
    longest = max((len(lines[i]) for i in used[:100]), default=1)
    used = used[: min(100, 3 + _SAMPLED_CHARACTERS // longest)]
    sample = [lines[i][:_SAMPLED_CHARACTERS].strip(" ") for i in used]
    # A mark that stands only in a title separates nothing. Nor do spaces where every row has
    # another mark, though CleverCSV would prefer them for making more cells.
    lower = sample[len(sample) // 2 :]
    rows = [re.sub(f'"[^"]*"|{_DECIMAL_WORD.pattern}', "0", line) for line in lower]
    spaces = not any(all(mark in row for row in rows) for mark in ",;\t|")
    marks = [mark for mark in ",;\t|" + " " * spaces if mark in "".join(lower)]
    dialect = clevercsv.Detector().detect("\n".join(sample), delimiters=marks)
    if dialect is None:
        choices = " or ".join(option("delimiter", mark) for mark in (",", ";", "tab", "space"))
        raise fault(file, f"it is not clear what separates the cells. Give {choices}.")
    words = [(i + 1, word) for i in used for word in lines[i].split() if "," in word]
    if dialect.delimiter == "," and words and all(_DECIMAL_WORD.fullmatch(x) for _, x in words):
        spaced = any(" " in line.strip() for line in sample if "," in line)
        if spaced or "," not in sample[0]:
            raise fault(
                file,
                f"the comma in {words[0][1]!r} may separate cells or decimals. Give "
                f"{option('delimiter', ',')} for cells, or "
                f"{option('delimiter', 'space' if spaced else ';')} for decimals.",
                words[0][0],
            )
    # A single column has none, and tabs split nothing by mistake.
    return dialect.delimiter or "\t"
