"""A model and all that happens to it, as a problem for the solver."""

import dataclasses
import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmeta.analysis.disturbances import generations
from jaxmeta.analysis.disturbances.noise import Cells, Fluctuations
from jaxmeta.analysis.disturbances.pulse import Pulses
from jaxmeta.analysis.disturbances.snapshot import Snapshot
from jaxmeta.models.base import forcing
from jaxmeta.models.base.discrete import is_discrete, right_side
from jaxmeta.models.base.model import Model, has_valid_parameters
from jaxmeta.numerics import checks
from jaxmeta.numerics.ode.events import Events, Schedule, drift, margin
from jaxmeta.numerics.ode.problem import Control, Problem, Times
from jaxmeta.numerics.ode.system import State, Time
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.route import Dynamics
from jaxmeta.numerics.tolerances import stepping as limits
from jaxmeta.numerics.xla.cancellation import without_cancellation
from jaxmeta.numerics.xla.extension import extended
from jaxmeta.numerics.xla.staging import Staged, stage


class Scenario(eqx.Module, Dynamics):
    """`floor` is the density below which a population is extinct.

    If it `resumes`, the pulses at its first time have already acted.
    """

    model: Model | Snapshot
    shape: tuple[int, ...] = eqx.field(static=True)
    pulses: Pulses | None = None
    noise: Fluctuations | None = None
    floor: State | None = None
    resumes: Bool[Array, ""] | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def discrete(self) -> bool:
        return is_discrete(self.model)

    @property
    def in_individuals(self) -> bool:
        return self.noise is not None and self.noise.individuals

    def field(self) -> Staged:
        """The vector field, or a map's next state, on flat states."""
        field = stage(
            lambda t, y: right_side(self.model, t, y.reshape(self.shape)).ravel(),
            *self._examples(),
        )
        field = without_cancellation(field)
        return extended(field, 1) if self.model.nonnegative and not self.discrete else field

    def one_step(self) -> Staged:
        """A map with all that follows it in a step: noise, extinction, and then any pulse."""
        field = self.field()

        def step(t: Time, y: State) -> State:
            if self.noise is None:
                y = field.inline(t, y)
            else:
                assert isinstance(self.model, Snapshot)
                y = generations.noisy_step(self.model, self.noise, t, y)
            return self._disturbed(t + 1, y)

        return stage(step, *self._examples())

    def _disturbed(self, t: Time, y: State) -> State:
        """A map's state after what happens at time `t`. Nothing hides a state that has failed."""
        if self.pulses is None and self.floor is None:
            return y
        after = self.shown(y)
        if self.pulses is not None:
            still = stage(lambda t, y: jnp.zeros_like(y), *self._examples())
            times = jax.lax.stop_gradient((self.pulses.times, self.pulses.periods))
            pulses = eqx.tree_at(lambda x: (x.times, x.periods), self.pulses, times)
            after = pulses.kick(still, self.pulsed, t - 0.5, t + 0.5, after)
            if self.noise is not None and self.in_individuals:
                after = generations.in_individuals(self.noise, t, after)
            after = self.shown(after)
        return jnp.where(y < 0, y, after) if self.model.nonnegative else after

    def is_valid(self, ts: Times) -> Bool[Array, ""]:
        """Whether all is allowed. A forced model is tried at many times within `ts`."""
        parts = [x.is_valid() for x in (self.pulses, self.noise) if x is not None]
        parts += [] if self.floor is None else [checks.NONNEGATIVE.contains(self.floor).all()]
        parts += [generations.are_whole(ts, self.pulses)] if self.discrete else []
        if not self.model.forcings:
            return jnp.stack([*parts, self._is_allowed(ts[0])]).all()
        parts += map(forcing.is_valid, self.model.forcings.values())
        outputs = ts[:: len(ts) // limits.VALIDITY_OUTPUTS + 1]
        times = jnp.concatenate([self.sample_times(ts[0], ts[-1]), outputs])
        times = jnp.ceil(times) if self.discrete else times
        return jnp.stack([*parts, jax.lax.map(self._is_allowed, times).all()]).all()

    def _is_allowed(self, t: Time) -> Bool[Array, ""]:
        if isinstance(self.model, Snapshot):
            return self.model.allowed(t)
        return has_valid_parameters(self.model.at_time(t))

    def is_crowded(self, ts: Times, cells: Cells | None) -> Bool[Array, ""]:
        """Whether something repeats faster than rounding lets the time advance."""
        if self.discrete:
            return jnp.array(False)
        gaps = [x.period for x in self.schedules() if x.period is not None]
        gaps += [] if cells is None else [cells.dt]
        if self.pulses is not None:
            gaps.append(
                jnp.where(jnp.array(self.pulses.repeats), self.pulses.periods, jnp.inf).min()
            )
        return jnp.array([*gaps, jnp.inf]).min() <= 4 * margin(jnp.abs(ts).max(), self._offset())

    def sample_times(self, first: Time, last: Time) -> Times:
        """Times spread unevenly over a span, and one just after each jump."""
        spread = first + (last - first) * jnp.asarray(
            (1 + irregular(limits.VALIDITY_SAMPLES)) / 2, float
        )
        jumps = [x.each_after(first) for x in self.schedules()]
        return jnp.clip(
            jnp.concatenate([spread, *(x + 4 * margin(x, 0) for x in jumps)]), first, last
        )

    def schedules(self, sudden: bool = False) -> list[Schedule]:
        """When the forcings, or unless `sudden` their slopes too, jump."""
        chosen = (x for x in self.model.forcings.values() if forcing.is_sudden(x) or not sudden)
        return [x for x in map(forcing.stops, chosen) if x is not None]

    def pulsed(self, effect: Callable[[State], State], before: State) -> State:
        """What a pulse leaves: nothing negative, and nothing that fell below the floor."""
        after = effect(self.shown(before))
        after = jnp.where(after < 0, 0, after) if self.model.nonnegative else after
        if self.floor is None:
            return after
        gathered = jnp.where(before < self._floor(), before + after, 0)
        return jnp.where(after < self._floor(), gathered, after)

    def problem(
        self,
        ts: Times,
        y: State,
        rtol: ArrayLike,
        atol: ArrayLike | None,
        max_steps: int,
        cells: Cells | None = None,
        period: Time | None = None,
        switches: bool = True,
    ) -> Problem:
        """From `y` at ts[0], after any pulse at that time. Steps are short beside any `period`."""
        if self.discrete:
            ts = jax.lax.stop_gradient(ts)
            control = Control.iterating(ts, max_steps=max_steps, nonnegative=self.model.nonnegative)
            return Problem(self.one_step(), y, ts, control)
        field = self.field()
        control = Control.over(
            ts,
            rtol,
            atol,
            forced=field.reads(0),
            max_steps=max_steps,
            nonnegative=self.model.nonnegative,
            switches=switches,
            events=self.events(field, cells),
        )
        periods = [period, *(x.period for x in self.model.forcings.values())]
        bounds = [x / limits.STEPS_PER_PERIOD for x in periods if x is not None]
        largest = functools.reduce(jnp.minimum, bounds, control.largest_step)
        colouring = self.model.colouring if isinstance(self.model, Snapshot) else None
        control = dataclasses.replace(
            control, largest_step=jax.lax.stop_gradient(largest), colouring=colouring
        )
        return Problem(field, y, ts, control)

    def begun(self, t: Time, y: State) -> State:
        """The state `y`, after what is extinct has gone and any pulse at time `t` has acted."""
        if self.discrete:
            t = jax.lax.stop_gradient(t)
            if self.noise is not None and self.in_individuals:
                y = generations.in_individuals(self.noise, t - 1, y)
            after = self._disturbed(t, y)
            return after if self.resumes is None else jnp.where(self.resumes, y, after)
        y = y if self.floor is None else jnp.where(y >= self._floor(), y, 0)
        if self.pulses is None:
            return y
        t = jax.lax.stop_gradient(t)
        near = margin(t, self._offset())
        first = t - near - jnp.finfo(y.dtype).tiny ** 0.5
        after = self.pulses.kick(self.field(), self.pulsed, first, t + near, y)
        return after if self.resumes is None else jnp.where(self.resumes, y, after)

    def shown(self, y: Float[Array, "*time n"]) -> Float[Array, "*time n"]:
        return y if self.floor is None else jnp.where(y < self._floor(), 0, y)

    def events(self, field: Staged, cells: Cells | None) -> Events:
        sources = [*self.schedules(), *(x for x in (self.pulses, cells) if x is not None)]
        floor = None if self.floor is None else self._floor()
        if not sources:
            return Events(floor=floor)
        t, y = self._examples()

        def seen(t: Time, y: State) -> State:
            return field(t, self.shown(y))

        def kick(a: Time, b: Time, y: State) -> State:
            running = stage(seen, t, y)
            for schedule in self.schedules(sudden=True):
                y = _across(running, schedule, self._offset(), a, b, y)
            if cells is not None and self.noise is not None:
                y = cells.kick(self.noise, floor, a, b, y)
            return y if self.pulses is None else self.pulses.kick(running, self.pulsed, a, b, y)

        next_stop = stage(lambda t: jnp.stack([x.after(t) for x in sources]).min(), t)
        kicks = self.schedules(sudden=True) or self.pulses is not None or cells is not None
        next_stop, offset = jax.lax.stop_gradient((next_stop, self._offset()))
        return Events(next_stop, stage(kick, t, t, y) if kicks else None, floor, offset)

    def _examples(self) -> tuple[Time, State]:
        return jnp.zeros(()), jnp.zeros(self.shape).ravel()

    def _offset(self) -> Time:
        offsets = [x.offset for x in (*self.schedules(), self.pulses) if x is not None]
        return jax.lax.stop_gradient(jnp.stack([jnp.zeros(()), *offsets]).max())

    def _floor(self) -> State:
        """A floor of zero is none, even for a state that may be negative."""
        floor = jnp.asarray(self.floor)
        return jnp.where(floor > 0, floor, -(jnp.finfo(floor.dtype).max ** limits.NO_FLOOR))


def _across(field: Staged, schedule: Schedule, offset: Time, a: Time, b: Time, y: State) -> State:
    """`y`, with the derivative by the time of a forcing's jump in (a, b], if there is one."""
    time = schedule.after(a)
    time = jnp.where(time <= b, time, b)
    at = jax.lax.stop_gradient(time)
    side = 2 * margin(at, offset)
    return drift(field, time + side, drift(field, at - side, y, time - at), at - time)
