"""A progress bar that appears only once the work has proved long."""

import time
from collections.abc import Iterator, Sequence

_PATIENCE = 2.0


def with_progress(starts: Sequence[int], total: int, show: bool | None) -> Iterator[int]:
    """Yield the first point of each chunk. By default, terminals and notebooks get the bar."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    wanted = (console.is_terminal or console.is_jupyter) if show is None else show
    columns = *progress.Progress.get_default_columns(), progress.MofNCompleteColumn()
    bar = progress.Progress(*columns, console=console, redirect_stdout=False, redirect_stderr=False)
    task = bar.add_task("sweep", total=total)
    began, showing = time.monotonic(), False
    try:
        for start in starts:
            if wanted and not showing and (show or time.monotonic() - began > _PATIENCE):
                bar.start()
                showing = True
            bar.update(task, completed=start)
            yield start
        bar.update(task, completed=total)
    finally:
        if showing:
            bar.stop()
