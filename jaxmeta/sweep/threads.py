"""Work done beside the main thread, which then only waits, and so can answer Ctrl-C at once.

Nothing can interrupt XLA. The standard library's pool would wait for it before Python could exit.
"""

import queue
import threading
from collections.abc import Callable, Iterable
from concurrent import futures
from typing import Any, Self, TypeVar

import jax

T = TypeVar("T")

# On Windows a wait with no time limit does not notice Ctrl-C.
_LONGEST_WAIT = 0.2


class Threads:
    """They compute in the caller's precision. What is unfinished at an error is abandoned."""

    def __init__(self, count: int) -> None:
        self.abandoned = threading.Event()
        self._jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
        double = bool(jax.config.jax_enable_x64)
        self._threads = [
            threading.Thread(None, self._serve, "jaxmeta-sweep", (double,), daemon=True)
            for _ in range(count)
        ]

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self.abandoned.set()
        for _thread in self._threads:
            self._jobs.put(None)
        # A thread that is still releasing JAX's objects when Python exits can crash the process.
        if error is None:
            for thread in self._threads:
                thread.join()

    def submit(self, job: Callable[[], T]) -> futures.Future[T]:
        future: futures.Future[T] = futures.Future()
        self._jobs.put((job, future))
        return future

    def result(self, job: Callable[[], T]) -> T:
        """Do one job, and wait for it."""
        future = self.submit(job)
        wait([future], futures.FIRST_COMPLETED)
        return future.result()

    def _serve(self, double: bool) -> None:
        with jax.enable_x64(double):
            for job, future in iter(self._jobs.get, None):
                if self.abandoned.is_set():
                    return
                try:
                    future.set_result(job())
                except BaseException as error:
                    future.set_exception(error)


def wait(
    pending: Iterable[futures.Future[T]], return_when: str
) -> tuple[set[futures.Future[T]], set[futures.Future[T]]]:
    """`concurrent.futures.wait`, until at least one is done."""
    while True:
        done, pending = futures.wait(pending, _LONGEST_WAIT, return_when)
        if done:
            return done, pending
