"""A file's bytes, and the text that they stand for."""

import os
import re
import unicodedata
from typing import Any

from jaxmeta.io.errors import fault, option, warn
from jaxmeta.io.libraries import chardet

MAX_BYTES = 500_000_000

# A few names are too little text to tell other code pages apart.
_DETECTED = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
_WIDE_NUMBER = re.compile(r"(?<!\w)\uff0d?[\uff10-\uff19][\uff10-\uff19\uff0e]*(?!\w)")
_VISIBLE = bytes(range(32, 127)) + b"\t\n"
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00-\x08\x0e-\x1f\x7f\u200b\ufeff]")


def load(file: str) -> bytes:
    """The content of a file that is within the limit."""
    try:
        with open(os.path.expanduser(file), "rb") as stream:
            require_small(file, "the file", os.fstat(stream.fileno()).st_size)
            # A pipe has no size until it is read.
            data = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise fault(file, f"cannot be opened: {error.strerror}.") from error
    require_small(file, "the file", len(data), exact=False)
    return data


def require_small(file: str, what: str, size: int, exact: bool = True) -> None:
    """Raise if `size` bytes are past the limit. Unless `exact`, there may be more."""
    if size > MAX_BYTES:
        amount = f"has {size / 1e6:,.0f} MB" if exact else "is too large"
        remedy = "Save a large network as an edge list in CSV, without the links of weight zero."
        raise fault(file, f"{what} {amount}, and the limit is {MAX_BYTES / 1e6:,.0f} MB. {remedy}")


def detect(data: bytes) -> dict[str, Any]:
    """The "mime_type" of these bytes, and their "encoding", which is None unless they are text."""
    return chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_DETECTED)


def decode(file: str, data: bytes, encoding: str | None) -> str:
    """The text in `data`, with "\\n" for every line end."""
    chosen = encoding or detect(data)["encoding"] or "utf-8"
    remedy = f"Save it as UTF-8, or name its encoding, such as {option('encoding', 'cp1251')}."
    try:
        text = data.decode(chosen)
    except LookupError as error:
        raise fault(file, f"{chosen!r} is not a known encoding. {remedy}") from error
    except UnicodeDecodeError as error:
        cause = f"this is not text in {chosen}, nor any other format that is read. {remedy}"
        raise fault(file, cause, data.count(b"\n", 0, error.start) + 1) from error
    # The code page changes the spelling of names, and never a number.
    if "1252" in chosen and not encoding and (odd := re.search(r"\w*[^\0-\x7f]\w*", text)):
        cause = f"this is not UTF-8, and was read as Western European, which gives {odd[0]!r}."
        warn(file, f"{cause} {remedy}", text.count("\n", 0, odd.start()) + 1)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def plain(text: str) -> str:
    """`text` without the differences that cannot be seen."""
    if not text.isascii():
        text = re.sub("[\xa0\u2007\u2009\u202f]", " ", unicodedata.normalize("NFC", text))
        text = _WIDE_NUMBER.sub(lambda wide: unicodedata.normalize("NFKC", wide[0]), text)
    elif not text.encode().translate(None, _VISIBLE):
        return text
    return _INVISIBLE.sub("", text)
