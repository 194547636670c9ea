"""A progress bar that appears only once the work has proved long."""

import time
from collections.abc import Iterable, Iterator
from typing import Any

from jaxmeta.numerics.progress import DRAWN_BY_HAND, PATIENCE, console_that_can_draw


def with_progress(chunks: Iterable[Any], done: int, total: int, show: bool | None) -> Iterator[Any]:
    """Pass on each (number, arrays). By default, terminals and notebooks get the bar."""
    from rich import progress
    from rich.console import Console

    wanted = console_that_can_draw() is not None if show is None else show
    columns = *progress.Progress.get_default_columns(), progress.MofNCompleteColumn()
    bar = progress.Progress(*columns, console=Console(stderr=True), **DRAWN_BY_HAND)
    task = bar.add_task("sweep", total=total, completed=done)
    due = time.monotonic() + (0 if show else PATIENCE)
    try:
        for chunk in chunks:
            bar.advance(task, len(chunk[1][0]))
            if wanted and time.monotonic() >= due:
                due = time.monotonic() + PATIENCE / 10
                bar.start()
                bar.refresh()
            yield chunk
    finally:
        if bar.live.is_started:
            bar.stop()
