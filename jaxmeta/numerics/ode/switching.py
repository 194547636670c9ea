"""The choice between explicit and implicit steps, made as an integration goes.

Steps start explicit. When stability rather than accuracy has limited them for as long as a trial
of implicit steps would cost, those take over. They stay for as long as they are longer by more than
they are dearer. A trial that fails doubles the wait for the next.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.numerics.ode.explicit import STABLE_REACH
from jaxmeta.numerics.ode.rosenbrock import Time
from jaxmeta.numerics.ode.stage_matrix import LARGEST_DENSE

Flags = Bool[Array, "*lanes"]

_TRIAL = 10
# The stiffness may pass, so the explicit step that was last seen is slowly doubted.
_DOUBT = 1.003


class Method(NamedTuple):
    """`rival` is the length of the last explicit step, and `evidence` speaks for a switch."""

    implicit: Flags
    evidence: Int[Array, "*lanes"]
    patience: Float[Array, "*lanes"]
    rival: Time

    @classmethod
    def first(cls, t: Time) -> "Method":
        return cls(jnp.zeros(t.shape, bool), jnp.zeros(t.shape, jnp.int32), jnp.ones_like(t), 0 * t)


def _cost(size: int) -> float:
    """About how many explicit steps take as long as an implicit one."""
    return 50.0 if size > LARGEST_DENSE else 1 + size / 6


def reconsidered(
    method: Method, size: int, h: Time, reach: Time, accepted: Flags, left: Time, shortest: Time
) -> Method:
    """The method after an attempt of length `h`, with the time `left` to go.

    `reach` is `h` times the fastest rate, for an explicit step. One below `shortest` will not do.
    """
    cost, implicit = _cost(size), method.implicit
    rival = jnp.where(implicit, method.rival * _DOUBT, h)
    against = jnp.where(implicit, h < cost * rival, reach > STABLE_REACH / 3)
    evidence = jnp.maximum(method.evidence + jnp.where(accepted, 2 * against - 1, 0), 0)
    patience = jnp.where(implicit & accepted & (h > 4 * cost * rival), 1, method.patience)
    slow = rival < shortest
    leaves = jnp.where(
        implicit,
        (evidence >= _TRIAL) & ~slow,
        ((evidence >= _TRIAL * cost * patience) | slow) & (left > _TRIAL * cost * h),
    )
    return Method(
        implicit ^ leaves,
        jnp.where(leaves, 0, evidence).astype(jnp.int32),
        jnp.where(leaves & implicit, 2 * patience, patience),
        rival,
    )
