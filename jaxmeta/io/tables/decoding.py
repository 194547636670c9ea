"""A file's bytes, and the text that they stand for."""

import codecs
import os
import re
import unicodedata

from jaxmeta.io.errors import fault, option, warn

MAX_BYTES = 500_000_000

# UTF-32's marks start with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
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


def require_small(file: str, what: str, size: int, *, exact: bool = True) -> None:
    """Raise if `size` bytes are past the limit. Unless `exact`, there may be more."""
    if size > MAX_BYTES:
        amount = f"has {size / 1e6:,.0f} MB" if exact else "is too large"
        raise fault(
            file,
            f"{what} {amount}, and the limit is {MAX_BYTES / 1e6:,.0f} MB. "
            "Save a large network as an edge list in CSV, without the links of weight zero.",
        )


def decode(file: str, data: bytes, encoding: str | None) -> str:
    """The text in `data`, with "\\n" for every line end."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    chosen = marked or encoding or _unmarked(data)
    try:
        text = data.decode(chosen)
    except LookupError as error:
        example = option("encoding", "cp1252")
        raise fault(file, f"{chosen!r} is not a known encoding. Try {example}.") from error
    except UnicodeDecodeError as error:
        line = len((data[: error.start] + b".").splitlines())
        if b"\x00" in data and not (marked or encoding) and chosen == "utf-8":
            cause = "this is not text, nor any other format that is read. Save the table as CSV."
            raise fault(file, cause) from error
        cause = f"the byte {data[error.start]:#x} is not {chosen} text"
        remedy = f"Save it as UTF-8, or name its encoding, such as {option('encoding', 'cp1252')}."
        if marked or encoding or not _is_western(data):
            raise fault(file, f"{cause}. {remedy}", line) from error
        # The code page changes the spelling of names, and never a number.
        warning = f"{cause}, so the file was read as Western European. {remedy}"
        warn(str(fault(file, warning, line)))
        text = data.decode("cp1252")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def plain(text: str) -> str:
    """`text` without the differences that cannot be seen."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text)
        text = re.sub("[\xa0\u2007\u2009\u202f]", " ", text)
        text = _WIDE_NUMBER.sub(lambda wide: unicodedata.normalize("NFKC", wide[0]), text)
    elif not text.encode().translate(None, _VISIBLE):
        return text
    return _INVISIBLE.sub("", text)


def _unmarked(data: bytes) -> str:
    """UTF-8, unless every other byte is zero."""
    even = data[0:400:2]
    odd = data[1:400:2]
    if odd.count(0) > 0.7 * len(odd):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > 0.7 * len(even) else "utf-8"


def _is_western(data: bytes) -> bool:
    """Whether the bytes past ASCII are scattered accents, none of them UTF-8."""
    other = rb"[\x00\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]"
    return re.search(other, data) is None
