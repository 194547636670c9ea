"""A short sweep of an analysis, by direct calls, which end sooner than compiling it would."""

import time
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxmeta.numerics.backend import first_compile_seconds
from jaxmeta.sweep.points import Points
from jaxmeta.sweep.progress import with_progress

MOST_POINTS = 256
"""At some 40 ms a point, more would take as long as compiling."""

LEAST_COMPILE_SECONDS = 5
"""A function whose analysis compiles sooner than this is always compiled."""

BATCH_FACTOR = 3
"""A batch takes about this many times as long to compile as one point does."""

TRIAL_SHARE = 0.1
"""Of the time to compile. After this much, a sweep that is on course to take longer is compiled."""

MOST_REPEATS = 2
"""A function that is swept more often will be swept again, and compiled it is far faster."""

_repeats: Counter[Hashable] = Counter()


def compile_seconds(
    function: Callable[..., Any],
    call: Callable[..., Any],
    points: Points,
    counts_repeats: bool = True,
) -> float:
    """What direct calls would save, or zero. `call` is `function`, with arguments by position."""
    if points.total > MOST_POINTS or jax.default_backend() != "cpu":
        return 0
    key = getattr(function, "__code__", type(function)), points.total, str(points.labels)
    _repeats[key] += counts_repeats
    if _repeats[key] > MOST_REPEATS:
        return 0
    try:
        seconds = first_compile_seconds(call, *(x[0] for x in points.arguments([0], False)))
    except (TypeError, IndexError):
        # Compiling says what is wrong, or finds that whole numbers must stay whole.
        return 0
    return BATCH_FACTOR * seconds if seconds >= LEAST_COMPILE_SECONDS else 0


def results(call: Callable[..., Any], points: Points, budget: float, progress: bool | None) -> Any:
    """The function's result with the grid's axes first, or None if it must be compiled."""
    columns = points.arguments(np.arange(points.total), False)
    found = []

    def each() -> Iterator[tuple[int, list[np.ndarray]]]:
        seconds = []
        for i, point in enumerate(zip(*columns, strict=True)):
            began = time.process_time()
            found.append(call(*jax.device_put(point)))
            seconds.append(time.process_time() - began)
            yield i, [columns[0][:1]]
            # A few calls include compiling the model or a fallback, so the median is what counts.
            usual = float(np.median(seconds))
            if (
                i * usual > TRIAL_SHARE * budget
                and (points.total - i - 1) * usual > budget
                and i > 1
            ):
                return

    try:
        for _ in with_progress(each(), 0, points.total, progress):
            pass
    except ValueError:
        # A bad value raises in a direct call. Compiled, it gives that point a status.
        return None
    if len(found) < points.total or not jax.tree.leaves(eqx.filter(found[0], eqx.is_array_like)):
        return None
    arrays, rest = zip(*(eqx.partition(x, eqx.is_array_like) for x in found), strict=True)

    def stacked(*leaves: Any) -> np.ndarray:
        return np.stack(leaves).reshape(*points.shape, *np.shape(leaves[0]))

    return eqx.combine(jax.tree.map(stacked, *arrays), rest[0])
