"""What branches, cycles and loci share: a table of points, and one of special points."""

import dataclasses
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.analysis.continuation.tables import Tables
from jaxmeta.analysis.shared.labels import Kind, Status
from jaxmeta.analysis.shared.result import Result
from jaxmeta.models.base.model import Axes
from jaxmeta.numerics import checks
from jaxmeta.numerics.backend import constant, stop_gradient
from jaxmeta.numerics.isolation import nan_unless

if TYPE_CHECKING:
    import xarray

T = TypeVar("T")
Whole = TypeVar("Whole", bound="Curves")

POINT_DIMS: dict[str, tuple[str, ...]] = dict.fromkeys(("value", "curve", "status"), ("point",))
"""The dimensions of the fields that all curves have."""


class SpecialPoints(Result):
    """A sequence of special points, or one of them. `index` is its place among a curve's points."""

    value: Float[Array, "*special"]
    kind: Kind
    index: Int[Array, "*special"]

    def __len__(self) -> int:
        if not self.value.ndim:
            raise TypeError("This is one special point, not a sequence of them.")
        return self.value.shape[-1]

    def __getitem__(self, position: int | slice) -> Self:
        if isinstance(position, int) and not -len(self) <= position < len(self):
            raise IndexError(f"There are {len(self)} special points, so none is number {position}.")
        where = (slice(None),) * (self.value.ndim - 1) + (position,)
        return jax.tree.map(lambda x: x[where], self)

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def first(self, kind: str) -> Self:
        """The first point of this kind. Where a traced sequence has none, its numbers are NaN."""
        if self.value.ndim > 1:
            return jax.vmap(lambda one: one.first(kind))(self)
        matches = self.kind.matches(kind)
        if not checks.is_traced(matches) and not matches.any():
            raise ValueError(f"There is no {kind} point. The special points are: {self.kind}.")
        point = jax.tree.map(lambda x: x[jnp.argmax(matches)], self)
        found = matches.any()
        numbers, rest = eqx.partition(point, eqx.is_inexact_array)
        point = eqx.combine(nan_unless(numbers, found, numbers), rest)
        kind_and_status = (
            Kind.first((found, point.kind), otherwise="none"),
            Status.first((found, point.status), otherwise="unused"),
        )
        return eqx.tree_at(lambda x: (x.kind, x.status), point, kind_and_status)

    def __repr__(self) -> str:
        if self.value.ndim != 1 or checks.is_traced(self):
            return super().__repr__()
        pairs = zip(np.asarray(self.kind), np.asarray(self.value), strict=True)
        counts = Counter(f"{kind} at {x:.7g}" for kind, x in pairs if kind != "none")
        words = [text + f" ({count} times)" * (count > 1) for text, count in counts.items()]
        return ", ".join(words) or "none"


class Curves(Result):
    """Points in order along one or more curves, which `curve` numbers.

    A curve that could not be finished ends in a point of NaN, whose status says why. `closed` says
    whether the first curve came back to its start.
    """

    value: Float[Array, " point"]
    curve: Int[Array, " point"]
    closed: Bool[Array, ""]
    special_points: Any
    names: tuple[str, ...] = eqx.field(static=True, kw_only=True)

    _dims: ClassVar = POINT_DIMS

    def to_xarray(self, batch: Sequence[str] | None = None) -> "xarray.Dataset":
        """One variable for each field; those of the special points begin with "special_"."""
        data = super().to_xarray(batch)
        special = self.special_points.to_xarray([*data["closed"].dims, "special_point"])
        data = data.merge(special.rename({name: f"special_{name}" for name in special.data_vars}))
        for variable, name in zip(("value", "along"), self.names, strict=False):
            data[variable].attrs["long_name"] = name
        return data

    def _variables(self) -> dict[str, Any]:
        return {name: x for name, x in self._fields().items() if name != "special_points"}


def assembled(
    forms: tuple[type[Whole], type[SpecialPoints]],
    table: Tables,
    ordinary: Mapping[str, Any],
    special: Mapping[str, Any],
    names: tuple[str, ...],
    axes: Axes,
) -> Whole:
    """Curves and their special points, of these classes, from the fields that the table lacks."""
    curves, points = forms
    special_points = points(
        kind=Kind(table.specials.kind),
        index=table.specials.row,
        status=table.special_status,
        axes=axes,
        **special,
    )
    whole = curves(
        curve=table.rows.curve,
        closed=table.closed,
        special_points=special_points,
        names=names,
        status=table.status,
        axes=axes,
        **ordinary,
    )
    return _trimmed(whole)


def _trimmed(result: Whole) -> Whole:
    """Without the padding, where it is known how much there is."""
    codes = stop_gradient((result.status.code, result.special_points.status.code))
    if checks.is_traced(codes):
        return result
    points, specials = (int((Status(constant(x, np.int32)) != "unused").sum()) for x in codes)
    ordinary = _head(dataclasses.replace(result, special_points=None), points)
    return dataclasses.replace(ordinary, special_points=_head(result.special_points, specials))


def _head(tree: T, count: int) -> T:
    def cut(x: Array) -> Array:
        # JAX would compile a slice anew for each count.
        return x[:count] if checks.is_traced(x) else checks.owned(np.asarray(x)[:count])

    return jax.tree.map(lambda x: cut(x) if x.ndim else x, tree)
