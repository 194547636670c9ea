"""Names that differ only in how they were typed."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable

from jaxmeta.io.errors import listed, shown, warn


def skeleton(name: str) -> str:
    """A name without its letter case, spaces, leading zeros and final point.

    >>> [skeleton(name) for name in ("Mill Pond.", "007")]
    ['millpond', '7']
    """
    key = unicodedata.normalize("NFKC", name).casefold().replace(" ", "").rstrip(".")
    return key.lstrip("0") if key.isdecimal() else key


def warn_of_lookalikes(file: str, names: Iterable[str], what: str) -> None:
    """A slip in a list of links makes a new name, with nothing to check it against."""
    spellings = defaultdict(list)
    for name in names:
        spellings[skeleton(name)].append(name)
    if alike := [" and ".join(map(shown, same)) for same in spellings.values() if len(same) > 1]:
        warn(file, f"these were read as different {what}: {listed(alike, len(alike))}.")
