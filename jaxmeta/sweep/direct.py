"""A short sweep of an analysis, by direct calls, which end sooner than compiling it would."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxmeta.numerics.method import RaggedError, with_fixed_shapes, without_compiling
from jaxmeta.numerics.tolerances.interpreting import MOST_RESULT_BYTES, TRIAL_SHARE
from jaxmeta.sweep.points import Points
from jaxmeta.sweep.progress import with_progress


def results(call: Callable[..., Any], points: Points, budget: float, progress: bool | None) -> Any:
    """The function's result with the grid's axes first, or None if another way must serve."""
    columns = points.arguments(np.arange(points.total), False)
    found = []

    def each() -> Iterator[tuple[int, list[np.ndarray]]]:
        seconds = []
        for i, point in enumerate(zip(*columns, strict=True)):
            began = time.process_time()
            found.append(call(*jax.device_put(point)))
            seconds.append(time.process_time() - began)
            yield i, [columns[0][:1]]
            if _bytes_of(found[0]) * points.total > MOST_RESULT_BYTES:
                return
            # A few calls include compiling the model or a fallback, so the median is what counts.
            usual = float(np.median(seconds))
            telling = i > 1 and i * usual > TRIAL_SHARE * budget
            if telling and (points.total - i - 1) * usual > budget:
                return

    try:
        with with_fixed_shapes(), without_compiling():
            for _ in with_progress(each(), 0, points.total, progress):
                pass
    except (ValueError, TypeError, RaggedError):
        # Traced, a bad value gives its point a status, and a seed is tried as a whole number.
        return None
    if len(found) < points.total or not jax.tree.leaves(eqx.filter(found[0], eqx.is_array_like)):
        return None
    arrays, rest = zip(*(eqx.partition(x, eqx.is_array_like) for x in found), strict=True)
    if len({tuple(map(np.shape, jax.tree.leaves(x))) for x in arrays}) > 1:
        return None

    def stacked(*leaves: Any) -> np.ndarray:
        return np.stack(leaves).reshape(*points.shape, *np.shape(leaves[0]))

    return eqx.combine(jax.tree.map(stacked, *arrays), rest[0])


def _bytes_of(result: Any) -> int:
    return sum(getattr(x, "nbytes", 0) for x in jax.tree.leaves(result))
