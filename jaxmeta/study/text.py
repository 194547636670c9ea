"""A study file, however it was saved, as its sections."""

import re
import tomllib
from pathlib import Path

from jaxmeta.io.tables import decoding
from jaxmeta.numerics import checks
from jaxmeta.study.settings import Settings
from jaxmeta.study.spelling import respelled

SECTIONS = ("landscape", "model", "analysis", "grid", "output")


def read_text(path: Path) -> str:
    # A study has no place to name its own encoding.
    with respelled(lambda message: re.sub(r", or name its encoding.*", ".", message)):
        text = decoding.plain(decoding.decode(str(path), decoding.load(str(path)), None))
    # An example copied from a manual may bring its code fence along.
    return re.sub(r"^```\w*[ \t]*$", "", text, flags=re.MULTILINE)


def parse(text: str) -> dict[str, Settings]:
    try:
        sections = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.rstrip().split("\n")[: int(place[1]) if place else None][-1].strip()
        raise ValueError(f"This is not valid TOML: {error}: {line[:200]}\n{_hint(line)}") from None
    for name, section in sections.items():
        if not isinstance(section, dict):
            raise ValueError(f"{name} must be inside one of the sections {', '.join(SECTIONS)}.")
        checks.require_known("section", name, SECTIONS)
    if missing := [name for name in ("model", "analysis") if name not in sections]:
        raise ValueError(f"The section [{missing[0]}] is missing. For an example: jaxmeta init")
    return sections


def _hint(line: str) -> str:
    if "\\" in line:
        return "Write a path with / or in 'single quotes'."
    if odd := re.search(r"[\u2018-\u201f\u00a0\u2212\u2013]", line):
        return f"Retype the character {odd[0]!r} as a plain quote, space or minus sign."
    return 'Each key is given once. Text goes in "quotes", and numbers look like 0.5 or 1e-3.'
