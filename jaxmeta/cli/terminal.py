"""What every command shows: text that is never read as markup, progress, and mistakes."""

import functools
import os
import re
import sysconfig
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box, progress
from rich.console import Console
from rich.table import Table

from jaxmeta.cli import cache

Force = Annotated[bool, typer.Option("--force", help="Replace files that already exist.")]

_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_LIBRARIES = (*map(sysconfig.get_path, ("stdlib", "purelib")), str(Path(__file__).parents[1]), "<")


def console(stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def printable(text: str) -> str:
    """`text` with anything that would command the terminal spelt out."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def say(text: str, stderr: bool = False) -> None:
    console(stderr).print(printable(text), soft_wrap=True)


def show_table(headings: Sequence[str], rows: Iterable[Sequence[Any]], title: str = "") -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    cells = list(rows)
    for i, heading in enumerate(headings):
        numeric = all(isinstance(row[i], int | float | complex) for row in cells)
        # A name or number that is cut short would read as another.
        table.add_column(heading, justify="right" if numeric else "left", overflow="fold")
    for row in cells:
        texts = (f"{x:.7g}" if isinstance(x, float | complex) else str(x) for x in row)
        table.add_row(*map(printable, texts))
    say(f"\n{title}" if title else "")
    console().print(table)


def report_files(written: list[Path], beside: list[Path], stderr: bool = False) -> None:
    for path in written:
        say(f"Wrote {path}", stderr)
    for path in beside:
        if path not in written:
            say(f"Note: {path} is left from an earlier run.", stderr=True)


@contextmanager
def working(description: str) -> Iterator[None]:
    """A bar with the time so far, for work whose length is not known."""
    if not (screen := console(stderr=True)).is_terminal:
        yield
        return
    columns = progress.TextColumn(description), progress.BarColumn(), progress.TimeElapsedColumn()
    with progress.Progress(*columns, console=screen, transient=True) as bar:
        bar.add_task("", total=None)
        yield


def explaining_mistakes(command: Callable[..., None]) -> Callable[..., None]:
    """Turn a user's mistake, in a file or in the code of their model, into one message."""

    @functools.wraps(command)
    def guarded(*args: Any, **kwargs: Any) -> None:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = cache.replacing_damage(_show_warning)
                command(*args, **kwargs)
        except Exception as error:
            place = _place_in_users_code(error)
            expected = isinstance(
                error, ValueError | TypeError | OSError | MemoryError | ImportError
            )
            if os.environ.get("JAXMETA_TRACEBACK") or isinstance(error, BrokenPipeError):
                raise
            if not (expected or place):
                raise
            message = str(error).strip() if expected else f"{type(error).__name__}: {error}"
            if isinstance(error, OSError) and error.strerror:
                message = f"{error.filename}: " * bool(error.filename) + f"{error.strerror}."
            say(f"jaxmeta: {message or type(error).__name__}{place}", stderr=True)
            raise typer.Exit(1) from None

    return guarded


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"jaxmeta: warning: {message}", stderr=True)


def _place_in_users_code(error: BaseException | None) -> str:
    while error is not None:
        for frame in reversed(traceback.extract_tb(error.__traceback__)):
            if not frame.filename.startswith(_LIBRARIES) and "-packages" not in frame.filename:
                return f"\n  at {frame.filename}, line {frame.lineno}: {frame.line}"
        error = error.__cause__
    return ""
