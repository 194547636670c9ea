"""Relative accuracy in deep troughs, and what happens where it cannot be had.

By default the absolute tolerance is next to the smallest float, so each state is held to rtol
however small it gets. It is raised only for a state that changes sign, or whose error does not
shrink with the step because it is rounding or a kink.

Below its absolute tolerance a state can lose all its digits. That does no harm if it stays there or
is fed by others. If it grows back by itself, when it does so is unknown, and the integration ends.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmeta.numerics.ode.problem import Control
from jaxmeta.numerics.ode.system import (
    Flags,
    Mask,
    State,
    Time,
)
from jaxmeta.numerics.tolerances import stepping as limits


class Depths(NamedTuple):
    """Each state's absolute tolerance, and its `doubt`: the relative error gathered below that.

    The doubt is minus infinity for a state that has changed sign. `strain` counts the recent steps
    that rounding has kept short.
    """

    atol: State
    doubt: State
    strain: Time
    hidden: Flags

    @classmethod
    def first(cls, control: Control, t: Time, y: State) -> "Depths":
        atol = jnp.broadcast_to(control.atol, y.shape)
        return cls(atol, jnp.zeros_like(y), jnp.zeros_like(t), jnp.zeros(t.shape, bool))

    @property
    def lost(self) -> Mask:
        return self.doubt >= limits.LOST_DOUBT


class Move(NamedTuple):
    """An attempted step of the model's own states, with the size of its error.

    It is `stuck` if it can hardly be shortened. `damped` is from `damps_growth`.
    """

    start: State
    end: State
    error: State
    h: Time
    active: Flags
    accepted: Flags
    stuck: Flags
    damped: Mask

    @property
    def size(self) -> State:
        return jnp.maximum(jnp.abs(self.start), jnp.abs(self.end))

    @property
    def sinks(self) -> Mask:
        """The states that underflow."""
        least = limits.least_state()
        return (jnp.abs(self.end) < least) & (jnp.abs(self.start) >= least)

    @property
    def crosses(self) -> Mask:
        """The states that clearly change sign."""
        opposite = jnp.sign(self.start) * self.end < 0
        return opposite & (self.error < limits.CLEAR_CROSSING * self.size)


def is_newborn(start: Array, end: Array) -> Array:
    """What rises from nothing is a high power of the time, which no step gets right to rtol."""
    return jnp.abs(start) <= limits.newborn_share() * jnp.abs(end)


def absolute_tolerance(control: Control, depths: Depths, start: State, end: State) -> State:
    return jnp.where(is_newborn(start, end), control.coarse_atol, depths.atol)


def damps_growth(depths: Depths, y: State, explicit: State, implicit: State) -> Mask:
    """The lost states that grow, but whose growth an implicit step this long turns into decay.

    The last two are the changes by an explicit and by a linearly implicit Euler step.
    """
    watched = depths.lost & (depths.doubt < limits.HOPELESS_DOUBT)
    return watched & (jnp.sign(y) * explicit > 0) & (jnp.sign(y) * (y + implicit) < 0)


def kept_alive(move: Move) -> State:
    """A state that would underflow stays just above that, so that its return can be seen."""
    return jnp.where(move.sinks, jnp.copysign(limits.least_state(), move.start), move.end)


def restocked(depths: Depths, before: State, after: State) -> Depths:
    """With no doubt about the states that a kick has all but replaced."""
    replaced = limits.FED_SHARE * jnp.abs(after) > jnp.abs(before)
    return depths._replace(doubt=jnp.where(replaced, jnp.minimum(depths.doubt, 0), depths.doubt))


def reported(depths: Depths, y: State) -> State:
    """What has underflowed is shown at its least, since any rise from there is made up."""
    made_up = depths.lost & (jnp.abs(y) < limits.least_return()) & (y != 0)
    return jnp.where(made_up, jnp.copysign(limits.least_state(), y), y)


def reviewed(
    control: Control,
    depths: Depths,
    move: Move,
    field: Callable[[State], State],
    implicit: bool,
) -> Depths:
    """After an attempt. `field` is that at its end. Most attempts change nothing, at little cost.

    Unless the control `reviews`, an attempt that might is only marked `hidden`.
    """
    size = move.size
    deep = control.rtol * size < control.coarse_atol
    fed = is_newborn(move.start, move.end)
    limiting = deep & (move.error > limits.LIMITING_SHARE * (depths.atol + control.rtol * size))
    limiting &= ~fed & (depths.atol < control.coarse_atol)
    least_gain = jnp.maximum(jnp.sqrt(jnp.sqrt(control.rtol)) * size, limits.NOISY * move.error)
    futile = limiting & (jnp.abs(move.end - move.start) < least_gain)
    strain = jnp.clip(depths.strain + jnp.where(jnp.any(futile), 1, -1), 0, 2 * limits.STRAIN)
    depths = depths._replace(strain=jnp.where(move.active, strain, depths.strain))
    yields = limiting & move.stuck
    if implicit:
        # The instability of explicit steps looks like rounding, so they only count the strain.
        yields |= futile & (strain > limits.STRAIN)

    troubled = (move.error > limits.LEAST_DOUBT * jnp.abs(move.end)) & ~fed
    troubled |= move.sinks if control.nonnegative else move.sinks | move.crosses
    recovered = (depths.atol > control.atol) & ~deep & (depths.doubt >= 0)
    notable = jnp.any(yields | (deep & troubled & move.accepted) | recovered | (depths.doubt > 0))
    notable &= move.active
    if not control.reviews:
        return depths._replace(hidden=notable)

    def review() -> Depths:
        raised = jnp.clip(limits.RELAXATION * move.error, depths.atol, control.coarse_atol)
        relaxed = depths._replace(atol=jnp.where(yields, raised, depths.atol))
        after = _watched(_doubted(control, relaxed, move), move, field)
        return jax.tree.map(lambda new, old: jnp.where(notable, new, old), after, depths)

    return jax.lax.cond(eqxi.unvmap_any(notable.any()), review, lambda: depths)


def _doubted(control: Control, depths: Depths, move: Move) -> Depths:
    """With this step's errors counted, and its changes of sign."""
    fine = control.rtol * move.size
    share = move.error / jnp.abs(move.end)
    counts = (fine < depths.atol) & (share > limits.LEAST_DOUBT)
    gained = jnp.where(move.sinks, 1, jnp.where(counts, jnp.minimum(share, 1), 0))
    doubt = jnp.minimum(depths.doubt + gained, jnp.maximum(depths.doubt, 1))
    resolved = (fine > depths.atol) & (doubt < limits.LOST_DOUBT)
    doubt = jnp.where(resolved | is_newborn(move.start, move.end), jnp.minimum(doubt, 0), doubt)
    atol = jnp.where((fine > control.coarse_atol) & (doubt >= 0), control.atol, depths.atol)
    if not control.nonnegative:
        crosses = move.crosses & (fine < control.coarse_atol)
        atol = jnp.where(
            crosses & (doubt >= 0), jnp.maximum(limits.CLEAR_CROSSING * fine, atol), atol
        )
        doubt = jnp.where(crosses, -jnp.inf, doubt)
    return depths._replace(
        atol=jnp.where(move.accepted, atol, depths.atol),
        doubt=jnp.where(move.accepted, doubt, depths.doubt + move.damped),
    )


def _watched(depths: Depths, move: Move, field: Callable[[State], State]) -> Depths:
    """With what is fed by resolved states found again, and a return from nowhere `hidden`.

    Lost states may feed each other, so there is no verdict on a step in which any is found.
    """
    lost = depths.lost
    visible = jnp.maximum(limits.RETURN * depths.atol, jnp.abs(move.start))
    returns = move.accepted & lost & (jnp.abs(move.end) > visible)
    inflow = move.h * jnp.abs(field(jnp.where(lost, 0, move.end)))
    # A rate that is 0 / 0 without them gives no verdict either.
    fed = ~(inflow <= limits.FED_SHARE * jnp.abs(move.end - move.start))
    found = lost & fed & returns.any(axis=0)
    matters = returns & (jnp.abs(move.end) > limits.least_return())
    hidden = matters.any(axis=0) & ~found.any(axis=0)
    return depths._replace(doubt=jnp.where(found, 0, depths.doubt), hidden=depths.hidden | hidden)
