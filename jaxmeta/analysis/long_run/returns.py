"""Watching a trajectory for returns: to a Poincaré section, or once in each period of a forcing."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxmeta.analysis.long_run.motion import Motion
from jaxmeta.numerics.backend import (
    NO,
    Count,
    Flag,
    Mask,
    Scalar,
    Vector,
    put,
    when,
    while_loop,
    xp,
)
from jaxmeta.numerics.ode.problem import Solution
from jaxmeta.numerics.series import Samples
from jaxmeta.numerics.tolerances import attractors as limits
from jaxmeta.numerics.tolerances import equilibria


class Watch(NamedTuple):
    """A stretch of the trajectory, which took the time `span` and ends at `end`.

    At the time `when` it passed `point`. It came by there `lags` earlier or later, with `misses`
    relative to its amplitude, or infinite ones where there was no pass. `scale` has the states'
    sizes, and `units` those by which they are measured at the point, in which the oscillation has
    this `amplitude`. `passes` counts those in the first window, or is zero if nothing swings.
    """

    end: Vector
    span: Scalar
    point: Vector
    when: Scalar
    lags: Float[Array, " pass"]
    misses: Float[Array, " pass"]
    scale: Vector
    units: Vector
    amplitude: Scalar
    passes: Count
    loops: Scalar
    exhausted: Flag
    failed: Flag
    hidden: Flag

    def first_near(self) -> tuple[Scalar, Scalar]:
        """The lag and the miss of the earliest return that is worth solving from."""
        return self._earliest(self.misses < limits.NEAR_RETURN)

    def best(self) -> tuple[Scalar, Scalar]:
        """Those of the earliest that is about as close as any."""
        return self._earliest(self.misses <= 2 * self.misses.min() + limits.exact_return())

    def shortest_lag(self) -> Scalar:
        return self._earliest(xp.isfinite(self.misses))[0]

    def _earliest(self, allowed: Mask) -> tuple[Scalar, Scalar]:
        index = xp.argmin(xp.where(allowed, self.lags, xp.inf))
        return self.lags[index], xp.where(allowed[index], self.misses[index], xp.inf)


def _deep(motion: Motion, ys: Samples, scale: Vector) -> Mask:
    """The states that keep their sign through deep troughs, and are not simply fading."""
    earlier, later = xp.split(abs(ys[len(ys) % 2 :]), 2)
    keeps_sign = (ys > 0).all(axis=0) | (ys < 0).all(axis=0)
    peak = later.max(axis=0)
    recovers = peak > limits.DEEP_TROUGH * earlier.min(axis=0)
    return keeps_sign & recovers & (peak > equilibria.trace() * motion.system.sizes)


def _reached(run: Solution, start: Vector, ts: Array) -> tuple[Vector, Scalar]:
    """The last state that was reached, and its time."""
    last = xp.maximum(xp.isfinite(run.ys).all(axis=1).sum() - 1, 0)
    return xp.where(last > 0, run.ys[last], start), ts[last]


# Under forcing


def strobe(motion: Motion, y: Vector, lead: Scalar, rtol: Scalar, wanted: Flag) -> Watch:
    """Let `lead` periods pass, and then compare the state at the start of each further one."""
    assert motion.period is not None
    turns = xp.arange(limits.LONGEST_SUBHARMONIC + 1.0)
    ts = motion.period * xp.where(wanted, xp.append(0, lead + turns), 0)
    run = motion.states(y, ts, rtol)
    ys = run.ys[1:]
    end = ys[-1]
    scale = motion.system.magnitudes(abs(ys).max(axis=0), motion.system.sizes)
    # At one phase of the forcing, a density may always be in its trough.
    rare = (abs(ys).min(axis=0) > 0) & (limits.DEEP_TROUGH * abs(end) < scale)
    earlier, later = xp.split(abs(ys[1:]), 2)
    persists = 2 * later.max(axis=0) > earlier.max(axis=0)
    keeps_sign = (ys * xp.sign(end) > 0).all(axis=0)
    units = xp.where(rare & persists & keeps_sign, abs(end), scale)
    amplitude = xp.asarray(limits.STROBE_AMPLITUDE, float)
    misses = abs((ys[-2::-1] - end) / units).max(axis=1) / amplitude
    return Watch(
        end=end,
        span=ts[-1],
        point=end,
        when=ts[-1],
        lags=motion.period * turns[1:],
        misses=xp.where(xp.isfinite(misses), misses, xp.inf),
        scale=scale,
        units=units,
        amplitude=amplitude,
        passes=xp.int32(limits.LOOPS_PER_WINDOW),
        loops=lead + turns[-1],
        exhausted=NO,
        failed=~run.finished,
        hidden=run.hidden,
    )


# Without forcing


class _Section(NamedTuple):
    """A plane across the trajectory, in coordinates in which the `deep` states are logarithms."""

    deep: Mask
    widths: Vector
    centre: Vector
    heading: Vector

    def coordinates(self, ys: Samples) -> Samples:
        logarithms = xp.log(xp.where(self.deep, abs(ys), 1))
        return xp.where(self.deep, logarithms, ys) / self.widths - self.centre


def _section_through(ys: Samples, deep: Mask, scale: Vector) -> tuple[_Section, Count]:
    """The section at a late sample where the motion is fast and well resolved, and that sample."""
    widths = xp.where(deep, xp.log(abs(ys).max(axis=0)) - xp.log(abs(ys).min(axis=0)), scale)
    first = 3 * len(ys) // 4
    uncentred = _Section(deep, widths, 0 * widths, widths)
    late = uncentred.coordinates(ys[first - 1 :])
    headings = (late[2:] - late[:-2]) / 2
    speeds = abs(headings).max(axis=1)
    bends = abs(late[2:] - 2 * late[1:-1] + late[:-2]).max(axis=1)
    chosen = xp.argmax(xp.where(bends <= limits.SMOOTH_BEND * speeds, speeds, -bends))
    return _Section(deep, widths, late[1 + chosen], headings[chosen]), first + chosen


def _passes(zs: Samples, heading: Vector) -> tuple[Array, Array, Count]:
    """When, in samples, the trajectory crosses the section, how far off, and how often in all."""
    height = zs @ heading
    crossed = (height[:-1] <= 0) & (height[1:] > 0)
    found = xp.searchsorted(xp.cumsum(crossed), xp.arange(1, limits.MOST_PASSES + 1))
    index = xp.clip(found, 1, len(zs) - 3)
    before = xp.minimum(found, len(zs) - 2)
    x = (before - index + height[before] / (height[before] - height[before + 1]))[:, None]
    # Lagrange's cubic through the samples at -1, 0, 1 and 2.
    points = x * (x - 1) * ((x + 1) * zs[index + 2] - (x - 2) * zs[index - 1]) / 6
    points += (x + 1) * (x - 2) * ((x - 1) * zs[index] - x * zs[index + 1]) / 2
    ahead = points @ heading / (heading @ heading)
    distances = abs(points - ahead[:, None] * heading).max(axis=1)
    seen = (found < len(crossed)) & xp.isfinite(distances)
    times = xp.where(seen, index + x[:, 0] - ahead, xp.inf)
    return times, xp.where(seen, distances, xp.inf), crossed.sum(dtype="int32")


class _Watching(NamedTuple):
    watch: Watch
    section: _Section
    extent: Scalar
    windows: Count


def poincare(
    motion: Motion, y: Vector, window: Scalar, windows: Count, rtol: Scalar, wanted: Flag
) -> Watch:
    """Place a section within one window of time. If that shows loops, watch for more `windows`."""
    ts = window * xp.linspace(0, 1, limits.WINDOW_SAMPLES)
    blank = xp.full((limits.MOST_WINDOWS, limits.MOST_PASSES), xp.inf)

    def unfinished(state: _Watching) -> Flag:
        watch = state.watch
        sound = ~watch.failed & ~watch.exhausted & is_watchable(watch.passes)
        return wanted & ((state.windows == 0) | (sound & (state.windows < windows)))

    def advance(state: _Watching) -> _Watching:
        watch = state.watch
        run = motion.states(watch.end, xp.where(unfinished(state), ts, 0), rtol)
        state = when(state.windows == 0, lambda: _opened(motion, state, run.ys, ts), state)
        watch = state.watch
        times, distances, count = _passes(state.section.coordinates(run.ys), state.section.heading)
        lags = abs(watch.span + times * ts[1] - watch.when)
        # The pass at the point itself is no return.
        misses = xp.where(lags > 2 * ts[1], distances / state.extent, xp.inf)
        swings = (count >= 2) & (state.extent > limits.least_swing())
        end, time = _reached(run, watch.end, ts)
        watch = watch._replace(
            end=end,
            span=watch.span + time,
            lags=put(watch.lags, state.windows, lags),
            misses=put(watch.misses, state.windows, misses),
            passes=xp.where(state.windows == 0, xp.where(swings, count, 0), watch.passes),
            loops=watch.loops + count,
            exhausted=~run.finished & ~run.stalled,
            failed=run.stalled,
            hidden=run.hidden,
        )
        return state._replace(watch=watch, windows=state.windows + 1)

    zero = xp.zeros(())
    none = xp.int32(0)
    watch = Watch(y, zero, y, zero, blank, blank, y, y, zero, none, zero, NO, NO, NO)
    start = _Watching(watch, _Section(xp.zeros(len(y), bool), y, y, y), zero, none)
    watch = while_loop(unfinished, advance, start).watch
    misses = xp.where(is_watchable(watch.passes), watch.misses, xp.inf)
    return watch._replace(lags=watch.lags.ravel(), misses=misses.ravel())


def is_watchable(passes: Count) -> Flag:
    return (passes > 0) & (passes <= limits.MOST_PASSES)


def _opened(motion: Motion, state: _Watching, ys: Samples, ts: Array) -> _Watching:
    """With the section and the sizes that the first window's samples give."""
    scale = motion.system.magnitudes(abs(ys).max(axis=0), motion.system.sizes)
    deep = _deep(motion, ys, scale)
    section, index = _section_through(ys, deep, scale)
    late = ys[3 * len(ys) // 4 :]
    units = xp.where(deep, abs(ys[index]), scale)
    watch = state.watch._replace(
        point=ys[index],
        when=ts[index],
        scale=scale,
        units=units,
        amplitude=xp.minimum((xp.ptp(late, axis=0) / units).max(), 1),
    )
    extent = xp.ptp(section.coordinates(late), axis=0).max()
    return _Watching(watch, section, extent, state.windows)
