"""The choice between explicit and implicit steps, made as an integration goes.

Steps start explicit. When stability rather than accuracy has limited them for as long as a trial
of implicit steps would cost, those take over. They stay for as long as they are longer by more than
they are dearer. A trial that fails doubles the wait for the next.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxmeta.numerics.ode.system import Flags, Time
from jaxmeta.numerics.tolerances import stepping as limits


class Method(NamedTuple):
    """`rival` is the length of the last explicit step, and `evidence` speaks for a switch."""

    implicit: Flags
    evidence: Time
    patience: Time
    rival: Time

    @classmethod
    def first(cls, t: Time) -> "Method":
        zero = jnp.zeros_like(t)
        return cls(jnp.zeros(t.shape, bool), zero, zero + 1, zero)


def after_explicit(
    method: Method, cost: float, h: Time, accepted: Flags, held: Flags, too_short: Flags, left: Time
) -> Method:
    """The method after an explicit attempt of length `h`, with the time `left` to go.

    An implicit step has the `cost` of so many explicit ones. A step is `held` if accuracy is not
    what limits it. Steps that are `too_short` would never reach the end.
    """
    trial = limits.TRIAL_STEPS * cost
    evidence = _weighed(method.evidence, accepted, held)
    leaves = ((evidence >= trial * method.patience) | too_short) & (left > trial * h)
    return Method(leaves, jnp.where(leaves, 0, evidence), method.patience, h)


def after_implicit(method: Method, cost: float, h: Time, accepted: Flags, shortest: Time) -> Method:
    """The same after an implicit attempt. An explicit step below `shortest` will not do."""
    rival = method.rival * limits.RIVAL_GROWTH
    break_even = cost * rival
    evidence = _weighed(method.evidence, accepted, h < break_even)
    patience = jnp.where(accepted & (h > limits.CLEAR_WIN * break_even), 1, method.patience)
    leaves = (evidence >= limits.TRIAL_STEPS) & (rival >= shortest)
    return Method(
        ~leaves, jnp.where(leaves, 0, evidence), jnp.where(leaves, 2 * patience, patience), rival
    )


def _weighed(evidence: Time, accepted: Flags, against: Flags) -> Time:
    """Each accepted step adds one for a switch, or takes one away."""
    return jnp.where(
        accepted, jnp.maximum(jnp.where(against, evidence + 1, evidence - 1), 0), evidence
    )
