"""A file's bytes, the objects in it, and the choice of one."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxmeta.io.errors import FileError, fault, option, quoted
from jaxmeta.io.tables import decoding

Objects = dict[str, Any]
"""By name, with "/" between the levels of nested ones. A `partial` is loaded if it is chosen."""


class Source(NamedTuple):
    """`beside(".prj")` gives the bytes of its namesake with that suffix, if there is one."""

    file: str
    data: bytes
    beside: Callable[[str], bytes | None]

    @classmethod
    def on_disk(cls, file: str) -> "Source":
        def beside(suffix: str) -> bytes | None:
            stem = os.path.splitext(os.path.expanduser(file))[0]
            found = filter(os.path.isfile, (stem + suffix, stem + suffix.upper()))
            return next(map(decoding.load, found), None)

        return cls(file, decoding.load(file), beside)

    @property
    def suffix(self) -> str:
        return os.path.splitext(self.file)[1].lower()


class LabelledSparse(NamedTuple):
    """A sparse matrix, with the names of its rows and columns if it has them."""

    matrix: Any
    rows: np.ndarray | None = None
    columns: np.ndarray | None = None

    def is_square(self) -> bool:
        """Whether the rows and the columns are the same things in the same order."""
        if self.rows is not None and self.columns is not None:
            return np.array_equal(self.rows, self.columns)
        return self.matrix.shape[0] == self.matrix.shape[-1]

    def names(self) -> list[str] | None:
        names = self.columns if self.rows is None else self.rows
        return None if names is None else names.tolist()


@contextmanager
def parsing(file: str, kind: str) -> Iterator[None]:
    """Report whatever a library raises for a damaged file as a fault of that file."""
    try:
        yield
    except (FileError, ImportError, MemoryError):
        raise
    except Exception as error:
        detail = str(error).strip().partition("\n")[0][:200].rstrip(".") or type(error).__name__
        cause = f"this is {kind}, but it is damaged or holds what cannot be read ({detail})."
        raise fault(file, cause) from error


def choose(file: str, names: list[str], select: str | int | None) -> str:
    """The name that `select` is or ends in. Without it, the only name."""
    if not names:
        raise fault(file, "there is no table, matrix or map in this file.")
    found = names
    if select is not None:
        wanted = str(select).strip().replace("$", "/")
        for key in (str, str.casefold):
            found = [name for name in names if key(name) == key(wanted)]
            found = found or [name for name in names if key(name).endswith(key(f"/{wanted}"))]
            if found:
                break
        else:
            raise fault(file, f"there is no {wanted!r} to select. The file holds {quoted(names)}.")
    if len(found) > 1:
        raise fault(
            file,
            f"there are several objects: {quoted(found)}. "
            f"Choose one, such as {option('select', found[0])}.",
        )
    return found[0]


def loaded(entry: Any) -> Any:
    return entry() if isinstance(entry, partial) else entry


def joined(parent: str, child: str | int) -> str:
    return f"{parent}/{child}" if parent else str(child)
