"""What interrupts an integration: set times at which it stops, and a floor under the states.

A state below the floor is dormant. It counts as zero, but gathers what flows in, and wakes when
that reaches the floor. One that falls to the floor starts again from zero.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmeta.numerics.backend import when
from jaxmeta.numerics.ode.stages import Curve
from jaxmeta.numerics.ode.system import Columns, Jacobian, Mask, State, System, Time, own_field
from jaxmeta.numerics.tolerances import stepping as limits
from jaxmeta.numerics.xla.staging import Staged


class Events(eqx.Module):
    """`next_stop(t)` is the first stop after t. `kick(a, b, y)` acts for the stops in (a, b].

    `offset` is the size of the numbers from which stops are computed, beside the time itself.
    """

    next_stop: Staged | None = None
    kick: Staged | None = None
    floor: State | None = None
    offset: Time | None = None
    columns: Columns = eqx.field(static=True, default=Columns())

    def awake(self, y: State) -> Mask | None:
        """Which states are not dormant, and which derivatives are of those."""
        if self.floor is None:
            return None
        return self.columns.repeated(self.columns.own(y) >= self.columns.own(self.floor))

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
        awake = self.awake(start)
        return y if awake is None else jnp.where(awake, y, 0)

    def during(self, system: System, t: Time, h: Time, y: State) -> System:
        """The system as this step sees it."""
        if self.next_stop is None and self.floor is None:
            return system
        t, h = jax.lax.stop_gradient((t, h))
        inset = jnp.minimum(2 * jnp.maximum(self.margin(t), self.margin(t + h)), h / 2)
        return _Within(system, t + inset, t + h - inset, self.awake(y))

    def landed(self, system: System, t: Time, h: Time, start: State, end: State) -> State:
        """The state after a step from `start` to `end`, and after all that happens there."""
        y = end if self.floor is None else self._crossed(system, t + h, start, end, self.floor)
        if (kick := self.kick) is None:
            return y
        first, last = (x + self.margin(x) for x in jax.lax.stop_gradient((t, t + h)))
        due = self.stop_after(t) <= last
        return jnp.where(due, when(due.any(), lambda: kick(first, last, y), y), y)

    def _crossed(self, system: System, t: Time, start: State, end: State, floor: State) -> State:
        """The state after any crossing of the floor, with the derivatives of its time."""
        own = self.columns.own
        field = own_field(system, t, end)
        before = own(start) >= own(floor)
        after = own(end) >= own(floor)
        fallen = before & ~after

        def jumped(end: State, floor: State) -> State:
            y = jnp.where(fallen, 0, end)
            old = field(jnp.where(before, end, 0))
            new = field(jnp.where(after, y, 0))
            crossed = (before != after) & (old != 0)
            delays = jnp.where(crossed, (floor - end) / jnp.where(crossed, old, 1), 0)
            delays -= jax.lax.stop_gradient(delays)
            # States that cross together, as in identical patches, affect the rest at their mean.
            mean = delays.sum(axis=0) / jnp.maximum(crossed.sum(axis=0), 1)
            return y + jnp.where(crossed, delays, mean) * (jnp.where(fallen, 0, old) - new)

        return when((before != after).any(), lambda: self.columns.lifted(jumped)(end, floor), end)


def margin(t: Time, offset: ArrayLike) -> Time:
    return limits.time_margin() * (jnp.abs(t) + offset)


class _Within(NamedTuple):
    """A system kept to one side of the jumps at a step's ends, and blind to dormant states."""

    system: System
    first: Time
    last: Time
    awake: Mask | None

    @property
    def columns(self) -> Columns:
        return self.system.columns

    @property
    def unrolled(self) -> bool:
        return self.system.unrolled

    def _inside(self, t: Time, y: State) -> tuple[Time, State]:
        t = t + jax.lax.stop_gradient(jnp.clip(t, self.first, self.last) - t)
        return t, y if self.awake is None else jnp.where(self.awake, y, 0)

    def field(self, t: Time, y: State) -> State:
        return self.system.field(*self._inside(t, y))

    def jacobian(self, t: Time, y: State) -> Jacobian:
        J = self.system.jacobian(*self._inside(t, y))
        return J if self.awake is None else jnp.where(self.columns.own(self.awake), J, 0)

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
        if self.period is not None or len(self.times) <= limits.LONGEST_SCANNED_SCHEDULE:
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
def _(
    primals: tuple[Staged, Time, State, Time], tangents: tuple[Staged, Time, State, Time]
) -> tuple[State, State]:
    def midpoint_step(field: Staged, t: Time, y: State, time: Time) -> State:
        return y + time * field(t + time / 2, y + time / 2 * field(t, y))

    return jax.jvp(midpoint_step, primals, tangents)


def crossing(events: Events, curve: Curve, rtol: Time) -> Time:
    """The fraction of a step at which to end it, so that no state passes the floor by much."""
    floor, curve = jax.tree.map(events.columns.own, (events.floor, curve))
    allowed = jnp.maximum(rtol, limits.crossing_overshoot()) * floor
    pieces = limits.CROSSING_SAMPLES
    fractions = np.linspace(0, 1, pieces + 1, dtype=floor.dtype).reshape(-1, *[1] * floor.ndim)
    beyond = jnp.where(curve.start >= floor, -1, 1) * (curve.at(jnp.asarray(fractions)) - floor)
    beyond = jnp.where(floor > 0, beyond, -1)
    first = beyond[:-1]
    last = beyond[1:]
    passes = (first < allowed / 2) & (last >= allowed / 2) & (beyond > allowed).any(axis=0)
    within = (allowed / 2 - first) / jnp.where(passes, last - first, 1)
    return jnp.where(passes, fractions[:-1] + within / pieces, 1).min(axis=(0, 1))
