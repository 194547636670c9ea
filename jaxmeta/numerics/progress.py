"""A line that shows a long call at work, and is gone when the call returns."""

import threading
import time
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Self

if TYPE_CHECKING:
    from rich.console import Console
    from rich.live import Live

PATIENCE = 2.0
"""The seconds for which work goes on before it is shown."""

DRAWN_BY_HAND: dict[str, Any] = dict.fromkeys(
    ("auto_refresh", "redirect_stdout", "redirect_stderr"), False
)
"""Rich's options. If threads of its own drew in a notebook, their outputs would get mixed up."""


def console_that_can_draw() -> "Console | None":
    """That of the standard error, if it is a terminal or a notebook with widgets."""
    from rich.console import Console

    if threading.current_thread() is not threading.main_thread():
        return None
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
        self._line: Live | None = None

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
        from rich.live import Live

        if self._line is not None:
            self._line.update(text, refresh=True)
        elif (console := console_that_can_draw()) is not None:
            self._line = Live(text, console=console, transient=True, **DRAWN_BY_HAND)
            self._line.start(refresh=True)
        else:
            self._due = float("inf")
