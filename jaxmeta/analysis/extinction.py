"""How likely is extinction, and how soon?"""

import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxmeta.analysis import simulate
from jaxmeta.analysis.disturbances.noise import Noise
from jaxmeta.analysis.disturbances.pulse import Pulse
from jaxmeta.analysis.disturbances.scenario import Scenario
from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Status
from jaxmeta.analysis.shared.result import STATE, Result, shared_axis
from jaxmeta.models.base.model import Axes, Model, state_axes
from jaxmeta.numerics import checks, memory, sampling
from jaxmeta.numerics.backend import stop_gradient
from jaxmeta.numerics.isolation import nan_unless, without_derivative
from jaxmeta.numerics.progress import Stopwatch
from jaxmeta.numerics.tolerances import stepping as limits
from jaxmeta.numerics.xla.staging import outside_any_trace

# Its number, key and status, and its times of loss as they are sorted.
_BYTES_PER_REPLICATE = 64

Presence = Bool[Array, "replicate time *state"]


class Extinction(Result):
    """The `probability` that a compartment is absent from every patch at one of the `ts` so far.

    `times` holds each replicate's time of loss, or infinity; it is the middle of the gap in `ts`
    in which that fell, or on a map of the steps in it. `mean_time` is NaN unless all were lost, and
    `median_time` unless half were. Each `interval` is (low, high). `occupancy` is the share of
    replicates present in each place.
    """

    ts: Float[Array, " time"]
    probability: Float[Array, "time compartment"]
    probability_interval: Float[Array, "2 time compartment"]
    median_time: Float[Array, " compartment"]
    median_interval: Float[Array, "2 compartment"]
    mean_time: Float[Array, " compartment"]
    mean_interval: Float[Array, "2 compartment"]
    times: Float[Array, "replicate compartment"]
    occupancy: Float[Array, "time *state"]

    _dims: ClassVar = {
        "ts": ("time",),
        "probability": ("time", "*group"),
        "probability_interval": ("bound", "time", "*group"),
        **dict.fromkeys(("median_time", "mean_time"), ("*group",)),
        **dict.fromkeys(("median_interval", "mean_interval"), ("bound", "*group")),
        "times": ("replicate", "*group"),
        "occupancy": ("time", STATE),
    }

    def _dimensions(self, name: str) -> tuple[str, ...]:
        group = [axis for axis, _ in self.axes if axis != "patch"]
        declared = super()._dimensions(name)
        return tuple(axis for x in declared for axis in (group if x == "*group" else [x]))

    def _coordinates(self) -> dict[str, Any]:
        times = shared_axis(self.ts)
        return {"bound": ["low", "high"]} | ({} if times is None else {"time": times})


def extinction(
    model: Model,
    ts: Any,
    y0: Any = None,
    *,
    noise: Noise,
    key: Any,
    extinct_below: Any = None,
    pulses: Sequence[Pulse] = (),
    replicates: int = 1000,
    confidence: float = 0.95,
    rtol: Any = None,
    atol: Any = None,
    dt: Any = None,
    max_steps: int = 1_000_000,
) -> Extinction:
    """Run `simulate` with the keys `jax.random.split(key, replicates)`, and count the losses.

    Demographic noise and whole individuals reach zero by themselves, and environmental noise needs
    `extinct_below`.

    >>> decline = jm.ODE(lambda t, y, p: -0.5 * y, [1.0])
    >>> risk = jm.extinction(decline, jnp.arange(41), noise=jm.Noise(demographic=1), key=0)
    >>> print(risk.probability[-1])
    [1.]
    """
    y0 = inputs.check_start(model, y0)
    settings = simulate.Settings.checked(ts, rtol, atol, dt, max_steps)
    simulate.check_steps(model, settings.ts, rtol=rtol, atol=atol, dt=dt)
    if noise is None:
        raise TypeError("Without noise every replicate is the same. Use simulate(extinct_below=).")
    scenario = simulate.scenario_of(model, pulses, noise, key, extinct_below)
    if extinct_below is None and noise.demographic is None and not noise.individuals:
        raise ValueError("Environmental noise never takes a density to zero. Give extinct_below=.")
    level = checks.as_scalar("confidence", confidence, sampling.CONFIDENCE)
    replicates = checks.as_count("replicates", replicates, 2)
    _require_memory(replicates, len(settings.ts), math.prod(scenario.shape), state_axes(model))
    scenario = simulate.as_it_is_now(scenario)
    there, statuses = _replicates(*stop_gradient((scenario, settings, y0)), replicates)
    given = eqx.filter((scenario, settings.ts, y0), eqx.is_inexact_array)
    axes = state_axes(model)
    return _statistics(there, statuses, settings.ts, level, axes, given, scenario.discrete)


def _require_memory(replicates: int, times: int, states: int, axes: Axes) -> None:
    """A flag for each state is held twice, and a running count for each compartment."""
    patches = len(dict(axes).get("patch") or [0])
    size = replicates * (times * (2 * states + 8 * states // patches) + _BYTES_PER_REPLICATE)
    memory.require(
        f"record of {replicates:,} replicates at {times:,} times",
        size,
        "Lower replicates, or give fewer ts.",
    )


def _replicates(
    scenario: Scenario, settings: simulate.Settings, y0: Array | None, count: int
) -> tuple[Presence, Status]:
    """Equal batches are compiled once, and the surplus repeats the first replicates."""
    states = math.prod(scenario.shape)
    by_memory = math.ceil(count * len(settings.ts) * states / limits.MOST_REPLICATE_VALUES)
    batches = max(by_memory, math.ceil(count / limits.MOST_REPLICATES))
    numbers = np.arange(batches * math.ceil(count / batches)).reshape(batches, -1) % count
    one_batch = functools.partial(_batch, scenario, settings, y0, count)
    if checks.is_traced((scenario, settings, y0)):
        found = jax.lax.map(one_batch, numbers)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)
    parts = []
    with Stopwatch("Replicates") as stopwatch, outside_any_trace():
        for row in numbers:
            parts.append(jax.device_get(one_batch(row)))
            stopwatch.tick(len(row))
    return jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)


@eqx.filter_jit
def _batch(
    scenario: Scenario,
    settings: simulate.Settings,
    y0: Array | None,
    count: int,
    numbers: Int[ArrayLike, " replicate"],
) -> tuple[Presence, Status]:
    def present(key: Array) -> tuple[Bool[Array, "time *state"], Status]:
        one = eqx.tree_at(lambda x: x.noise.key, scenario, jax.random.key_data(key))
        run = simulate.run(one, settings, y0)
        return run.ys > 0, run.status

    assert scenario.noise is not None
    keys = jax.random.split(jax.random.wrap_key_data(scenario.noise.key), count)
    return jax.vmap(present)(keys[numbers])


@eqx.filter_jit
def _statistics(
    there: Presence,
    statuses: Status,
    ts: Array,
    level: Array,
    axes: Axes,
    given: PyTree[Array],
    discrete: bool,
) -> Extinction:
    replicates = len(there)
    ts = stop_gradient(ts)
    anywhere = there.any(axis=-1) if axes and axes[-1][0] == "patch" else there
    # What starts absent, to be released later, is lost only after it has been there.
    arrived = (jnp.cumsum(anywhere, axis=1) > 0) | ~anywhere.any(axis=1, keepdims=True)
    lost = jnp.cumsum(arrived & ~anywhere, axis=1) > 0
    first = jnp.argmax(lost, axis=1)
    early, late = (
        jnp.where(lost[:, -1], ts[i], jnp.inf) for i in (jnp.maximum(first - 1, 0), first)
    )
    # On a map, the first step at which it can have been absent is the one after it was last seen.
    early = jnp.minimum(early + 1, late) if discrete else early

    z = ndtri((1 + level) / 2)
    times = (early + late) / 2
    fields = (
        lost.mean(axis=0, dtype=float),
        sampling.wilson_interval(lost.mean(axis=0, dtype=float), replicates, z),
        *_median(early, late, level),
        *_mean(early, late, z),
        times,
        there.mean(axis=0, dtype=float),
    )
    failures = statuses != "ok"
    status = Status.first(
        (~sampling.CONFIDENCE.contains(level), "invalid"),
        (failures.all(), statuses[0]),
        (failures.any(), "incomplete"),
        otherwise="ok",
    )
    kept = nan_unless(fields, status.matches("ok"), given)
    # Replicates that did run keep their times.
    times = jnp.where(failures.reshape(-1, *[1] * (times.ndim - 1)), jnp.nan, times)
    fields = without_derivative((*kept[:-2], times, kept[-1]), jnp.array(False), given)
    return Extinction(ts, *fields, status=status, axes=axes)


def _median(early: Array, late: Array, level: Array) -> tuple[Array, Array]:
    """With the interval between order statistics, which assumes no distribution."""
    count = len(early)
    early = jnp.sort(early, axis=0)
    late = jnp.sort(late, axis=0)
    below = jnp.cumsum(jax.scipy.stats.binom.pmf(jnp.arange(count), count, 0.5))
    rank = (below <= (1 - level) / 2).sum()
    median = jnp.mean(((early + late) / 2)[(count - 1) // 2 : count // 2 + 1], axis=0)
    low = early[jnp.maximum(rank - 1, 0)]
    high = late[count - jnp.maximum(rank, 1)]
    interval = jnp.where(rank > 0, jnp.stack([low, high]), jnp.nan)
    return jnp.where(jnp.isinf(median), jnp.nan, median), jnp.where(
        jnp.isinf(median), jnp.nan, interval
    )


def _mean(early: Array, late: Array, z: Array) -> tuple[Array, Array]:
    """With the normal interval, widened by what the gaps between times leave open."""
    times = (early + late) / 2
    half = z * times.std(axis=0, ddof=1) / len(times) ** 0.5
    return times.mean(axis=0) + 0 * half, jnp.stack(
        [early.mean(axis=0) - half, late.mean(axis=0) + half]
    )
