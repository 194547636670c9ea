"""A line that shows a long call at work, and is gone when the call returns."""

import time
from importlib.util import find_spec
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from rich.console import Console
    from rich.status import Status

PATIENCE = 2.0
"""The seconds for which work goes on before it is shown."""


def console_that_can_draw() -> "Console | None":
    """That of the standard error, if it is a terminal or a notebook with widgets."""
    from rich.console import Console

    console = Console(stderr=True)
    able = find_spec("ipywidgets") is not None if console.is_jupyter else console.is_terminal
    return console if able else None


class Stopwatch:
    """Counts the passes through a method's loops, and shows them once the call has proved long."""

    def __init__(self, title: str) -> None:
        self.title = title
        self.ticks = 0
        self._began = time.monotonic()
        self._due = self._began + PATIENCE
        self._line: Status | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._line is not None:
            self._line.stop()

    def tick(self, count: int = 1) -> None:
        self.ticks += count
        if (now := time.monotonic()) >= self._due:
            self._due = now + PATIENCE / 4
            self._show(f"{self.title}: {self.ticks:,} steps in {now - self._began:.0f} s")

    def _show(self, text: str) -> None:
        if self._line is not None:
            self._line.update(text)
        elif (console := console_that_can_draw()) is not None:
            self._line = console.status(text)
            self._line.start()
        else:
            self._due = float("inf")
