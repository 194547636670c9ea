"""What differs when time goes in whole steps: the times that are allowed, and the noise."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxmeta.analysis.disturbances.noise import Fluctuations
from jaxmeta.analysis.disturbances.pulse import Pulses
from jaxmeta.analysis.disturbances.snapshot import Snapshot
from jaxmeta.numerics import checks, sampling
from jaxmeta.numerics.ode.system import State, Time
from jaxmeta.numerics.tolerances import epsilon

WHOLE = checks.Domain(
    "a whole number, since a map takes whole steps",
    lambda x: (x % 1 == 0) & (abs(x) <= 1 / epsilon()),
)

# The uses of a step's random key.
_WEATHER = 0
_BIRTHS = 1
_ROUNDING = 2


def refuse_solver_options(**options: Any) -> None:
    """Raise for any that was given."""
    for name in (name for name, value in options.items() if value is not None):
        raise ValueError(
            f"{name} is an option of the solver for differential equations. A map is iterated "
            "exactly, in steps of 1, so leave it out."
        )


def require_whole_pulses(pulses: Pulses | None) -> None:
    if pulses is not None:
        checks.require("A pulse's time", pulses.times, WHOLE)
        checks.require("A pulse's period", pulses.periods, WHOLE)


def are_whole(ts: Array, pulses: Pulses | None) -> Bool[Array, ""]:
    """The same checks, for traced times."""
    times = [ts] if pulses is None else [ts, pulses.times, pulses.periods]
    return WHOLE.contains(jnp.concatenate(times)).all()


def noisy_step(model: Snapshot, noise: Fluctuations, t: Time, y: State) -> State:
    """The next state. Its random numbers depend on the time, and not on which times are shown."""
    state = y.reshape(noise.shape)
    one = jnp.ones_like(t)
    if model.counts is None:
        return noise.acted(_key(noise, t, _WEATHER), one, model.next_state(t, state).ravel(), None)
    weather = jnp.ones_like(y)
    if noise.environmental is not None:
        weather = noise.acted(_key(noise, t, _WEATHER), one, weather, None)
    key = jax.random.key_data(_key(noise, t, _BIRTHS))
    return model.counts(key, t, state, weather.reshape(noise.shape)).ravel()


def in_individuals(noise: Fluctuations, t: Time, y: State) -> State:
    """A start, or what a pulse has left, with each fraction made one individual or none."""
    return sampling.rounded(_key(noise, t, _ROUNDING), y)


def _key(noise: Fluctuations, t: Time, use: int) -> Array:
    step = jax.lax.bitcast_convert_type(t.astype(np.int32), np.uint32)
    return jax.random.fold_in(jax.random.fold_in(jax.random.wrap_key_data(noise.key), step), use)
