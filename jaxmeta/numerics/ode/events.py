"""What interrupts an integration: set times at which it stops, and a floor under the states.

A state below the floor is dormant. It counts as zero, but gathers what flows in, and wakes when
that reaches the floor. One that falls to the floor starts again from zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmeta.numerics import linear
from jaxmeta.numerics.ode.rosenbrock import State, System, Time
from jaxmeta.numerics.xla.staging import Staged

Field = Callable[[Time, State], State]
Mask = Bool[Array, "n *lanes"]

_SAMPLES = 8


class Events(eqx.Module):
    """`next_stop(t)` is the first stop after t. `kick(a, b, y)` acts for the stops in (a, b].

    `offset` is the size of the numbers from which stops are computed, beside the time itself.
    """

    next_stop: Any = None
    kick: Any = None
    floor: State | None = None
    offset: Time | None = None

    def margin(self, t: Time) -> Time:
        """Times that are closer than this are one and the same."""
        if self.offset is None:
            return jnp.zeros_like(t)
        return margin(jax.lax.stop_gradient(t), self.offset)

    def stop_after(self, t: Time) -> Time:
        t = jax.lax.stop_gradient(t)
        if self.next_stop is None:
            return jnp.full_like(t, jnp.inf)
        return jax.lax.stop_gradient(self.next_stop(t + self.margin(t)))

    def horizon(self, t: Time) -> Time:
        """The last output of a step that ends at `t`. One at a stop shows the state after it."""
        return t if self.kick is None else t - self.margin(t)

    def visible(self, start: State, y: State) -> State:
        """`y`, within a step from `start`, without what is dormant."""
        return y if self.floor is None else jnp.where(start >= self.floor, y, 0)

    def during(self, system: System, t: Time, h: Time, y: State) -> System:
        """The system as this step sees it."""
        if self.next_stop is None and self.floor is None:
            return system
        t, h = jax.lax.stop_gradient((t, h))
        inset = jnp.minimum(2 * jnp.maximum(self.margin(t), self.margin(t + h)), h / 2)
        awake = None if self.floor is None else y >= self.floor
        return _Within(system, t + inset, t + h - inset, awake)

    def landed(self, system: System, t: Time, h: Time, start: State, end: State) -> State:
        """The state after a step from `start` to `end`, and after all that happens there."""
        y, reached = end, jax.lax.stop_gradient(t + h)
        if (floor := self.floor) is not None:
            crossed = (start >= floor) != (end >= floor)
            y = linear.when(
                crossed.any(), lambda: _crossed(system.field, t + h, start, end, floor), y
            )
        if self.kick is None:
            return y
        first, last = (x + self.margin(x) for x in (jax.lax.stop_gradient(t), reached))
        due = self.stop_after(t) <= last
        return jnp.where(due, linear.when(due.any(), lambda: self.kick(first, last, y), y), y)


def margin(t: Time, offset: Any) -> Time:
    return 8 * jnp.finfo(t.dtype).eps * (jnp.abs(t) + offset)


class _Within(NamedTuple):
    """A system kept to one side of the jumps at a step's ends, and blind to dormant states."""

    system: System
    first: Time
    last: Time
    awake: Mask | None

    def _inside(self, t: Time, y: State) -> tuple[Time, State]:
        t = t + jax.lax.stop_gradient(jnp.clip(t, self.first, self.last) - t)
        return t, y if self.awake is None else jnp.where(self.awake, y, 0)

    def field(self, t: Time, y: State) -> State:
        return self.system.field(*self._inside(t, y))

    def jacobian(self, t: Time, y: State) -> Float[Array, "n n *lanes"]:
        J = self.system.jacobian(*self._inside(t, y))
        return J if self.awake is None else jnp.where(self.awake, J, 0)

    def time_derivative(self, t: Time, y: State) -> State | None:
        return self.system.time_derivative(*self._inside(t, y))

    def fence(self, x: Array) -> Array:
        return self.system.fence(x)


class Schedule(eqx.Module):
    """Times that may repeat with a `period`: from themselves on, or `always`."""

    times: Float[Array, " time"]
    period: Float[Array, ""] | None
    always: bool = eqx.field(static=True)

    def each_after(self, t: Time) -> Float[Array, " time"]:
        """The first occurrence of each time after `t`, or infinity."""
        if self.period is None:
            return jnp.where(self.times > t, self.times, jnp.inf)
        turns = jnp.floor((t - self.times) / self.period) + 1
        return self.times + self.period * (turns if self.always else jnp.maximum(turns, 0))

    def after(self, t: Time) -> Time:
        if self.period is not None or len(self.times) <= 32:
            return self.each_after(t).min(initial=jnp.inf)
        times = jnp.sort(self.times)
        return times.at[jnp.searchsorted(times, t, "right")].get(mode="fill", fill_value=jnp.inf)

    @property
    def offset(self) -> Time:
        if self.period is None:
            return jnp.zeros(())
        return jnp.abs(self.times).max(initial=0) + self.period


@jax.custom_jvp
def drift(field: Staged, t: Time, y: State, time: Time) -> State:
    """`y`, with the first two derivatives that running on for a `time` of value zero gives it.

    An event that is moved later sees more of the field before it, and less of the one after.
    """
    return y


@drift.defjvp
def _(primals: Any, tangents: Any) -> tuple[State, State]:
    def midpoint_step(field: Staged, t: Time, y: State, time: Time) -> State:
        return y + time * field(t + time / 2, y + time / 2 * field(t, y))

    return jax.jvp(midpoint_step, primals, tangents)


def _crossed(field: Field, t: Time, start: State, end: State, floor: State) -> State:
    """The state after a crossing of the floor, with the derivatives of that crossing's time."""
    before, after = start >= floor, end >= floor
    y = jnp.where(before & ~after, 0, end)
    old, new = field(t, jnp.where(before, end, 0)), field(t, jnp.where(after, y, 0))
    crossed = (before != after) & (old != 0)
    delays = jnp.where(crossed, (floor - end) / jnp.where(crossed, old, 1), 0)
    delays -= jax.lax.stop_gradient(delays)
    # States that cross together, as in identical patches, affect the rest at their mean time.
    delays = jnp.where(crossed, delays, delays.sum(axis=0) / jnp.maximum(crossed.sum(axis=0), 1))
    return y + delays * (jnp.where(before & ~after, 0, old) - new)


def crossing(floor: State, start: State, at: Callable[[Time], State], allowed: State) -> Time:
    """The fraction of a step at which to end it, so that none passes the floor by `allowed`."""
    fractions = np.linspace(0, 1, _SAMPLES + 1).reshape(-1, *[1] * start.ndim).astype(start.dtype)
    beyond = jnp.where(start >= floor, -1, 1) * (at(jnp.asarray(fractions)) - floor)
    beyond = jnp.where(floor > 0, beyond, -1)
    first, last = beyond[:-1], beyond[1:]
    passes = (first < allowed / 2) & (last >= allowed / 2) & (beyond > allowed).any(axis=0)
    within = (allowed / 2 - first) / jnp.where(passes, last - first, 1)
    return jnp.where(passes, fractions[:-1] + within / _SAMPLES, 1).min(axis=(0, 1))
