"""The period with which a model's forcing and pulses repeat, and whether they truly do."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmeta.analysis.disturbances.generations import WHOLE
from jaxmeta.analysis.disturbances.scenario import Scenario
from jaxmeta.analysis.shared.labels import Status
from jaxmeta.numerics import checks
from jaxmeta.numerics.backend import Flag, Scalar, Vector, on_device
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.tolerances import attractors as limits
from jaxmeta.numerics.tolerances import epsilon


def period_of(scenario: Scenario, period: Any) -> Scalar | None:
    """The period that was given, or else the longest that is stated; None for an unforced flow."""
    pulses = scenario.pulses
    # A map is its own return map, with a period of one step.
    unforced = checks.as_scalar("period", 1) if scenario.discrete else None
    if period is not None:
        period = checks.as_scalar("period", period, checks.POSITIVE)
        if scenario.discrete:
            checks.require("period", period, WHOLE)
        return period if pulses is not None or scenario.field().reads(0) else unforced
    stated = [x.period for x in scenario.model.forcings.values()]
    if pulses is not None:
        if not all(pulses.repeats):
            raise ValueError(
                "A pulse must repeat to shape an attractor. Give it, or attractor, a period=."
            )
        stated += pulses.stated_periods()
    stated = [x for x in stated if x is not None]
    return jnp.stack(stated).max() if stated else unforced


def repeating(scenario: Scenario, period: Scalar | None) -> Scenario:
    """The same with pulses that have always repeated, with this period unless they state one."""
    if (pulses := scenario.pulses) is None or period is None:
        return scenario
    periods = jnp.where(np.array(pulses.repeats), pulses.periods, period)
    pulses = dataclasses.replace(
        pulses, times=pulses.times % periods, periods=periods, repeats=(True,) * len(periods)
    )
    return dataclasses.replace(scenario, pulses=pulses)


@on_device
@eqx.filter_jit
def forced_admission(scenario: Scenario, period: Scalar, start: Vector, probe: Vector) -> Status:
    """Whether a forced scenario is allowed and repeats. `probe` is a state that is not special."""
    ts = period * jnp.arange(2)
    domain = checks.NONNEGATIVE if scenario.model.nonnegative else checks.REAL
    valid = scenario.is_valid(ts) & domain.contains(start).all() & (period > 0)
    return Status.first(
        (~valid, "invalid"),
        (scenario.is_crowded(ts, None), "crowded"),
        (~_repeats(scenario, period, probe), "aperiodic"),
        otherwise="ok",
    )


def _repeats(scenario: Scenario, period: Scalar, y: Vector) -> Flag:
    """Whether the vector field and the pulses are the same in other periods as in the first."""
    phases = period * jnp.asarray((1 + irregular(64)) / 2, float)
    jumps = [x.jumps + period / 997 for x in scenario.model.forcings.values()]
    times = jnp.concatenate([phases + period, phases + 100 * period, *jumps])
    times = jnp.floor(times) if scenario.discrete else times
    field = jax.vmap(scenario.field(), (0, None))
    now = field(times % period, y)
    same = (jnp.abs(field(times, y) - now) <= limits.repeats() * jnp.abs(now).max(axis=0)).all()
    if scenario.pulses is None:
        return same
    ratios = period / scenario.pulses.periods
    return same & (jnp.abs(ratios - ratios.round()) <= 10 * epsilon() * ratios).all()
