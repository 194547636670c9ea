"""Many points in chunks, for as long as that looks quicker than compiling."""

import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from jaxmeta.numerics.progress import PATIENCE
from jaxmeta.numerics.tolerances import interpreting as limits
from jaxmeta.numerics.xla.interpreter.block import OutOfTimeError, time_limit
from jaxmeta.numerics.xla.interpreter.translation import Interpreted

T = TypeVar("T")


def batch_budget(compile_seconds: float) -> float:
    """What a batch takes to compile, if one point takes this; zero if too little to avoid."""
    worthwhile = compile_seconds >= limits.LEAST_COMPILE_SECONDS
    return limits.BATCH_FACTOR * compile_seconds if worthwhile else 0


class Waits:
    """The seconds that one program has taken each time that it was not compiled."""

    def __init__(self) -> None:
        self.seconds: list[float] = []
        self.given_up = False

    def attempt(self, work: Callable[[], T | None]) -> T | None:
        """The result of one more run, which is None if it was given up."""
        began = time.process_time()
        result = work()
        self.seconds.append(time.process_time() - began)
        self.given_up |= result is None
        return result

    def repay(self, budget: float) -> bool:
        """Whether it is time to compile, which takes the `budget`."""
        long = sum(x > PATIENCE for x in self.seconds)
        return self.given_up or sum(self.seconds) >= budget or long >= limits.MOST_REPEATS


def in_chunks(
    program: Interpreted,
    columns_at: Callable[[np.ndarray], list[np.ndarray]],
    total: int,
    budget: float,
) -> Iterator[tuple[int, list[np.ndarray]]]:
    """Each chunk's first point and results. `OutOfTimeError` says that the rest would overrun."""
    widest = min(max(limits.MOST_ENTRIES // program.largest, 1), limits.WIDEST_CHUNK)
    width = min(limits.FIRST_CHUNK, widest)
    start = 0
    spent = 0.0
    least_each = np.inf
    while start < total:
        stop = min(start + width, total)
        began = time.process_time()
        with time_limit(budget):
            results = program(columns_at(np.arange(start, stop)))
        seconds = time.process_time() - began
        yield start, results

        spent += seconds
        least_each = min(least_each, seconds / (stop - start))
        # The first chunk includes compiling what is left to XLA, and narrow ones cost more a point.
        telling = start > 0 and (width == widest or spent > limits.TRIAL_SHARE * budget)
        if telling and (total - stop) * least_each > budget:
            raise OutOfTimeError
        start = stop
        width = min(limits.CHUNK_GROWTH * width, widest)


def gathered(chunks: Iterator[tuple[int, list[np.ndarray]]]) -> list[np.ndarray] | None:
    """The results of all points, or None if time ran out."""
    try:
        results = [arrays for _, arrays in chunks]
    except OutOfTimeError:
        return None
    return [np.concatenate(parts) for parts in zip(*results, strict=True)]
