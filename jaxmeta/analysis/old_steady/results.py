"""What branches, cycles and loci share: a table of points, and one of special points."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmeta.analysis.shared.labels import Status
from jaxmeta.numerics import checks
from jaxmeta.numerics.isolation import nan_unless, stop_gradient_unless
from jaxmeta.numerics.old_continuation.atlas import Atlas, Settings
from jaxmeta.numerics.old_continuation.problem import Outcome

if TYPE_CHECKING:
    pass

T = TypeVar("T")


from jaxmeta.analysis.continuation.results import Curves, SpecialPoints  # noqa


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
