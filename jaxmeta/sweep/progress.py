"""A progress bar that appears only once the work has proved long."""

import time
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from typing import Any

_PATIENCE = 2.0


def with_progress(chunks: Iterable[Any], done: int, total: int, show: bool | None) -> Iterator[Any]:
    """Pass on each (number, arrays). By default, terminals and notebooks get the bar."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    # In a notebook, Rich draws with ipywidgets.
    able = find_spec("ipywidgets") is not None if console.is_jupyter else console.is_terminal
    wanted = able if show is None else show
    columns = *progress.Progress.get_default_columns(), progress.MofNCompleteColumn()
    bar = progress.Progress(*columns, console=console, redirect_stdout=False, redirect_stderr=False)
    task = bar.add_task("sweep", total=total, completed=done)
    began, showing = time.monotonic(), False
    try:
        for chunk in chunks:
            bar.advance(task, len(chunk[1][0]))
            if wanted and not showing and (show or time.monotonic() - began > _PATIENCE):
                bar.start()
                showing = True
            yield chunk
    finally:
        if showing:
            bar.stop()
