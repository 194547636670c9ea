"""A function evaluated at many points, on this machine or a cluster, into memory or a store."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Callable, Generator, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmeta.numerics import checks, memory
from jaxmeta.sweep import compilation, landscapes, workers
from jaxmeta.sweep.compilation import Evaluator
from jaxmeta.sweep.dataset import assemble
from jaxmeta.sweep.points import Blocks, Points, by_position
from jaxmeta.sweep.progress import with_progress

if TYPE_CHECKING:
    import xarray

Span = tuple[int, int]
Finished = Generator[workers.Task]
Pool = workers.Local | workers.Cluster

# These bound what an interruption loses: a file's bytes and chunks, and its share of the sweep.
_LARGEST_WRITE = 64 * 2**20
_MOST_CHUNKS_IN_A_FILE = 8
_FEWEST_SHARED_FILES = 64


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
    An axis may list landscapes, or name them in a dictionary, whatever their sizes.
    The function may return a result, an array, or dictionaries and tuples of them. The Dataset has
    the axes as its first dimensions, and one variable for each field; a bare array is "value".

    With `store`, chunks go to that Zarr folder as they finish, a rerun does only those that
    are missing or damaged, and the Dataset is read lazily. With `client`, the chunks run on that
    Dask cluster.

    >>> model = jm.models.PredatorPrey(jm.Landscape.complete(2))
    >>> def onset(d):
    ...     return jm.threshold(model.replace(d_N=d, d_P=d), "E", (0, 30))
    >>> print(jm.sweep(onset, {"d": [0.01, 1, 100]})["value"].values.round(3))
    [ 6.61  14.04  18.288]
    """
    chunk_size = None if chunk_size is None else checks.as_count("chunk_size", chunk_size)
    from jaxmeta.analysis.shared.datasets import savable

    def swept(call: Callable[..., Any], points: Points, store: Path | None) -> "xarray.Dataset":
        return evaluate(call, points, store, client, chunk_size, progress)

    path = None if store is None else Path(store)
    if landscapes.axes_among(axes):
        return savable(landscapes.over_landscapes(function, axes, path, swept))
    points = Points.of(axes)
    return savable(swept(by_position(function, list(points.columns)), points, path))


def evaluate(
    function: Callable[..., Any],
    points: Points,
    store: str | os.PathLike[str] | None,
    client: Any,
    chunk_size: int | None,
    progress: bool | None,
    build: Callable[..., Evaluator] = compilation.build,
) -> "xarray.Dataset":
    """`sweep` for checked arguments."""
    call = by_position(function, list(points.columns))
    with contextlib.nullcontext() if client else compilation.suitable_device(call, points):
        pool = workers.Local() if client is None else workers.Cluster(client, call)
        evaluator_for = functools.partial(build, call, points, pool.width())
        if store is None:
            return _in_memory(evaluator_for(chunk_size), points, pool, progress)
        return _in_store(Path(store), evaluator_for, chunk_size, points, pool, progress)


def _run(
    evaluator: Evaluator, points: Points, spans: dict[int, Span], pool: Pool, progress: bool | None
) -> Finished:
    """The leaves of each run of points, with its key, as they finish."""
    tasks = (
        (key, points.arguments(np.arange(*span), evaluator.whole)) for key, span in spans.items()
    )
    done = points.total - _length(spans)
    with contextlib.closing(pool.map(evaluator, tasks)) as results:
        yield from with_progress(results, done, points.total, progress)


def _length(spans: dict[int, Span]) -> int:
    return sum(stop - start for start, stop in spans.values())


def _in_memory(
    evaluator: Evaluator, points: Points, pool: Pool, progress: bool | None
) -> "xarray.Dataset":
    total = points.total
    require_memory(total, evaluator.bytes_each, "Use a store, or keep fewer variables.")
    # A result that cannot be labelled should fail now, and not after all the work.
    if total > evaluator.size:
        _rehearse(evaluator, points)
    outputs = [np.empty((total, *leaf.shape), leaf.dtype) for leaf in evaluator.leaves]
    spans = {
        start: (start, min(start + evaluator.size, total))
        for start in range(0, total, evaluator.size)
    }
    with contextlib.closing(_run(evaluator, points, spans, pool, progress)) as finished:
        for start, chunk in finished:
            for output, values in zip(outputs, chunk, strict=True):
                output[start : start + len(values)] = values
    return _shaped(evaluator, points, outputs, points.shape).assign_coords(points.coordinates())


def _in_store(
    path: Path,
    evaluator_for: Callable[[int | None], Evaluator],
    chunk_size: int | None,
    points: Points,
    pool: Pool,
    progress: bool | None,
) -> "xarray.Dataset":
    from jaxmeta.sweep.store import Plan, Store, resuming

    with Store(path) as store:
        if (earlier := store.plan()) is None:
            evaluator, box = _divided(evaluator_for, chunk_size, points)
        else:
            resuming.require_same_axes(store, points)
            # The same chunks give the same numbers to the last bit.
            evaluator = evaluator_for(earlier.chunk_size)
            box = earlier.box
        _rehearse(evaluator, points)
        plan = Plan(resuming.fingerprint(points, evaluator), evaluator.size, box)
        recompute = functools.partial(_at, evaluator, points, pool)
        kept = earlier and resuming.usable_blocks(store, plan.fingerprint, evaluator, recompute)
        blocks = Blocks(points.shape, box)
        spans = {i: blocks.span(i) for i in range(blocks.total) if i not in (kept or ())}
        if earlier and spans:
            damaged = {i: spans[i] for i in store.finished() & spans.keys()}
            _announce(path, points.total, _length(spans), _length(damaged))
        with contextlib.closing(_run(evaluator, points, spans, pool, progress)) as finished:
            for number, chunk in finished:
                region = blocks.region(number)
                data = _shaped(evaluator, points, chunk, [x.stop - x.start for x in region])
                store.write(plan, points, number, region, data)
        return store.complete()


def _divided(
    evaluator_for: Callable[[int | None], Evaluator], chunk_size: int | None, points: Points
) -> tuple[Evaluator, tuple[int, ...]]:
    """The evaluator for a new store, and the shape of the points that share a file."""
    evaluator = evaluator_for(chunk_size)
    # In a long sweep several chunks share a file, since each file has a fixed cost.
    most = min(
        _MOST_CHUNKS_IN_A_FILE,
        points.total // (_FEWEST_SHARED_FILES * evaluator.size),
        _LARGEST_WRITE // (evaluator.size * evaluator.bytes_each),
    )
    box = Blocks.of(points.shape, evaluator.size * (1 if chunk_size else max(most, 1))).box
    if math.prod(box) < evaluator.size and box != points.shape:
        evaluator = evaluator_for(math.prod(box))
    return evaluator, box


def _at(evaluator: Evaluator, points: Points, pool: Pool, numbers: np.ndarray) -> "xarray.Dataset":
    """The results at any points, along the first axis."""
    starts = range(0, len(numbers), evaluator.size)
    tasks = (
        (i, points.arguments(numbers[i : i + evaluator.size], evaluator.whole)) for i in starts
    )
    chunks = dict(pool.map(evaluator, tasks))
    leaves = [np.concatenate(parts) for parts in zip(*(chunks[i] for i in starts), strict=True)]
    return _shaped(evaluator, points, leaves, [len(numbers)] + [1] * (len(points.shape) - 1))


def _announce(path: Path, total: int, missing: int, damaged: int) -> None:
    again = f" {damaged:,} that were damaged are computed again." if damaged else ""
    print(
        f"Resuming {path}: {total - missing:,} of {total:,} points are done.{again}",
        file=sys.stderr,
    )


def _shaped(
    evaluator: Evaluator, points: Points, leaves: list[np.ndarray], shape: Iterable[int]
) -> "xarray.Dataset":
    result = evaluator.restored([x.reshape(*shape, *x.shape[1:]) for x in leaves])
    return assemble(result, points.dimensions, list(points.columns))


def _rehearse(evaluator: Evaluator, points: Points) -> None:
    blanks = [np.zeros((1, *leaf.shape), leaf.dtype) for leaf in evaluator.leaves]
    _shaped(evaluator, points, blanks, [1] * len(points.shape))


def require_memory(points: int, bytes_each: int, remedy: str) -> None:
    """Raise unless the results fit."""
    memory.require(f"results of {points:,} point{'s' * (points > 1)}", points * bytes_each, remedy)
