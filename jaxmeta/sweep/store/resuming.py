"""Whether a store holds the study that is being asked for.

Digests of the program and of its values settle that, with two exceptions. Python behind a callback
cannot be hashed. And other versions of jaxmeta or JAX, or another device, turn the same study into
another program. In those cases some stored points are computed again, and must agree.
"""

import json
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import xarray
from jaxtyping import Bool, Int

from jaxmeta.analysis.shared.labels import Kind, Status
from jaxmeta.numerics.storage import versions
from jaxmeta.sweep.compilation import Evaluator, digest, environment
from jaxmeta.sweep.points import Blocks, Points
from jaxmeta.sweep.store.folder import Store

Recompute = Callable[[Int[np.ndarray, " point"]], xarray.Dataset]
"""The results at the points with these flat indices, along the first dimension."""

# This many points are computed again, or a whole chunk, which takes no longer than one point.
_SAMPLE_SIZE = 32
# The first, middle and last points of a block, if it is doubtful.
_SPOT_CHECKS = 3
# Powers of the machine epsilon. One version repeats itself but for rounding, which an iteration may
# magnify. Two versions agree only as far as their methods are accurate: to 6e-6 in float64.
_ROUNDING = 3 / 4
_ACCURACY = 1 / 3
# Beside the largest value of a variable, what is smaller by this power stands for zero.
_NEGLIGIBLE = 1 / 4

_DIFFERENCES = {
    "axes": "its axes differ",
    "computation": "its function, a number written in it, or the precision differs",
    "values": "the model, or another value that the function reads, differs",
}


class DifferentStudyError(ValueError):
    """A store that holds the results of something else."""


def fingerprint(points: Points, evaluator: Evaluator) -> dict[str, str]:
    """The digests that identify a study."""
    return {"axes": _digest_of_axes(points), **evaluator.digests(), "environment": environment()}


def require_same_axes(store: Store, points: Points) -> None:
    """The part of the check that needs no tracing."""
    assert store.layout is not None
    if store.layout.plan.fingerprint["axes"] != _digest_of_axes(points):
        raise _different(store, _DIFFERENCES["axes"])
    stored = store.opened().coords
    for name, (_, values) in points.coordinates().items():
        if name not in stored or not np.array_equal(stored[name], values, values.dtype.kind == "f"):
            raise store.damaged(f"its coordinate {name!r} has lost its values")


def usable_blocks(
    store: Store, wanted: dict[str, str], evaluator: Evaluator, recompute: Recompute
) -> set[int]:
    """The blocks that need not be computed again. Raises if the store holds another study."""
    assert store.layout is not None
    stored = store.layout.plan.fingerprint
    upgraded = stored.get("environment") != wanted["environment"]
    differing = [part for part in ("computation", "values") if stored[part] != wanted[part]]
    if differing and not upgraded:
        raise _different(store, _DIFFERENCES[differing[0]])
    unchecked = any(block.doubtful for block in store.blocks.values())
    if not (upgraded or unchecked or evaluator.calls_back()):
        return set(store.blocks)

    lost = set()
    exponent = _ACCURACY if upgraded else _ROUNDING
    for number, name, index in _disagreements(store, evaluator.size, recompute, exponent):
        lost.add(number)
        # Damage explains a doubtful file, but only if some other block shows the same study.
        folder = store.layout.folder_of(name)
        if folder not in store.blocks[number].doubtful or lost == store.blocks.keys():
            raise _different(store, f"computed again, {_place(store, name, index)} is not the same")
    return store.blocks.keys() - lost


class _Sample(NamedTuple):
    """Some points of one block, counted from the block's start."""

    number: int
    offsets: Int[np.ndarray, " point"]


def _samples(store: Store, blocks: Blocks, chunk_size: int) -> list[_Sample]:
    """Points spread evenly over what is finished, and a few of each doubtful block."""
    finished = sorted(store.blocks)
    chosen = [finished[i] for i in _spread(len(finished), _SAMPLE_SIZE)]
    counts = {number: _SPOT_CHECKS for number, block in store.blocks.items() if block.doubtful}
    for number in chosen:
        counts[number] = max(counts.get(number, 0), max(chunk_size, _SAMPLE_SIZE) // len(chosen))
    lengths = {number: len(range(*blocks.span(number))) for number in counts}
    return [_Sample(number, _spread(lengths[number], counts[number])) for number in sorted(counts)]


def _spread(length: int, count: int) -> Int[np.ndarray, " point"]:
    """At most `count` indices, evenly from the last to the first."""
    return np.unique(np.linspace(length - 1, 0, min(count, length)).round().astype(int))


def _disagreements(
    store: Store, chunk_size: int, recompute: Recompute, exponent: float
) -> Iterator[tuple[int, str, int]]:
    """The block, variable and flat index of each sampled point that now comes out otherwise."""
    assert store.layout is not None
    blocks = Blocks(store.layout.grid, store.layout.plan.box)
    samples = _samples(store, blocks, chunk_size)
    stored = store.opened()
    if not samples:
        _require_same_variables(store, stored, recompute(np.zeros(1, int)))
        return
    indices = np.concatenate([blocks.span(number)[0] + offsets for number, offsets in samples])
    numbers = np.concatenate([np.full(len(offsets), number) for number, offsets in samples])
    fresh = recompute(indices)
    _require_same_variables(store, stored, fresh)
    for name, variable in stored.data_vars.items():
        if not variable.size:
            continue
        width = variable.size // np.prod(blocks.grid)
        rows = [variable[blocks.region(n)].values.reshape(-1, width)[at] for n, at in samples]
        agrees = _agree(np.concatenate(rows), fresh[name].values.reshape(-1, width), exponent)
        for i in np.flatnonzero(~agrees.all(axis=1)):
            yield int(numbers[i]), str(name), int(indices[i])


def _agree(old: np.ndarray, new: np.ndarray, exponent: float) -> Bool[np.ndarray, "point entry"]:
    if new.dtype.kind == "O":
        # The sentence of a status may have been reworded since.
        known = np.isin(old, ["", *Status.vocabulary.values(), *Kind.vocabulary.values()])
        return (old == new) | ~known
    if new.dtype.kind == "c":
        # Rounding decides the order of eigenvalues that are conjugate or tied.
        old = _sorted_parts(old)
        new = _sorted_parts(new)
    if new.dtype.kind != "f":
        return old == new
    epsilon = float(np.finfo(new.dtype).eps)
    largest = np.abs(new[np.isfinite(new)]).max(initial=0)
    tolerance = epsilon**exponent
    return np.isclose(old, new, tolerance, tolerance * epsilon**_NEGLIGIBLE * largest, True)


def _sorted_parts(values: np.ndarray) -> np.ndarray:
    return np.hstack([np.sort(np.real(values)), np.sort(np.imag(values))])


def _require_same_variables(store: Store, stored: xarray.Dataset, fresh: xarray.Dataset) -> None:
    assert store.layout is not None
    if odd := sorted(map(str, stored.data_vars.keys() ^ fresh.data_vars.keys())):
        raise _different(store, f"only one of the two gives {odd[0]!r}")
    axes = len(store.layout.grid)
    for name, new in fresh.data_vars.items():
        old = stored[name]
        if old.dims != new.dims or old.shape[axes:] != new.shape[axes:]:
            raise _different(store, f"the shape of {name!r} differs")
        if old.dtype != new.dtype:
            raise _different(store, f"the precision or type of {name!r} differs")
    # Labels that are measurements, such as times, are among the variables too.
    for name in stored.coords.keys() & fresh.coords.keys():
        if fresh[name].dtype.kind in "OU" and not np.array_equal(stored[name], fresh[name]):
            raise _different(store, f"the labels along {name!r} differ")


def _place(store: Store, name: str, index: int) -> str:
    assert store.layout is not None
    point = tuple(int(i) for i in np.unravel_index(index, store.layout.grid))
    return f"{name!r} at the point {point[0] if len(point) == 1 else point}"


def _digest_of_axes(points: Points) -> str:
    parts = [y for name, (axes, x) in points.coordinates().items() for y in (f"{name}{axes}", x)]
    return digest(str(points.dimensions), *parts)


def _different(store: Store, reason: str) -> DifferentStudyError:
    assert store.layout is not None
    now = versions()
    then = json.loads(store.layout.attributes["versions"])
    changed = ", ".join(f"{name} {x}" for name, x in then.items() if now.get(name) != x)
    made = f" It was made with {changed}." if changed and reason != _DIFFERENCES["axes"] else ""
    return DifferentStudyError(
        f"{store.name} holds a different study: {reason}.{made} It is unchanged, and opens with "
        "xarray.open_zarr. Name another store, or delete this one."
    )
