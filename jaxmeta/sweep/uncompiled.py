"""Whether a sweep of an analysis ends sooner without compiling it, and in which way."""

import math
import time
import weakref
from collections import Counter
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxmeta.numerics.backend import first_compile_seconds
from jaxmeta.numerics.progress import PATIENCE
from jaxmeta.numerics.xla.interpreter.translation import Interpreted, UnsuitableError
from jaxmeta.sweep import direct, interpreted
from jaxmeta.sweep.compilation import Kernel
from jaxmeta.sweep.points import Points

FEW_POINTS = 32
"""Direct calls at this many points end before the analysis could be traced."""

MOST_DIRECT_POINTS = 256
"""A large model cannot be interpreted. Direct calls at more points take as long as compiling."""

LEAST_COMPILE_SECONDS = 5
"""A function whose analysis compiles sooner than this is always compiled."""

BATCH_FACTOR = 3
"""A batch takes about this many times as long to compile as one point does."""

MOST_REPEATS = 2
"""A function that is swept more often will be swept again, and so is worth a faster way."""

MOST_RESULT_BYTES = 2**28
"""Larger results are left to the compiled sweep, which asks first whether they fit."""

_repeats: Counter[Hashable] = Counter()
# For each kernel's function, the seconds of each time that it was interpreted.
_waits: weakref.WeakKeyDictionary[Any, list[float]] = weakref.WeakKeyDictionary()


def results(
    call: Callable[..., Any],
    points: Points,
    kernel_of: Callable[[], Kernel],
    progress: bool | None,
    repeated: Callable[..., Any] | None = None,
) -> Any:
    """The result with the grid's axes first, or None if the kernel must be compiled.

    Sweeps are counted as repeats by the user's own function, if that is given as `repeated`.
    """
    if jax.default_backend() != "cpu":
        return None
    fresh = repeated is None or _times_swept(repeated, points) <= MOST_REPEATS
    few = points.total <= FEW_POINTS
    if few and fresh:
        if not (budget := _compile_seconds(call, points, whole=False)):
            return None
        if (result := direct.results(call, points, budget, progress)) is not None:
            return result

    kernel = kernel_of()
    waits = _waits.setdefault(kernel.function, [])
    if math.inf in waits or points.total * kernel.bytes_each > MOST_RESULT_BYTES:
        return None
    budget = _compile_seconds(call, points, kernel.whole)
    repays = sum(waits) >= budget or sum(x > PATIENCE for x in waits) >= MOST_REPEATS
    began = time.thread_time()
    result = None
    if not repays and (program := _interpretable(kernel)):
        result = interpreted.results(program, kernel, points, budget, progress)
    elif not repays and fresh and not few and points.total <= MOST_DIRECT_POINTS:
        result = direct.results(call, points, budget, progress)
    waits.append(math.inf if result is None else time.thread_time() - began)
    return result


def _times_swept(function: Callable[..., Any], points: Points) -> int:
    if points.total > MOST_DIRECT_POINTS:
        return 1
    key = getattr(function, "__code__", type(function)), points.total, str(points.labels)
    _repeats[key] += 1
    return _repeats[key]


def _compile_seconds(call: Callable[..., Any], points: Points, whole: bool) -> float:
    """What compiling would take, or zero if that is too little to avoid."""
    try:
        seconds = first_compile_seconds(call, *(x[0] for x in points.arguments([0], whole)))
    except (TypeError, IndexError):
        # Compiling says what is wrong, or finds that whole numbers must stay whole.
        return 0
    return BATCH_FACTOR * seconds if seconds >= LEAST_COMPILE_SECONDS else 0


def _interpretable(kernel: Kernel) -> Interpreted | None:
    if kernel.program is None or kernel.large_matrices:
        return None
    try:
        return Interpreted(kernel.program, kernel.constants)
    except UnsuitableError:
        return None
