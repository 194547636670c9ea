"""Harvests, releases and disturbances at exact times."""

from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmeta.models.base.functions import held
from jaxmeta.numerics import checks
from jaxmeta.numerics.backend import when
from jaxmeta.numerics.ode.events import Schedule, drift
from jaxmeta.numerics.ode.system import State, Time
from jaxmeta.numerics.xla.fingerprint import snapshot
from jaxmeta.numerics.xla.staging import Staged


class Pulse(eqx.Module):
    """At `time`, or at each of several, the state y becomes `effect(y)`; then again every `period`.

    Pulses at one time act in the order in which they are listed, and an output at that time shows
    the state after them. A density that would be negative is zero.

    >>> decay = jm.ODE(lambda t, y, p: -y, [1.0])
    >>> run = jm.simulate(decay, [0, 1, 2], pulses=[jm.Pulse(1, lambda y: y + 2)])
    >>> print(run.ys.ravel().round(4))
    [1.     2.3679 0.8711]
    """

    time: Float[Array, "*time"]
    effect: Callable[[Array], Any]
    period: Float[Array, ""] | None

    def __init__(self, time: Any, effect: Callable[[Array], Any], *, period: Any = None) -> None:
        if not callable(effect):
            raise TypeError(
                f"effect must be a function such as lambda y: y / 2, but got {effect!r}."
            )
        self.time = checks.as_floats("time", time)
        self.effect = held(effect)
        self.period = (
            None if period is None else checks.as_scalar("period", period, checks.POSITIVE)
        )


class Pulses(eqx.Module):
    """All the pulses of a run in one table, which names one of the distinct `effects` for each."""

    times: Float[Array, " pulse"]
    periods: Float[Array, " pulse"]
    choices: tuple[int, ...] = eqx.field(static=True)
    repeats: tuple[bool, ...] = eqx.field(static=True)
    effects: tuple[Staged, ...]

    @classmethod
    def of(cls, pulses: Any, shape: tuple[int, ...]) -> "Pulses | None":
        pulses = [] if pulses is None else [pulses] if isinstance(pulses, Pulse) else list(pulses)
        effects: dict[Hashable, Staged] = {}
        choices: list[int] = []
        for pulse in pulses:
            if not isinstance(pulse, Pulse):
                raise TypeError(f"pulses must list jm.Pulse(time, effect), but has {pulse!r}.")
            effect = _flat_effect(pulse, shape)
            key = effect.program, tuple(map(id, effect.constants))
            effects.setdefault(key, effect)
            choices += [list(effects).index(key)] * pulse.time.size
        if not choices:
            return None
        periods = [x.period for x in pulses for _ in range(x.time.size)]
        return cls(
            jnp.concatenate([x.time.ravel() for x in pulses]),
            jnp.array([1.0 if x is None else x for x in periods]),
            tuple(choices),
            tuple(x is not None for x in periods),
            tuple(effects.values()),
        )

    def is_valid(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.times).all() & checks.POSITIVE.contains(self.periods).all()

    def stated_periods(self) -> list[Time | None]:
        """Each pulse's period, or None if it acts once."""
        return [self.periods[i] if repeats else None for i, repeats in enumerate(self.repeats)]

    def each_after(self, t: Time) -> Float[Array, " pulse"]:
        once = Schedule(self.times, None, False).each_after(t)
        if not any(self.repeats):
            return once
        again = Schedule(self.times, self.periods, False).each_after(t)
        return jnp.where(np.array(self.repeats), again, once)

    def after(self, t: Time) -> Time:
        return self.each_after(t).min()

    @property
    def offset(self) -> Time:
        return jnp.where(np.array(self.repeats), jnp.abs(self.times) + self.periods, 0).max()

    def kick(
        self, field: Staged, pulsed: Callable[..., State], a: Time, b: Time, y: State
    ) -> State:
        """Apply those in (a, b]. `pulsed(effect, y)` gives the outcome of each."""
        branches = [lambda y, effect=effect: effect(y) for effect in self.effects]

        def apply(y: State, row: tuple[Time, Array]) -> tuple[State, None]:
            time = jnp.where(row[0] <= b, row[0], b)
            delay = time - jax.lax.stop_gradient(time)

            def act() -> State:
                before = drift(field, b, y, delay)
                after = pulsed(lambda y: jax.lax.switch(row[1], branches, y), before)
                return drift(field, b + delay, after, -delay)

            return when(row[0] <= b, act, y), None

        return jax.lax.scan(apply, y, (self.each_after(a), jnp.array(self.choices)))[0]


def _flat_effect(pulse: Pulse, shape: tuple[int, ...]) -> Staged:
    def effect(y: State) -> State:
        try:
            after = jnp.asarray(pulse.effect(y.reshape(shape)), float)
        except (TypeError, ValueError) as error:
            error.add_note(f"This arose in a pulse's effect, which gets a state of shape {shape}.")
            raise
        if after.shape != shape:
            raise ValueError(
                f"A pulse's effect must return the state's shape, {shape}, but returned shape "
                f"{after.shape}. To change one part, use y.at[...].add or y.at[...].multiply."
            )
        return after.ravel()

    return snapshot(effect, jnp.zeros(shape).ravel())
