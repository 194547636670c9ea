"""The options that all readers share: how a file was saved, and which part of it is wanted."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Storage:
    """`select` picks an object and `where` its rows. A `census` may have years for a header."""

    header: bool | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    select: str | int | None = None
    where: str | None = None
    census: bool = False

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", but got {self.decimal!r}.')
        if not (self.header is None or isinstance(self.header, bool)):
            raise ValueError(f"header must be True, False or None, but got {self.header!r}.")
