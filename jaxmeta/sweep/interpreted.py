"""A sweep whose traced program runs on NumPy, for as long as that looks quicker than compiling."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmeta.numerics.xla.interpreter.block import OutOfTimeError, time_limit
from jaxmeta.numerics.xla.interpreter.translation import Interpreted
from jaxmeta.sweep.compilation import Kernel
from jaxmeta.sweep.direct import TRIAL_SHARE
from jaxmeta.sweep.points import Points
from jaxmeta.sweep.progress import with_progress

_FIRST_CHUNK = 256
"""Python's own time for a chunk exceeds NumPy's work on this many points."""

_CHUNK_GROWTH = 8
"""Chunks start small, so that little is lost on a sweep that must be compiled after all."""

_WIDEST_CHUNK = 16_384
"""A wider one gains nothing, since its arrays leave the cache."""

_MOST_ENTRIES = 2**23
"""In the largest array of a chunk. Some tens as large may be alive at once."""


def results(
    program: Interpreted, kernel: Kernel, points: Points, budget: float, progress: bool | None
) -> Any:
    """The kernel's result with the grid's axes first, or None if it would overrun the budget."""
    outputs = [np.empty((points.total, *leaf.shape), leaf.dtype) for leaf in kernel.leaves]
    chunks = _chunks(program, points, kernel.whole, budget)
    try:
        for start, leaves in with_progress(chunks, 0, points.total, progress):
            for output, values in zip(outputs, leaves, strict=True):
                output[start : start + len(values)] = values
    except OutOfTimeError:
        return None
    return kernel.restored([x.reshape(*points.shape, *x.shape[1:]) for x in outputs])


def _chunks(
    program: Interpreted, points: Points, whole: bool, budget: float
) -> Iterator[tuple[int, list[np.ndarray]]]:
    widest = min(max(_MOST_ENTRIES // program.largest, 1), _WIDEST_CHUNK)
    width = min(_FIRST_CHUNK, widest)
    start = 0
    spent = 0.0
    least_each = np.inf
    while start < points.total:
        stop = min(start + width, points.total)
        began = time.thread_time()
        with time_limit(budget):
            leaves = program(points.arguments(np.arange(start, stop), whole))
        seconds = time.thread_time() - began
        yield start, leaves

        spent += seconds
        least_each = min(least_each, seconds / (stop - start))
        # The first chunk includes compiling what is left to XLA, and narrow ones cost more a point.
        telling = start > 0 and (width == widest or spent > TRIAL_SHARE * budget)
        if telling and (points.total - stop) * least_each > budget:
            raise OutOfTimeError
        start = stop
        width = min(_CHUNK_GROWTH * width, widest)
