"""A function evaluated at many points, on this machine or a cluster, into memory or a store."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmeta.numerics import checks
from jaxmeta.sweep import compilation, workers
from jaxmeta.sweep.compilation import Kernel
from jaxmeta.sweep.dataset import assemble
from jaxmeta.sweep.points import Blocks, Points, by_position
from jaxmeta.sweep.progress import with_progress

if TYPE_CHECKING:
    import xarray

Span = tuple[int, int]
Finished = Iterator[tuple[int, list[np.ndarray]]]

_LARGEST_WRITE = 64 * 2**20


def sweep(
    function: Callable[..., Any],
    axes: Any,
    *,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """Evaluate `function` at every point of a grid, in compiled chunks on all local devices.

    Each axis goes to the argument of its name, or by position if no argument has an axis's name.
    A DataFrame, alone or as one axis, gives its rows as points and its columns as arguments.
    The function may return a result, an array, or dictionaries and tuples of them. The Dataset has
    the axes as its first dimensions, and one variable for each field; a bare array is "value".

    With `store`, chunks go to that Zarr folder as they finish, a rerun does only the missing ones,
    and the Dataset is read lazily. With `client`, the chunks run on that Dask cluster.

    >>> model = jm.models.PredatorPrey(jm.Landscape.complete(2))
    >>> def onset(d):
    ...     return jm.threshold(model.replace(d_N=d, d_P=d), "E", (0, 30))
    >>> print(jm.sweep(onset, {"d": [0.01, 1, 100]})["value"].values.round(3))
    [ 6.61  14.04  18.288]
    """
    chunk_size = None if chunk_size is None else checks.as_count("chunk_size", chunk_size)
    from jaxmeta.analysis.shared.datasets import savable

    return savable(evaluate(function, Points.of(axes), store, client, chunk_size, progress))


def evaluate(
    function: Callable[..., Any],
    points: Points,
    store: str | os.PathLike[str] | None,
    client: Any,
    chunk_size: int | None,
    progress: bool | None,
    build: Callable[..., Kernel] = compilation.build,
) -> "xarray.Dataset":
    """`sweep` for checked arguments."""
    call = by_position(function, list(points.columns))
    pool = workers.Local() if client is None else workers.Cluster(client, call)
    kernel_for = functools.partial(build, call, points, pool.width())

    def run(kernel: Kernel, spans: dict[int, Span]) -> Finished:
        tasks = ((i, points.arguments(*span, kernel.whole)) for i, span in spans.items())
        done = points.total - sum(stop - start for start, stop in spans.values())
        with contextlib.closing(pool.map(kernel, tasks)) as results:
            yield from with_progress(results, done, points.total, progress)

    if store is None:
        return _in_memory(kernel_for(chunk_size), points, run)
    return _in_store(Path(store), kernel_for, chunk_size, points, run)


def _in_memory(kernel: Kernel, points: Points, run: Callable[..., Finished]) -> "xarray.Dataset":
    total = points.total
    require_memory(total, kernel.bytes_each)
    # A result that cannot be labelled should fail now, and not after all the work.
    if total > kernel.size:
        _rehearse(kernel, points)
    outputs = [np.empty((total, *leaf.shape), leaf.dtype) for leaf in kernel.leaves]
    spans = {
        start: (start, min(start + kernel.size, total)) for start in range(0, total, kernel.size)
    }
    for start, chunk in run(kernel, spans):
        for output, values in zip(outputs, chunk, strict=True):
            output[start : start + len(values)] = values
    return _shaped(kernel, points, outputs, points.shape).assign_coords(points.coordinates())


def _in_store(
    path: Path,
    kernel_for: Callable[[int | None], Kernel],
    chunk_size: int | None,
    points: Points,
    run: Callable[..., Finished],
) -> "xarray.Dataset":
    from jaxmeta.sweep.store import Plan, Store

    with Store(path) as store:
        if (plan := store.plan()) is not None:
            # The same chunks give the same numbers to the last bit.
            store.require_same(plan, Plan.of(points, None, plan.chunk_size, plan.box))
            kernel = kernel_for(plan.chunk_size)
            store.require_same(plan, Plan.of(points, kernel, plan.chunk_size, plan.box))
        else:
            kernel = kernel_for(chunk_size)
            # In a long sweep several chunks share a file, since each file has a fixed cost.
            most = min(
                8,
                points.total // (64 * kernel.size),
                _LARGEST_WRITE // (kernel.size * kernel.bytes_each),
            )
            box = Blocks.of(points.shape, kernel.size * (1 if chunk_size else max(most, 1))).box
            if math.prod(box) < kernel.size and box != points.shape:
                kernel = kernel_for(math.prod(box))
            plan = Plan.of(points, kernel, kernel.size, box)
        _rehearse(kernel, points)
        blocks, done = Blocks(points.shape, plan.box), store.finished()
        spans = {i: blocks.span(i) for i in range(math.prod(blocks.counts)) if i not in done}
        for number, chunk in run(kernel, spans):
            region = blocks.region(number)
            data = _shaped(kernel, points, chunk, [x.stop - x.start for x in region])
            store.write(plan, points, number, region, data)
        return store.complete()


def _shaped(
    kernel: Kernel, points: Points, leaves: list[np.ndarray], shape: Iterable[int]
) -> "xarray.Dataset":
    result = kernel.restored([x.reshape(*shape, *x.shape[1:]) for x in leaves])
    return assemble(result, points.dimensions, list(points.columns))


def _rehearse(kernel: Kernel, points: Points) -> None:
    blanks = [np.zeros((1, *leaf.shape), leaf.dtype) for leaf in kernel.leaves]
    _shaped(kernel, points, blanks, [1] * len(points.shape))


def require_memory(points: int, bytes_each: int) -> None:
    """Raise unless the results fit."""
    # The system promises more memory than it has, and would end the sweep when nearly done.
    if not hasattr(os, "sysconf"):
        return
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if 0 < memory < points * bytes_each:
        raise MemoryError(
            f"The results of {points:,} points need {points * bytes_each / 1e9:,.1f} GB, but this "
            f"machine has {memory / 1e9:,.1f} GB. Use a store, or keep fewer variables."
        )
