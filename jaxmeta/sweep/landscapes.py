"""Landscapes as an axis of a sweep.

Those of one size are stacked, and the function gets each by its number, so they share a
compilation. Each size is then a sweep of its own, and the results are padded and joined.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmeta.landscape import Landscape
from jaxmeta.landscape.links import DenseLinks, Links, SparseLinks
from jaxmeta.numerics import checks, memory
from jaxmeta.sweep.padding import joined
from jaxmeta.sweep.points import Points, by_position

if TYPE_CHECKING:
    import xarray

Evaluate = Callable[[Callable[..., Any], Points, Path | None], "xarray.Dataset"]
"""A sweep of a function that takes its arguments by position, into memory or a store."""


class Group(NamedTuple):
    """The landscapes at some `places` of an axis. If there are several, they are `stacked`."""

    places: list[int]
    stacked: Landscape

    def member(self, number: Any) -> Landscape:
        if len(self.places) == 1:
            return self.stacked
        return jax.tree.map(lambda x: x[jnp.asarray(number, int)], self.stacked)


class LandscapeAxis(NamedTuple):
    labels: np.ndarray
    members: Sequence[Landscape]

    @classmethod
    def of(cls, name: str, given: Any) -> "LandscapeAxis | None":
        """From a list of landscapes or a dictionary of them by name. None for any other axis."""
        named = isinstance(given, Mapping)
        if isinstance(given, Landscape):
            raise TypeError(f"The axis {name!r} must list landscapes, but is one. Write [it].")
        if not (named or isinstance(given, list | tuple)):
            return None
        members = list(given.values() if named else given)
        others = [x for x in members if not isinstance(x, Landscape)]
        if len(others) == len(members):
            return None
        if others:
            raise TypeError(f"The axis {name!r} holds landscapes, but also {others[0]!r}.")
        if checks.is_traced(members):
            raise TypeError(f"The landscapes of the axis {name!r} cannot be traced.")
        keys = list(given) if named else range(len(members))
        numbers = all(isinstance(x, int | float | np.number) for x in keys)
        labels = np.array(keys) if numbers else np.array([str(x) for x in keys], object)
        return cls(labels, members)

    def groups(self) -> list[Group]:
        """By their patches. Names count, since values are joined to the patches by them."""
        places: dict[Hashable, list[int]] = {}
        for i, member in enumerate(self.members):
            places.setdefault(member.labels, []).append(i)
        return [Group(x, _stacked([self.members[i] for i in x])) for x in places.values()]


def axes_among(axes: Any) -> dict[str, LandscapeAxis]:
    """Those of a sweep's axes that hold landscapes."""
    if hasattr(axes, "columns") or not isinstance(axes, Mapping):
        return {}
    found = {name: LandscapeAxis.of(name, given) for name, given in axes.items()}
    return {name: axis for name, axis in found.items() if axis is not None}


def over_landscapes(
    function: Callable[..., Any], axes: Mapping[str, Any], store: Path | None, evaluate: Evaluate
) -> "xarray.Dataset":
    """A sweep of which some axes hold landscapes. With several sizes, each has its own store."""
    spatial = axes_among(axes)
    whole = Points.of({**axes, **{name: range(len(x.members)) for name, x in spatial.items()}})
    names = list(whole.columns)
    call = by_position(function, names)
    groups = {name: axis.groups() for name, axis in spatial.items()}
    combinations = list(itertools.product(*groups.values()))
    stores = _stores(store, combinations)

    def part(combination: tuple[Group, ...], store: Path | None) -> "xarray.Dataset":
        chosen = dict(zip(spatial, combination, strict=True))

        def at(*point: Any) -> Any:
            pairs = zip(names, point, strict=True)
            return call(*(chosen[name].member(x) if name in chosen else x for name, x in pairs))

        points = whole
        for name, group in chosen.items():
            points = points.numbering(name, spatial[name].labels[group.places])
        return evaluate(at, points, store)

    parts = [part(*pair) for pair in zip(combinations, stores, strict=True)]
    for name, among in reversed(groups.items()):
        order = np.argsort([i for group in among for i in group.places])
        starts = range(0, len(parts), len(among))
        parts = [joined(parts[i : i + len(among)], name, order) for i in starts]
    sizes = {
        f"{name}_patches": (name, [x.patches for x in axis.members])
        for name, axis in spatial.items()
    }
    return parts[0].assign_coords(sizes)


def _stores(store: Path | None, combinations: list[tuple[Group, ...]]) -> list[Path | None]:
    if store is None or len(combinations) == 1:
        return [store] * len(combinations)
    if store.exists() and not all("_patches" in x.name for x in store.iterdir()):
        raise ValueError(
            f"{store} holds something else than a sweep over landscapes of several sizes. "
            "Choose another store."
        )
    seen: Counter[str] = Counter()
    paths: list[Path | None] = []
    for combination in combinations:
        size = "_".join(str(group.stacked.patches) for group in combination)
        seen[size] += 1
        again = f"_{seen[size]}" * (seen[size] > 1)
        paths.append(store / f"{size}_patches{again}.zarr")
    return paths


def _stacked(members: list[Landscape]) -> Landscape:
    """With the links of all in one form: matrices, or lists as long as the longest."""
    first = members[0]
    if len(members) == 1:
        return first
    links = [x.links for x in members]
    dense = any(isinstance(x, DenseLinks) for x in links)
    count = first.patches**2 if dense else max(x.weights.size for x in links)
    memory.require_floats(
        f"links of {len(members):,} landscapes", 2 * len(members) * count, "Sweep fewer at once."
    )
    alike = [_as_matrix(x) if dense else _padded(x.listed(), count) for x in links]
    stacked = jax.tree.map(lambda *leaves: checks.owned(np.stack(leaves)), *alike)
    return Landscape(stacked, None if isinstance(first.labels, range) else first.names)


def _as_matrix(links: Links) -> Links:
    return DenseLinks(links.to_scipy().toarray().astype(links.weights.dtype))  # pyright: ignore[reportArgumentType]


def _padded(links: SparseLinks, count: int) -> Links:
    """With further links of no weight, from the first patch to itself."""
    return jax.tree.map(lambda x: np.pad(np.asarray(x), (0, count - len(x))), links)
