"""A user's list of edges, checked and turned into patch numbers."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxmeta.numerics.checks import NONNEGATIVE, as_count, as_floats, require_known


class Edges(NamedTuple):
    sources: Int[np.ndarray, " link"]
    targets: Int[np.ndarray, " link"]
    weights: Float[Array, " link"]
    patches: int
    names: tuple[str, ...] | None


def check_names(names: Iterable[Any] | None, patches: int | None) -> tuple[str, ...] | None:
    """Patch names as text: one for each patch, and no two alike."""
    if names is None:
        return None
    names = tuple(map(str, names))
    if patches is not None and len(names) != patches:
        raise ValueError(
            f"names must have one entry for each of {patches} patches, but got {len(names)}."
        )
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"names must differ, but these are repeated: {repeated}.")
    return names


def parse(
    edges: Iterable[Sequence[Any]],
    weights: Any,
    patches: int | None,
    names: Iterable[Any] | None,
    directed: bool,
) -> Edges:
    """The directed links that `Landscape.from_edges` describes."""
    rows: list[Any] = [
        (row,) if isinstance(row, str) or np.isscalar(row) else tuple(row) for row in edges
    ]
    lengths = {len(row) for row in rows}
    if lengths - {2} and lengths != {3}:
        raise ValueError(
            "edges must all be (source, target) or all be (source, target, weight), "
            f"but got entries of length {sorted(lengths)}."
        )
    if lengths == {3}:
        if weights is not None:
            raise ValueError("Give weights either in the edges or as weights=, but not both.")
        weights = [row[2] for row in rows]
    weights = as_floats("weights", 1 if weights is None else weights, NONNEGATIVE)
    if weights.shape not in ((), (len(rows),)):
        raise ValueError(
            f"weights must be a scalar or have shape ({len(rows)},), but got shape {weights.shape}."
        )
    weights = weights * np.ones(len(rows), weights.dtype)

    ends, patches, names = _number([end for row in rows for end in row[:2]], patches, names)
    pairs = ends.reshape(-1, 2)
    counts = Counter(map(tuple, (pairs if directed else np.sort(pairs)).tolist()))
    if repeated := [pair for pair, count in counts.items() if count > 1]:
        shown = [(names[a], names[b]) for a, b in repeated] if names else repeated
        raise ValueError(f"edges must each be given once, but these are repeated: {shown[:10]}.")
    if not directed:
        back = np.flatnonzero(pairs[:, 0] != pairs[:, 1])
        pairs, weights = np.r_[pairs, pairs[back, ::-1]], weights[np.r_[: len(pairs), back]]
    return Edges(pairs[:, 0], pairs[:, 1], weights, patches, names)


def _number(
    ends: list[Any], patches: int | None, names: Iterable[Any] | None
) -> tuple[Int[np.ndarray, " end"], int, tuple[str, ...] | None]:
    """Each end's patch number, with the number of patches and their names."""
    patches = None if patches is None else as_count("patches", patches)
    named = {isinstance(end, str) for end in ends}
    if len(named) > 1:
        raise ValueError("edges must give patches all by name or all by number, but got both.")
    if named == {True}:
        names = check_names(dict.fromkeys(ends) if names is None else names, patches) or ()
        index = {name: i for i, name in enumerate(names)}
        for end in ends:
            if end not in index:
                require_known("patch", end, names)
        return np.array([index[end] for end in ends]), len(names), names

    names = check_names(names, patches)
    numbers = np.array(ends, dtype=float)
    if names is not None:
        patches = len(names)
    limit = np.inf if patches is None else patches
    if (bad := numbers[~((numbers >= 0) & (numbers < limit) & (numbers == numbers.round()))]).size:
        last = "" if patches is None else f" to {patches - 1}"
        raise ValueError(f"edges must give whole patch numbers from 0{last}, but got {bad[0]:g}.")
    if patches is None and not ends:
        raise ValueError("edges is empty, so give the number of patches as patches=.")
    return numbers.astype(int), patches or int(numbers.max()) + 1, names
