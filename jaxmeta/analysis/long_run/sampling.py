"""When to sample a cycle: evenly if that resolves it, and otherwise where it is sharp or jumps."""

import enum
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.analysis.disturbances.scenario import Scenario
from jaxmeta.analysis.long_run.motion import Motion
from jaxmeta.numerics import series
from jaxmeta.numerics.backend import (
    NO,
    Count,
    Flag,
    Scalar,
    Vector,
    on_device,
    put,
    when,
    while_loop,
    xp,
)
from jaxmeta.numerics.ode.events import margin
from jaxmeta.numerics.ode.problem import Times
from jaxmeta.numerics.series import Samples
from jaxmeta.numerics.tolerances import attractors as limits
from jaxmeta.numerics.tolerances import equilibria

Phases = Float[Array, " sample"]
"""Times as fractions of the period, from 0 and below 1."""


class Sampled(NamedTuple):
    """The states `ys` at the times `ts`, whether they are `resolved`, and where they `end`."""

    phases: Phases
    ts: Times
    ys: Samples
    end: Vector
    resolved: Flag


class Spacing(enum.Enum):
    """Samples lie on a `SMOOTH` curve, on both sides of its `JUMPS`, or at a map's `STEPS`."""

    SMOOTH = enum.auto()
    JUMPS = enum.auto()
    STEPS = enum.auto()


def spacing_of(scenario: Scenario) -> Spacing:
    if scenario.discrete:
        return Spacing.STEPS
    jumps = scenario.pulses is not None or scenario.schedules(sudden=True)
    return Spacing.JUMPS if jumps else Spacing.SMOOTH


def at_phases(motion: Motion, y: Vector, span: Scalar, phases: Phases) -> Sampled:
    """The trajectory from `y`, at these fractions of a span of time.

    A map has one sample for each step instead, and so runs round its cycle again and again.
    """
    spacing = spacing_of(motion.scenario)
    if spacing is Spacing.STEPS:
        ts = xp.arange(len(phases) + 1.0)
        ys = motion.states(y, xp.where(span > 0, ts, 0), limits.fine_rtol()).ys
        end = ys[xp.minimum(span, len(phases)).astype("int32")]
        return Sampled(phases, ts[:-1], ys[:-1], end, span < len(phases) - 1)
    ts = span * xp.append(phases, 1)
    if spacing is Spacing.SMOOTH:
        ys = motion.states(y, ts, limits.fine_rtol()).ys
        return Sampled(phases, ts[:-1], ys[:-1], ys[-1], ~NO)
    later, apart = _on_both_sides(motion.scenario, ts[1:])
    ys = motion.states(y, xp.append(0, later), limits.fine_rtol()).ys
    # A cycle's last sample is also its first, and may have been moved up to a jump.
    ys = put(ys, 0, xp.where(later[-1] != span, ys[-1], y))
    return Sampled(phases, xp.append(later[-1] - span, later[:-1]), ys[:-1], ys[-1], apart)


def resolving(motion: Motion, y: Vector, span: Scalar, count: int, cycles: Flag) -> Sampled:
    """Even samples, unless the trajectory `cycles` and is too sharp for them."""
    even = xp.arange(count) / count
    if spacing_of(motion.scenario) is not Spacing.SMOOTH:
        return at_phases(motion, y, span, even)

    def counted(ys: Samples) -> Samples:
        """What is left of a state that dies away need not be smooth, nor periodic."""
        return xp.where(abs(ys).max(axis=0) > equilibria.trace() * motion.system.sizes, ys, 0)

    def unfinished(state: tuple[Count, Sampled]) -> Flag:
        attempts, last = state
        again = cycles & ~last.resolved & xp.isfinite(last.ys).all()
        return (attempts == 0) | (again & (attempts <= limits.REDISTRIBUTIONS))

    def advance(state: tuple[Count, Sampled]) -> tuple[Count, Sampled]:
        attempts, last = state
        phases = when(attempts > 0, lambda: _equidistributed(last.phases, counted(last.ys)), even)
        new = at_phases(motion, y, xp.where(unfinished(state), span, 0), phases)
        return attempts + 1, new._replace(resolved=_is_resolved(counted(new.ys), phases))

    nothing = Sampled(even, even, xp.zeros((count, len(y))), y, NO)
    return while_loop(unfinished, advance, (xp.int32(0), nothing))[1]


def smooth_weights(phases: Phases) -> Float[Array, " sample"]:
    """Those of the trapezoidal rule in the sample's number, round a cycle."""
    return 1 / len(phases) + series.periodic_slope(phases - np.arange(len(phases)) / len(phases))


def _relative(ys: Samples) -> Samples:
    """Each state over its size, and beside them the logarithms of those that have deep troughs."""
    size = abs(ys).max(axis=0)
    relative = ys / xp.where(size > 0, size, 1)
    logarithms = xp.log(xp.where(series.is_deep(ys), abs(relative), 1))
    return xp.concatenate([relative, logarithms], axis=1)


def _is_resolved(ys: Samples, phases: Phases) -> Flag:
    """Whether half of a cycle's samples give the same means, and they are smooth enough."""
    zs = _relative(ys)
    terms = smooth_weights(phases)[:, None] * zs[:, : ys.shape[1]]
    agree = abs(terms[::2].sum(axis=0) - terms[1::2].sum(axis=0)) <= limits.sample_error()
    return agree.all() & (abs(series.periodic_difference(zs, 6)) <= limits.ROUGHEST).all()


def _equidistributed(phases: Phases, ys: Samples) -> Phases:
    """New phases, between which the fourth differences would be about equal (de Boor 1973)."""
    count = len(phases)
    roughness = abs(series.periodic_difference(_relative(ys), 4)).max(axis=1) ** 0.25
    roughness = roughness + xp.roll(roughness, -1)
    edges = xp.append(phases, 1)
    shares = (1 - limits.EVEN_SHARE) * roughness / roughness.sum()
    shares += limits.EVEN_SHARE * xp.diff(edges)
    even = xp.arange(count) / count
    warp = xp.interp(even, xp.append(0, xp.cumsum(shares)), edges) - even

    frequencies = xp.asarray(np.fft.rfftfreq(count), float)
    waves = xp.fft.rfft(warp) * xp.exp(-2 * (np.pi * limits.WARP_SMOOTHING * frequencies) ** 2)
    smooth = even + xp.fft.irfft(waves, count)
    # Smoothing has moved the first sample off phase 0. All slide along until it is back.
    numbers = xp.arange(-count, count)
    slide = xp.interp(0, xp.concatenate([smooth - 1, smooth]), numbers)
    slid = even + xp.fft.irfft(waves * xp.exp(2j * np.pi * frequencies * slide), count)
    return slid - slid[0]


@on_device
@eqx.filter_jit
def _on_both_sides(scenario: Scenario, ts: Times) -> tuple[Times, Flag]:
    """Even times, with the two around each jump moved up to it; and whether each jump had two."""
    sources = [x for x in (*scenario.schedules(sudden=True), scenario.pulses) if x is not None]

    @jax.vmap
    def next_jumps(t: Scalar) -> Scalar:
        return jnp.stack([x.after(t) for x in sources]).min()

    fixed = jax.lax.stop_gradient(ts)
    edges = jnp.r_[0, fixed, fixed[-1] + fixed[0]] + limits.PAST_A_SAMPLE * fixed[0]
    jumps = next_jumps(edges[:-1])
    inside = jumps <= edges[1:]
    just = 4 * margin(jax.lax.stop_gradient(jumps), 2 * fixed[-1])
    moved = jnp.where(inside[:-1], jumps[:-1], jnp.where(inside[1:], (jumps - just)[1:], ts))
    twice = (next_jumps(jumps + just) <= edges[1:]).any()
    return moved, ~twice & ~(inside[:-1] & inside[1:]).any()
