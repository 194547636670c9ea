"""From the tables that a continuation fills to the numbers of a result."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmeta.analysis.shared.labels import Status
from jaxmeta.numerics import checks
from jaxmeta.numerics.backend import (
    Flag,
    Scalar,
    constant,
    in_turn,
    on_numpy,
    stop_gradient,
    take,
    xp,
)
from jaxmeta.numerics.continuation.diagram import (
    BranchStart,
    BranchTable,
    Row,
    Settings,
    SpecialPoint,
)
from jaxmeta.numerics.continuation.step import Outcome
from jaxmeta.numerics.isolation import nan_unless, stop_gradient_unless
from jaxmeta.numerics.tolerances import continuation

Given = TypeVar("Given")
Entry = TypeVar("Entry")
Description = TypeVar("Description")
Pair = TypeVar("Pair", bound=tuple)

_FEWEST_POINTS = 8
# Most of a traced table is padding, which is passed over in blocks of up to this many entries.
_BLOCK = 40


def require_same_totals(differ: Flag) -> None:
    """Raise if it is known that a curve's start has other totals than the curve is to keep."""
    if not checks.is_traced(differ) and differ:
        raise ValueError(
            "The model conserves a total, and the start holds another amount of it than the "
            "initial state does. Give the same y0 with which the start was found."
        )


def check_settings(steps: int, switches: int, max_points: int) -> tuple[Settings, int]:
    longest = 1 / (checks.as_count("steps", steps) + continuation.OFF_ROUND_NUMBERS)
    settings = Settings(
        constant(longest),
        constant(checks.as_count("switches", switches, 0), np.int32),
    )
    return settings, checks.as_count("max_points", max_points, _FEWEST_POINTS)


def check_within(name: str, value: Any, bounds: tuple[Scalar, Scalar]) -> Scalar:
    """`value` as a number with no derivative, which must lie between the bounds."""
    value = stop_gradient(checks.as_scalar(name, value))
    if not checks.is_traced((value, bounds)):
        first, last = map(float, bounds)
        if not min(first, last) <= float(value) <= max(first, last):
            raise ValueError(
                f"{name} must lie between the bounds {first:g} and {last:g}, "
                f"but is {float(value):g}."
            )
    return value


def in_one_list(starts: BranchStart) -> BranchStart:
    """Starts with two leading axes, along one."""
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), starts)


class Tables(NamedTuple):
    """The ordinary and the special points of a diagram, with the status of each."""

    rows: Row
    status: Status
    specials: SpecialPoint
    special_status: Status
    closed: Flag

    @classmethod
    def of(cls, table: BranchTable, admitted: Status, unbounded: str) -> "Tables":
        """With no point, the first says why. `unbounded` is the word for a curve that runs off."""
        outcome = table.rows.entries.outcome
        used = table.rows.used
        lone = ~used.any() & (xp.arange(len(used)) == 0)
        status = Status.first(
            (lone & ~admitted.matches("ok"), admitted),
            (lone | (used & (outcome == Outcome.NO_START)), "no_start"),
            (~used, "unused"),
            (outcome == Outcome.LOST, "lost"),
            (outcome == Outcome.UNBOUNDED, unbounded),
            (outcome == Outcome.UNRESOLVED, "coarse"),
            (outcome == Outcome.FULL, "full"),
            otherwise="ok",
        )
        special_status = Status.first((table.specials.used, "ok"), otherwise="unused")
        specials = table.specials.entries
        specials = specials._replace(kind=specials.kind * table.specials.used)
        rows = table.rows.entries
        rows = rows._replace(curve=rows.curve * used)
        return cls(rows, status, specials, special_status, table.closed)

    def vetted(self, numbers: Pair, sound: Sequence[Array], word: str) -> tuple["Tables", Pair]:
        """With this status and NaN for the ordinary and special points that are not `sound`."""
        status, special_status = (
            Status.first((old.matches("ok") & ~flags, word), otherwise=old)
            for old, flags in zip((self.status, self.special_status), sound, strict=True)
        )
        kept: Any = tuple(
            jax.tree.map(functools.partial(_nan_rows, ok=new.matches("ok")), part)
            for part, new in zip(numbers, (status, special_status), strict=True)
        )
        return self._replace(status=status, special_status=special_status), kept


def described(
    describe: Callable[[Given, Entry], Description], given: Given, entries: Entry, status: Status
) -> Description:
    """`describe(given, entry)` for each entry that is ok, and NaN for the others."""
    ok = status.matches("ok")
    first = take(entries, 0)
    example = describe(given, first) if on_numpy() else jax.eval_shape(describe, given, first)
    blank = jax.tree.map(lambda x: xp.zeros(x.shape, x.dtype), example)

    def one(item: tuple[Entry, Flag]) -> Description:
        entry, used = item
        if on_numpy():
            found = describe(given, entry) if used else blank
        else:
            guarded = stop_gradient_unless(given, used)
            found = jax.lax.cond(used, lambda: describe(guarded, entry), lambda: blank)
        return found

    if on_numpy():
        found = in_turn(one, (entries, ok))
        return jax.tree.map(lambda x: _nan_rows(x, ok), found)
    # Reverse mode would otherwise keep every entry's factorisations, used or not.
    found = _in_blocks(jax.checkpoint(one), entries, ok, blank)  # pyright: ignore[reportPrivateImportUsage]
    numbers, rest = eqx.partition(found, eqx.is_inexact_array)
    return eqx.combine(jax.vmap(lambda x, ok: nan_unless(x, ok, given))(numbers, ok), rest)


def _nan_rows(x: Any, ok: Any) -> Any:
    return xp.where(ok.reshape(-1, *[1] * (x.ndim - 1)), x, np.nan) if x.dtype.kind in "fc" else x


def _in_blocks(
    one: Callable[[tuple[Entry, Flag]], Description], entries: Entry, ok: Any, blank: Description
) -> Description:
    size = math.gcd(len(ok), _BLOCK)
    blanks = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape)), blank)

    def several(block: tuple[Entry, Any]) -> Description:
        return jax.lax.cond(block[1].any(), lambda: jax.lax.map(one, block), lambda: blanks)

    blocks = jax.tree.map(lambda x: x.reshape(len(ok) // size, size, *x.shape[1:]), (entries, ok))
    return jax.tree.map(lambda x: x.reshape(len(ok), *x.shape[2:]), jax.lax.map(several, blocks))
