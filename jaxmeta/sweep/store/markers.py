"""Which blocks of a store are finished and whole.

A block's marker is written once its files are on the disk, and holds their checksums. A marker of
format 1 is empty, and was written without waiting for the disk.
"""

import contextlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numcodecs

from jaxmeta.numerics import storage
from jaxmeta.sweep.points import Blocks
from jaxmeta.sweep.store.layout import Layout, read
from jaxmeta.sweep.store.reading import Checksum

FOLDER = ".finished"
# A power cut can leave the end of a file as zeros. Few compressed files end in this many.
_ZEROED_END = bytes(8)
# Where a Blosc frame states its own length. The decoder would read past the end of a cut one.
_BLOSC_LENGTH = slice(12, 16)


class Block(NamedTuple):
    """`doubtful` names the variables whose files have no checksum, and may or may not be whole."""

    checksums: dict[str, Checksum]
    doubtful: frozenset[str] = frozenset()


def write(store: Path, number: int, checksums: Mapping[str, Checksum]) -> None:
    storage.write_through({store / FOLDER / str(number): json.dumps(checksums).encode()})


def remove(store: Path, number: int) -> None:
    (store / FOLDER / str(number)).unlink(missing_ok=True)


def numbers(store: Path) -> set[int]:
    """Those of the blocks that have a marker."""
    return {int(x.name) for x in (store / FOLDER).glob("*") if x.name.isdecimal()}


def survey(store: Path, layout: Layout) -> dict[int, Block]:
    """Read every block that has a marker, and give those that are not found damaged."""
    blocks = Blocks(layout.grid, layout.plan.box)
    found = {}
    for number in sorted(numbers(store) & set(range(blocks.total))):
        marker = read(store / FOLDER / str(number))
        contents = {name: read(store / name) for name in layout.files_of(blocks.region(number))}
        checksums = {name: Checksum.of(x) for name, x in contents.items() if x is not None}
        if marker == b"" and layout.attributes["format_version"] == 1:
            if all(_decodes(layout, name, x) for name, x in contents.items() if x is not None):
                found[number] = Block(checksums, _doubtful(contents))
        elif len(checksums) == len(contents) and _recorded(marker) == checksums:
            found[number] = Block(checksums)
    return found


def _recorded(marker: bytes | None) -> dict[str, Checksum] | None:
    with contextlib.suppress(ValueError, TypeError, AttributeError):
        return {name: Checksum(*x) for name, x in json.loads(marker or b"").items()}
    return None


def _doubtful(contents: Mapping[str, bytes | None]) -> frozenset[str]:
    """Format 1 wrote no file for a block of NaNs or zeros, so a missing one need not be lost."""
    names = [name for name, x in contents.items() if x is None or x.endswith(_ZEROED_END)]
    return frozenset(name.rpartition("/")[0] for name in names)


def _decodes(layout: Layout, name: str, content: bytes) -> bool:
    array = layout.results[name.rpartition("/")[0]]
    codecs = [x for x in (array["compressor"], *(array["filters"] or ())) if x]
    stated = int.from_bytes(content[_BLOSC_LENGTH], "little")
    if not content or (codecs and codecs[0]["id"] == "blosc" and stated != len(content)):
        return False
    decoded: Any = content
    try:
        for codec in codecs:
            decoded = numcodecs.get_codec(codec).decode(decoded)
    except (RuntimeError, ValueError):
        return False
    return True
