"""Names that can be a Zarr array's folder on Linux, macOS and Windows alike."""

import re
import unicodedata
from collections.abc import Collection, Iterable

_UNSAFE = re.compile(
    r"""
    [\x00-\x1f/\\:*?"<>|]                        # Windows allows none of these
    | ^\. | [. ]$ | ^$                           # Zarr's own files; what Windows trims
    | ^zarr\.json$
    | ^(con|prn|aux|nul|com\d|lpt\d)\ *(\.|$)    # Windows' devices
    """,
    re.VERBOSE | re.IGNORECASE,
)
_MOST_BYTES = 255
_LETTERS_KEPT = 40


def substitutes(names: Iterable[str], listed: Collection[str] = ()) -> dict[str, str]:
    """A safe name for each that is unsafe, or that some systems take for an earlier one.

    The `listed` ones go into an attribute that is separated by spaces, and so can hold none.
    """
    names = list(dict.fromkeys(names))
    taken = set(map(_as_compared, names))
    kept: set[str] = set()
    found = {}
    for name in names:
        unsafe = _UNSAFE.search(name) or len(name.encode()) > _MOST_BYTES
        split = name in listed and len(name.split()) > 1
        if not (unsafe or split or _as_compared(name) in kept):
            kept.add(_as_compared(name))
            continue
        stem = re.sub(r"\W", "_", name)[:_LETTERS_KEPT]
        choices = (f"{stem}~{number}" for number in range(1, len(taken) + 2))
        found[name] = next(x for x in choices if _as_compared(x) not in taken)
        taken.add(_as_compared(found[name]))
    return found


def _as_compared(name: str) -> str:
    """macOS ignores case, and how an accent is encoded."""
    return unicodedata.normalize("NFD", name.casefold())
