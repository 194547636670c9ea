"""What branches, cycles and loci share: a table of points, and one of special points."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.analysis.shared.labels import Kind, Status
from jaxmeta.analysis.shared.result import Result
from jaxmeta.numerics import checks
from jaxmeta.numerics.continuation.atlas import Atlas, Settings
from jaxmeta.numerics.continuation.problem import Outcome
from jaxmeta.numerics.isolation import nan_unless, stop_gradient_unless

if TYPE_CHECKING:
    import xarray

T = TypeVar("T")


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
        point, found = jax.tree.map(lambda x: x[jnp.argmax(matches)], self), matches.any()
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
        return ", ".join(f"{kind} at {x:.7g}" for kind, x in pairs if kind != "none") or "none"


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

    _dims: ClassVar = dict.fromkeys(("value", "curve", "status"), ("point",))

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

    def _trimmed(self) -> Self:
        """Without the padding, where it is known how much there is."""
        codes = frozen((self.status, self.special_points.status))
        if checks.is_traced(codes):
            return self
        points, specials = (int((jax.device_get(x) != "unused").sum()) for x in codes)
        cut = {name: _head(getattr(self, name), points) for name in self._dims}
        return dataclasses.replace(self, **cut, special_points=_head(self.special_points, specials))


def _head(tree: T, count: int) -> T:
    # JAX would compile a slice anew for each count.
    return jax.tree.map(
        lambda x: x[:count] if checks.is_traced(x) else jax.device_put(np.asarray(x)[:count]), tree
    )


def check_settings(steps: int, switches: int, max_points: int) -> tuple[Settings, int]:
    # An odd fraction of the range keeps points off round numbers, where special ones like to be.
    longest = np.asarray(1 / (checks.as_count("steps", steps) + 0.137), jnp.result_type(float))
    settings = Settings(
        *jax.device_put((longest, np.asarray(checks.as_count("switches", switches, 0), np.int32)))
    )
    return settings, checks.as_count("max_points", max_points, 8)


def frozen(arguments: T) -> T:
    """The arguments without derivatives, so that one compiled search serves gradients too."""
    if not checks.is_traced(arguments):
        return arguments
    numbers, rest = eqx.partition(arguments, eqx.is_array)
    return eqx.combine(jax.lax.stop_gradient(numbers), rest)


def statuses(atlas: Atlas, admitted: Status, unbounded: str) -> tuple[Status, Status]:
    """Those of the points and of the special points. With no point, the first says why."""
    outcome, used = atlas.rows.entries.outcome, atlas.rows.used
    lone = ~used.any() & (jnp.arange(len(used)) == 0)
    points = Status.first(
        (lone & (admitted != "ok"), admitted),
        (lone, "no_start"),
        (~used, "unused"),
        (outcome == Outcome.LOST, "lost"),
        (outcome == Outcome.UNBOUNDED, unbounded),
        (outcome == Outcome.UNRESOLVED, "coarse"),
        (outcome == Outcome.FULL, "full"),
        otherwise="ok",
    )
    return points, Status.first((atlas.specials.used, "ok"), otherwise="unused")


def described(describe: Callable[[T, Any], Any], problem: T, entries: Any, status: Status) -> Any:
    """`describe(problem, entry)` for each entry that is ok, and NaN for the others."""
    example = jax.eval_shape(describe, problem, jax.tree.map(lambda x: x[0], entries))
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), example)

    # Reverse mode would otherwise keep every entry's factorisations, used or not.
    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def one(carry: tuple[Any, Array]) -> Any:
        return jax.lax.cond(
            carry[1],
            lambda: describe(stop_gradient_unless(problem, carry[1]), carry[0]),
            lambda: blank,
        )

    def several(block: tuple[Any, Array]) -> Any:
        blanks = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape)), blank)
        return jax.lax.cond(block[1].any(), lambda: jax.lax.map(one, block), lambda: blanks)

    # Most of a table is padding, which is passed over in blocks.
    ok = status.matches("ok")
    size = math.gcd(len(ok), 40)
    blocks = jax.tree.map(lambda x: x.reshape(len(ok) // size, size, *x.shape[1:]), (entries, ok))
    found = jax.tree.map(lambda x: x.reshape(len(ok), *x.shape[2:]), jax.lax.map(several, blocks))
    numbers, rest = eqx.partition(found, eqx.is_inexact_array)
    return eqx.combine(jax.vmap(lambda x, ok: nan_unless(x, ok, problem))(numbers, ok), rest)
