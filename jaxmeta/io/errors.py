"""The error for a file's faults, and the parts that its messages share."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice

_MOST_SHOWN = 10


class FileError(ValueError):
    """A file cannot be read, or could be read in more than one way."""


def fault(file: str, cause: str, line: int | None = None) -> FileError:
    """An error that starts with the place of the fault."""
    return FileError(f"{file}{'' if line is None else f', line {line}'}: {cause}")


@contextmanager
def parsing(file: str, kind: str | None = None) -> Iterator[None]:
    """Report what a library raises as a fault of the file of this `kind`, or else of one object."""
    try:
        # The libraries' warnings concern styles, suffixes and objects that are left out.
        with warnings.catch_warnings(action="ignore"):
            yield
    except (FileError, ImportError, MemoryError):
        raise
    except Exception as error:
        detail = str(error).strip().partition("\n")[0][:200].rstrip(".") or type(error).__name__
        cause = f"is {kind}, but it is damaged or holds what" if kind else "object"
        raise fault(file, f"this {cause} cannot be read: {detail}.") from error


def warn(file: str, cause: str, line: int | None = None) -> None:
    """Warn in the name of whoever called the reader."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxmeta.io."):
        frame = frame.f_back
        level += 1
    warnings.warn(str(fault(file, cause, line)), stacklevel=level)


def option(name: str, value: str | int | tuple[str, ...]) -> str:
    """An option as Python and the command line spell it.

    >>> print(option("decimal", ","))
    decimal="," (--decimal ,)
    """
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{name})"
    if isinstance(value, int):
        return f"{name}={value} (--{name} {value})"
    parts = (value,) if isinstance(value, str) else value
    python = ", ".join(f'"{part}"' for part in parts)
    shell = ",".join(parts)
    if set(shell) & set(" ;|()$&<>*#!"):
        shell = f'"{shell}"'
    return f"{name}={python if isinstance(value, str) else f'({python})'} (--{name} {shell})"


def shown(text: str) -> str:
    """A file's text, short and safe to print."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(offenders: Iterable[str], count: int) -> str:
    """The first few of `count` offenders."""
    more = f" and {count - _MOST_SHOWN:,} more" if count > _MOST_SHOWN else ""
    return ", ".join(islice(offenders, _MOST_SHOWN)) + more


def quoted(names: Iterable[str]) -> str:
    """The first few of these names."""
    names = list(names)
    return listed(map(shown, names), len(names))
