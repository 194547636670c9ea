"""How likely is extinction, and how soon?"""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from jaxmeta.analysis import simulate
from jaxmeta.analysis.disturbances.course import Course
from jaxmeta.analysis.disturbances.noise import Noise
from jaxmeta.analysis.disturbances.pulse import Pulse
from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Status
from jaxmeta.analysis.shared.result import STATE, Result, shared_axis
from jaxmeta.models.base.model import Model, state_axes
from jaxmeta.numerics import checks
from jaxmeta.numerics.isolation import frozen, nan_unless, without_derivative

_CONFIDENCE = checks.Domain("above 0 and below 1", lambda x: (x > 0) & (x < 1))
_MOST_VALUES = 2**22


class Extinction(Result):
    """The `probability` that a compartment is absent from every patch at one of the `ts` so far.

    `times` holds each replicate's time of loss, or infinity; it is the middle of the gap in `ts`
    in which that fell. `mean_time` is NaN unless all were lost, and `median_time` unless half were.
    Each `interval` is (low, high). `occupancy` is the share of replicates present in each place.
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

    Demographic noise reaches zero by itself, and environmental noise needs `extinct_below`.

    >>> decline = jm.ODE(lambda t, y, p: -0.5 * y, [1.0])
    >>> risk = jm.extinction(decline, jnp.arange(41), noise=jm.Noise(demographic=1), key=0)
    >>> print(risk.probability[-1])
    [1.]
    """
    y0, (ts, rtol, atol, dt) = (
        inputs.check_start(model, y0),
        simulate.check_settings(model, ts, rtol, atol, dt),
    )
    if noise is None:
        raise TypeError("Without noise every replicate is the same. Use simulate(extinct_below=).")
    course = simulate.course_of(model, pulses, noise, key, extinct_below)
    if extinct_below is None and noise.demographic is None:
        raise ValueError("Environmental noise never takes a density to zero. Give extinct_below=.")
    level = checks.as_scalar("confidence", confidence, _CONFIDENCE)
    counts = checks.as_count("replicates", replicates, 2), checks.as_count("max_steps", max_steps)
    return _extinction(course, ts, y0, (rtol, atol, dt), level, *counts)


@eqx.filter_jit
def _extinction(
    course: Course, ts: Array, y0: Any, steps: Any, level: Array, replicates: int, max_steps: int
) -> Extinction:
    given = eqx.filter((course, ts, y0), eqx.is_inexact_array)
    course, ts, y0, (rtol, atol, dt) = frozen((course, ts, y0, steps))
    noise: Any = course.noise
    axes = state_axes(course.model)

    def present(key: Array) -> tuple[Bool[Array, "time *state"], Status]:
        one = eqx.tree_at(lambda x: x.noise.key, course, jax.random.key_data(key))
        run = simulate.run(one, ts, y0, rtol, atol, None, dt, max_steps)
        return run.ys > 0, run.status

    keys = jax.random.split(jax.random.wrap_key_data(noise.key), replicates)
    # Equal batches are compiled once, and the surplus repeats the first keys.
    batches = -(-replicates * len(ts) * jnp.zeros(course.shape).size // _MOST_VALUES)
    size = -(-replicates // batches)
    padded = keys[jnp.arange(batches * size).reshape(batches, size) % replicates]
    there, statuses = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:])[:replicates], jax.lax.map(jax.vmap(present), padded)
    )
    anywhere = there.any(axis=-1) if axes and axes[-1][0] == "patch" else there
    # What starts absent, to be released later, is lost only after it has been there.
    arrived = (jnp.cumsum(anywhere, axis=1) > 0) | ~anywhere.any(axis=1, keepdims=True)
    lost = jnp.cumsum(arrived & ~anywhere, axis=1) > 0
    first = jnp.argmax(lost, axis=1)
    early, late = (
        jnp.where(lost[:, -1], ts[i], jnp.inf) for i in (jnp.maximum(first - 1, 0), first)
    )

    z, times = ndtri((1 + level) / 2), (early + late) / 2
    fields = (
        lost.mean(axis=0, dtype=float),
        _wilson(lost.mean(axis=0, dtype=float), replicates, z),
        *_median(early, late, level),
        *_mean(early, late, z),
        times,
        there.mean(axis=0, dtype=float),
    )
    failures = statuses != "ok"
    status = Status.first(
        (~_CONFIDENCE.contains(level), "invalid"),
        (failures.all(), statuses[0]),
        (failures.any(), "incomplete"),
        otherwise="ok",
    )
    kept = nan_unless(fields, status.matches("ok"), given)
    # Replicates that did run keep their times.
    times = jnp.where(failures.reshape(-1, *[1] * (times.ndim - 1)), jnp.nan, times)
    fields = without_derivative((*kept[:-2], times, kept[-1]), jnp.array(False), given)
    return Extinction(ts, *fields, status=status, axes=axes)


def _wilson(share: Array, count: int, z: Array) -> Array:
    """Wilson's (1927) interval, which holds near 0 and 1 too."""
    centre = share + z**2 / (2 * count)
    half = z * jnp.sqrt(share * (1 - share) / count + z**2 / (4 * count**2))
    return jnp.clip(jnp.stack([centre - half, centre + half]) / (1 + z**2 / count), 0, 1)


def _median(early: Array, late: Array, level: Array) -> tuple[Array, Array]:
    """With the interval between order statistics, which assumes no distribution."""
    count, early, late = len(early), jnp.sort(early, axis=0), jnp.sort(late, axis=0)
    below = jnp.cumsum(jax.scipy.stats.binom.pmf(jnp.arange(count), count, 0.5))
    rank = (below <= (1 - level) / 2).sum()
    median = jnp.mean(((early + late) / 2)[(count - 1) // 2 : count // 2 + 1], axis=0)
    low, high = early[jnp.maximum(rank - 1, 0)], late[count - jnp.maximum(rank, 1)]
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
