"""The options that say how a file was saved, which all readers share."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Storage:
    """`select` picks one of a file's objects. With `census`, a row of years may be the header."""

    header: bool | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    select: str | int | None = None
    census: bool = False

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", but got {self.decimal!r}.')
        if not (self.header is None or isinstance(self.header, bool)):
            raise ValueError(f"header must be True, False or None, but got {self.header!r}.")
