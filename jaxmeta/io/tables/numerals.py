"""Numbers as people write them."""

import re
from collections.abc import Iterator
from itertools import filterfalse, islice

import numpy as np

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "#n/a", "<na>", "nd", "null", "none", "-", "--", "–", ".", "?"}
)

_BLOCK = 100_000
_OTHER = {".": ",", ",": "."}
_EITHER_WAY = r"[+\-−]?[1-9]\d{0,2}[.,]\d{3}"


def _pattern(decimal: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{_OTHER[decimal]} '\u2019]\d{{3}})+)"
    return rf"[+\-−]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+\-−]?\d+)?"


_NUMBER = {mark: re.compile(_pattern(mark)) for mark in ".,"}
_PROOF = {
    mark: re.compile(rf"^(?=.*[.,])(?!{_EITHER_WAY}$){_pattern(mark)}$", re.MULTILINE)
    for mark in ".,"
}
_DOUBT = re.compile(f"^{_EITHER_WAY}$", re.MULTILINE)


def is_number(cell: str) -> bool:
    """Whether `cell` is a number with either decimal mark."""
    return any(pattern.fullmatch(signed(cell)) for pattern in _NUMBER.values())


def signed(cell: str) -> str:
    """With a minus in front where a spreadsheet's format for accounts writes (1.5) or 1.5-."""
    found = cell.endswith((")", "-")) and re.fullmatch(r"\((\d[\d., ]*)\)|(\d[\d., ]*)-", cell)
    return f"-{found[1] or found[2]}" if found else cell


def is_missing(cell: str) -> bool:
    """Whether `cell` is empty, or says that it has no value."""
    return cell.casefold() in MISSING


def mostly_numbers(cells: np.ndarray) -> bool:
    """Whether at least half of a column's values are numbers, and there are some."""
    sample = list(map(is_number, islice(filterfalse(is_missing, cells), 50)))
    return 2 * sum(sample) >= max(len(sample), 1)


def clues(cells: np.ndarray) -> dict[str, str]:
    """A cell that proves each decimal mark in use, and under "?" one that fits both."""
    found: dict[str, str] = {}
    for text in blocks(cells):
        for mark in ".,":
            wanted = mark not in found and (mark in text or (not found and _OTHER[mark] in text))
            if wanted and (proof := _PROOF[mark].search(text)):
                found[mark] = proof[0]
    if not found:
        doubts = (_DOUBT.search(text) for text in blocks(cells))
        return next(({"?": doubt[0]} for doubt in doubts if doubt), {})
    return found


def parse(cells: np.ndarray, decimal: str) -> np.ndarray:
    """The cells' values, with NaN for each that is not a finite number."""
    flat = cells.ravel()
    values = np.empty(cells.size)
    for i in range(0, len(flat), _BLOCK):
        values[i : i + _BLOCK] = _parse(flat[i : i + _BLOCK].tolist(), decimal)
    values[np.isinf(values)] = np.nan
    return values.reshape(cells.shape)


def blocks(cells: np.ndarray) -> Iterator[str]:
    """Many cells at a time as lines of one text, which is far faster to search."""
    flat = cells.ravel()
    return ("\n".join(flat[i : i + _BLOCK].tolist()) for i in range(0, len(flat), _BLOCK))


def _parse(cells: list[str], decimal: str) -> np.ndarray:
    text = "\n".join(cells)
    # Python would read 1_000 as a number.
    if _OTHER[decimal] not in text and "_" not in text:
        try:
            pointed = cells if decimal == "." else text.replace(",", ".").split("\n")
            return np.fromiter(map(float, pointed), float, len(cells))
        except ValueError:
            pass
    marks = str.maketrans({decimal: ".", "−": "-"} | dict.fromkeys(f"{_OTHER[decimal]} '\u2019"))
    values = {
        cell: float(cell.translate(marks)) if _NUMBER[decimal].fullmatch(cell) else np.nan
        for cell in set(cells)
    }
    return np.array([values[cell] for cell in cells])
