"""A file's bytes, and the text that they stand for."""

import codecs
import os
import re
import unicodedata
import warnings

from jaxmeta.io.errors import fault, option

MAX_BYTES = 500_000_000

# UTF-32's marks start with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"\x89HDF": "an HDF5 or NetCDF file",
    b"CDF\x01": "a NetCDF file",
    b"CDF\x02": "a NetCDF file",
    b"\x93NUMPY": "a NumPy file",
    b"%PDF": "a PDF document",
    b"%%MatrixMarket": "a Matrix Market file",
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
    require_small(file, "the file", len(data))
    return data


def require_small(file: str, what: str, size: int) -> None:
    """Raise if `size` bytes are past the limit."""
    if size > MAX_BYTES:
        raise fault(
            file,
            f"{what} has {size / 1e6:,.0f} MB, and the limit is {MAX_BYTES / 1e6:,.0f} MB. "
            "Save a large network as an edge list in CSV, without the links of weight zero.",
        )


def decode(file: str, data: bytes, encoding: str | None) -> str:
    """The text in `data`, with "\\n" for every line end."""
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise fault(file, f"this is {kind}. Save the table as CSV or xlsx.")
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    chosen = marked or encoding or _unmarked(data)
    try:
        text = data.decode(chosen)
    except LookupError as error:
        example = option("encoding", "cp1252")
        raise fault(file, f"{chosen!r} is not a known encoding. Try {example}.") from error
    except UnicodeDecodeError as error:
        line = len((data[: error.start] + b".").splitlines())
        cause = f"the byte {data[error.start]:#x} is not {chosen} text"
        remedy = f"Save it as UTF-8, or name its encoding, such as {option('encoding', 'cp1252')}."
        if marked or encoding or not _is_western(data):
            raise fault(file, f"{cause}. {remedy}", line) from error
        # The code page changes the spelling of names, and never a number.
        warning = f"{cause}, so the file was read as Western European. {remedy}"
        warnings.warn(str(fault(file, warning, line)), stacklevel=2)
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
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > 0.7 * len(odd):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > 0.7 * len(even) else "utf-8"


def _is_western(data: bytes) -> bool:
    """Whether the bytes past ASCII are scattered accents, none of them UTF-8."""
    other = rb"[\x00\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]"
    return re.search(other, data) is None
