"""A function evaluated on every combination of named axes."""

import inspect
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from jaxmeta.numerics import checks
from jaxmeta.sweep import compilation
from jaxmeta.sweep.dataset import assemble
from jaxmeta.sweep.progress import with_progress

if TYPE_CHECKING:
    import xarray

MAX_POINTS = 100_000_000


def sweep(
    function: Callable[..., Any],
    axes: Mapping[str, Any],
    *,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """Evaluate `function` at every point of a grid, in compiled chunks of bounded memory.

    Each axis goes to the argument of its name, or by position if no argument has an axis's name.
    The function may return a result, an array, or dictionaries and tuples of them. The Dataset has
    the axes as its first dimensions, and one variable for each field; a bare array is "value".

    >>> model = jm.models.PredatorPrey(jm.Landscape.complete(2))
    >>> def onset(d):
    ...     return jm.threshold(model.replace(d_N=d, d_P=d), "E", (0, 30))
    >>> print(jm.sweep(onset, {"d": [0.01, 1, 100]})["value"].values.round(3))
    [ 6.61  14.04  18.288]
    """
    grid = _check_axes(axes)
    chunk_size = None if chunk_size is None else checks.as_count("chunk_size", chunk_size)
    shape = tuple(len(values) for values in grid.values())
    total = count_points(shape)
    call, others = by_position(function, list(grid)), []

    def arrays_only(*point: Any) -> Any:
        arrays, rest = eqx.partition(call(*point), eqx.is_array_like)
        others.append(rest)
        return arrays

    columns = [np.asarray(values, jax.numpy.result_type(float)) for values in grid.values()]
    try:
        kernel = compilation.build(arrays_only, [x[0] for x in columns], total, chunk_size)
    except (TypeError, IndexError):
        # Whole numbers are floats, so that grad works, unless they serve as seeds or indices.
        if all(values.dtype.kind == "f" for values in grid.values()):
            raise
        columns = [
            x if x.dtype.kind != "f" else y for x, y in zip(grid.values(), columns, strict=True)
        ]
        kernel = compilation.build(arrays_only, [x[0] for x in columns], total, chunk_size)
    leaves, structure = jax.tree.flatten(kernel.result)
    if not leaves:
        raise TypeError(
            f"The swept function must return arrays or a result, but returned {others[0]!r}."
        )
    _require_memory(total, sum(leaf.size * leaf.dtype.itemsize for leaf in leaves))
    outputs = [np.empty((total, *leaf.shape), leaf.dtype) for leaf in leaves]

    def dataset(grid: dict[str, np.ndarray]) -> "xarray.Dataset":
        shape = [len(values) for values in grid.values()]
        arrays = [x[: math.prod(shape)].reshape(*shape, *x.shape[1:]) for x in outputs]
        return assemble(eqx.combine(structure.unflatten(arrays), others[0]), grid)

    for start in with_progress(range(0, total, kernel.size), total, progress):
        # The last chunk is filled up with its last point, so that all chunks have one shape.
        index = np.unravel_index(np.minimum(start + np.arange(kernel.size), total - 1), shape)
        chunk = kernel.evaluate([column[i] for column, i in zip(columns, index, strict=True)])
        for output, values in zip(outputs, chunk, strict=True):
            output[start : start + kernel.size] = np.asarray(values)[: total - start]
        if start == 0 and total > kernel.size:
            # A result that cannot be labelled should fail now, and not after all the work.
            dataset({name: values[:1] for name, values in grid.items()})
    return dataset(grid)


def count_points(shape: Sequence[int]) -> int:
    """The number of points on a grid whose axes have these lengths, if it is within the limit."""
    if (total := math.prod(shape)) > MAX_POINTS:
        factors = f" ({' x '.join(f'{n:,}' for n in shape)})" * (len(shape) > 1)
        raise ValueError(
            f"The grid has {total:,} points{factors}, but the limit is {MAX_POINTS:,}. "
            "Use fewer values, or run it in parts."
        )
    return total


def _require_memory(points: int, bytes_each: int) -> None:
    # The system promises more memory than it has, and would end the sweep when nearly done.
    if not hasattr(os, "sysconf"):
        return
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if 0 < memory < points * bytes_each:
        raise MemoryError(
            f"The results of {points:,} points need {points * bytes_each / 1e9:,.1f} GB, but this "
            f"machine has {memory / 1e9:,.1f} GB. Keep fewer variables, or use fewer points."
        )


def _check_axes(axes: Mapping[str, Any]) -> dict[str, np.ndarray]:
    if not (isinstance(axes, Mapping) and axes and all(isinstance(name, str) for name in axes)):
        raise TypeError(
            f'axes must map names to values, as {{"d": [0.1, 1]}} does, but got {axes!r}.'
        )
    # A range is refused before it is spelt out.
    count_points([len(values) for values in axes.values() if isinstance(values, range)])
    grid = {name: np.asarray(values) for name, values in axes.items()}
    for name, values in grid.items():
        if values.dtype.kind not in "biuf":
            raise TypeError(f"The axis {name!r} must hold real numbers, but got {axes[name]!r}.")
        if values.ndim == 0 or len(values) == 0:
            raise ValueError(
                f"The axis {name!r} must list at least one value, but got shape {values.shape}."
            )
    return grid


def by_position(function: Callable[..., Any], names: list[str]) -> Callable[..., Any]:
    """`function`, taking the axes in their own order."""
    try:
        signature = inspect.signature(function)
    except ValueError:
        return function
    arguments = signature.parameters.values()
    keywords = [p.name for p in arguments if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    if not any(p.kind is p.VAR_KEYWORD for p in arguments):
        if not set(names) & set(keywords):
            try:
                signature.bind(*names)
            except TypeError as error:
                raise TypeError(
                    f"The axes {names} do not fit the arguments {signature}: {error}."
                ) from None
            return function
        for name in names:
            checks.require_known("argument of the swept function", name, keywords)

    def by_name(*point: Any) -> Any:
        # A function from `jax.grad` shows its original's signature, but needs positions.
        bound = signature.bind(**dict(zip(names, point, strict=True)))
        return function(*bound.args, **bound.kwargs)

    return by_name
