"""A sweep of an analysis without compiling it: by direct calls, or by its program on NumPy."""

import weakref
from collections import Counter
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

import jax

from jaxmeta.numerics.method import first_compile_seconds
from jaxmeta.numerics.tolerances import interpreting as limits
from jaxmeta.numerics.xla.interpreter.chunks import Waits, batch_budget, gathered, in_chunks
from jaxmeta.numerics.xla.interpreter.translation import Interpreted, interpreted
from jaxmeta.sweep import direct
from jaxmeta.sweep.compilation import Kernel
from jaxmeta.sweep.dataset import assemble
from jaxmeta.sweep.points import Points
from jaxmeta.sweep.progress import with_progress

if TYPE_CHECKING:
    import xarray

_repeats: Counter[Hashable] = Counter()
# These belong to each kernel's function, which lives for as long as its compiled code would.
_waits: weakref.WeakKeyDictionary[Any, Waits] = weakref.WeakKeyDictionary()


def dataset(
    call: Callable[..., Any],
    points: Points,
    kernel_of: Callable[[], Kernel],
    progress: bool | None,
    repeated: Callable[..., Any] | None = None,
) -> "xarray.Dataset | None":
    """The sweep's results, or None if compiling the kernel is the better way.

    Direct calls are given up for a user's function that is `repeated` often.
    """
    if (result := results(call, points, kernel_of, progress, repeated)) is None:
        return None
    data = assemble(result, points.dimensions, list(points.columns))
    return data.assign_coords(points.coordinates())


def results(
    call: Callable[..., Any],
    points: Points,
    kernel_of: Callable[[], Kernel],
    progress: bool | None,
    repeated: Callable[..., Any] | None = None,
) -> Any:
    """The same as `dataset`, but as the function's own result with the grid's axes first."""
    if jax.default_backend() != "cpu":
        return None
    short = points.total <= limits.MOST_DIRECT_POINTS
    short = short and (repeated is None or _times_swept(repeated, points) <= limits.MOST_REPEATS)
    few = points.total <= limits.FEW_POINTS
    if short and few:
        if not (budget := _compile_seconds(call, points, whole=False)):
            return None
        if (result := direct.results(call, points, budget, progress)) is not None:
            return result

    kernel = kernel_of()
    waits = _waits.setdefault(kernel.function, Waits())
    if waits.given_up or points.total * kernel.bytes_each > limits.MOST_RESULT_BYTES:
        return None
    budget = _compile_seconds(call, points, kernel.whole)

    def uncompiled() -> Any:
        if kernel.program is None or waits.repay(budget):
            return None
        if program := interpreted(kernel.program, kernel.constants):
            return _interpreted(program, kernel, points, budget, progress)
        return direct.results(call, points, budget, progress) if short and not few else None

    return waits.attempt(uncompiled)


def _interpreted(
    program: Interpreted, kernel: Kernel, points: Points, budget: float, progress: bool | None
) -> Any:
    chunks = in_chunks(program, lambda i: points.arguments(i, kernel.whole), points.total, budget)
    if (leaves := gathered(with_progress(chunks, 0, points.total, progress))) is None:
        return None
    return kernel.restored([x.reshape(*points.shape, *x.shape[1:]) for x in leaves])


def _times_swept(function: Callable[..., Any], points: Points) -> int:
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
    return batch_budget(seconds)
