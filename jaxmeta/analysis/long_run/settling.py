"""The search for an attractor: watch the trajectory, then solve for where it is heading."""

from typing import NamedTuple

from jaxmeta.analysis.long_run import returns
from jaxmeta.analysis.long_run.motion import Motion
from jaxmeta.analysis.long_run.returns import Watch
from jaxmeta.analysis.long_run.shooting import Orbit, approaches_by, shoot
from jaxmeta.analysis.shared.labels import Status
from jaxmeta.analysis.steady.search import verified
from jaxmeta.numerics.backend import (
    NO,
    Count,
    Flag,
    Scalar,
    Vector,
    first_of,
    select,
    when,
    while_loop,
    xp,
)
from jaxmeta.numerics.roots.newton import Newton
from jaxmeta.numerics.roots.solver import find_root
from jaxmeta.numerics.tolerances import attractors as limits
from jaxmeta.numerics.tolerances import equilibria

RUNNING, EQUILIBRIUM, CYCLE, IRREGULAR, UNSETTLED, FAILED, HIDDEN = range(7)


class Settling(NamedTuple):
    """The trajectory's latest state `y`, the time `elapsed`, and the length of its next `window`.

    `swings` counts the rounds in a row that showed loops. `orbit` is the stable cycle, if one is
    known; one more round `confirms` it where it may be a shorter one that was run several times.
    In a family of cycles any error would stay, so the search starts again and is `careful`.
    It is `hasty` until a loop that seemed bound for an equilibrium has proved not to be.
    """

    y: Vector
    elapsed: Scalar
    window: Scalar
    rounds: Count
    swings: Count
    loops: Scalar
    orbit: Orbit
    confirms: Flag
    careful: Flag
    hasty: Flag
    nudged: Flag
    outcome: Count

    @property
    def failure(self) -> Status:
        """Why nothing was found, if so."""
        cases = (self.outcome == FAILED, "stalled"), (self.outcome == HIDDEN, "hidden_trough")
        return Status.first(*cases, otherwise="unsettled")


class _Rest(NamedTuple):
    """The equilibrium `y` that the trajectory is `near`, and whether that `traps` it unstably."""

    y: Vector
    attracts: Flag
    traps: Flag


def settle(motion: Motion, patience: int, allowed: Flag) -> Settling:
    """Run from the origin to a stable equilibrium or cycle, or for `patience` loops."""
    y = motion.origin()
    start = Settling(
        y=y,
        elapsed=xp.zeros(()),
        window=limits.FIRST_WINDOW / motion.system.rate,
        rounds=xp.int32(0),
        swings=xp.int32(0),
        loops=xp.zeros(()),
        orbit=Orbit.none(motion, y),
        confirms=NO,
        careful=NO,
        hasty=~NO,
        nudged=NO,
        outcome=first_of((allowed, RUNNING), otherwise=FAILED),
    )

    def advance(state: Settling) -> Settling:
        new = _round(motion, patience, state)
        in_a_family = new.orbit.closes & new.orbit.neutral & ~state.careful
        return select(in_a_family, start._replace(careful=~NO), new)

    return while_loop(lambda state: state.outcome == RUNNING, advance, start)


def _watch(motion: Motion, state: Settling) -> Watch:
    """Stretches grow from round to round, so that a long transient costs few attempts."""
    running = state.outcome == RUNNING
    rtol = xp.where(state.careful, limits.fine_rtol(), limits.watch_rtol())
    if motion.period is not None:
        lead = xp.where(state.confirms, 0, xp.clip(state.loops, *limits.STROBE_LEADS))
        lead *= limits.STEPS_PER_STRETCH if motion.scenario.discrete else 1
        return returns.strobe(motion, state.y, lead, rtol, running)
    windows = 2 ** xp.clip(state.swings - 1, 0, limits.MOST_WINDOWS.bit_length() - 1)
    return returns.poincare(motion, state.y, state.window, windows, rtol, running)


def _round(motion: Motion, patience: int, state: Settling) -> Settling:
    watch = _watch(motion, state)
    # A cycle may close only after several loops. The first near return and the best take turns.
    lag, miss = select(state.confirms | (state.swings % 2 == 1), watch.best(), watch.first_near())
    # On a sharp cycle the error of interpolation can make a late return seem the best.
    first = watch.first_near()
    lag, miss = select(
        state.confirms & (motion.period is None) & (first[1] < limits.BLURRED_RETURN),
        first,
        (lag, miss),
    )
    guess = Orbit.none(motion, watch.point)._replace(period=lag, units=watch.units)
    wanted = (state.outcome == RUNNING) & (miss < limits.NEAR_RETURN)

    def shot() -> Orbit:
        return shoot(motion, guess, watch.amplitude, state.careful, state.hasty, wanted)

    orbit = when(wanted, shot, guess)
    cycles = orbit.closes & orbit.stable
    # A trough that has proved far deeper than it was measured in is solved for again.
    shrunk = (orbit.y != 0) & (limits.DEEP_TROUGH * abs(orbit.y) < abs(guess.y))
    doubtful = (lag > watch.shortest_lag()) | (shrunk & (watch.units < watch.scale)).any()
    done = state.confirms | (cycles & ~doubtful)

    rest = _Rest(watch.end, NO, NO)
    if motion.period is None:
        rest = when(~cycles & ~done, lambda: _rest_near(motion, orbit, watch), rest)
    on_unstable_cycle = orbit.closes & ~cycles & _is_within(orbit.y, guess.y, orbit.units)
    trapped = (rest.traps | on_unstable_cycle) & ~done
    y = xp.where(trapped, _nudged(motion, watch.end, watch.scale), watch.end)
    y = xp.where(cycles, orbit.y, xp.where(rest.attracts, rest.y, y))

    watched = returns.is_watchable(watch.passes)
    loops = state.loops + xp.where(watched, watch.loops, 0)
    growth = xp.where(trapped, 1, limits.WINDOW_GROWTH)
    growth = xp.where(watch.passes > 0, limits.LOOPS_PER_WINDOW / watch.passes, growth)
    growth = xp.where(watch.exhausted, 1 / limits.WINDOW_SAMPLES, growth)
    outcome = first_of(
        (done, CYCLE),
        (watch.hidden, HIDDEN),
        (watch.failed, FAILED),
        (rest.attracts, EQUILIBRIUM),
        ((loops >= patience) & ~cycles, IRREGULAR),
        (state.rounds >= limits.MOST_ROUNDS + patience // 50, UNSETTLED),
        otherwise=RUNNING,
    )
    return Settling(
        y=y,
        elapsed=state.elapsed + xp.where(cycles, watch.when, xp.where(done, 0, watch.span)),
        window=state.window * growth,
        rounds=state.rounds + 1,
        swings=xp.where(watched, state.swings + 1, 0).astype("int32"),
        loops=loops,
        orbit=select(cycles, orbit, state.orbit),
        confirms=cycles,
        careful=state.careful,
        hasty=state.hasty & ~orbit.collapsed,
        nudged=state.nudged | trapped,
        outcome=outcome,
    )


def _is_within(a: Vector, b: Vector, scale: Vector, distance: float | None = None) -> Flag:
    return (abs(a - b) <= (distance or limits.on_saddle()) * scale).all()


def _nudged(motion: Motion, y: Vector, scale: Vector) -> Vector:
    """A small push off an unstable state, which also brings in what is absent and could invade."""
    pushed = y + limits.NUDGE * motion.disturbance(scale)
    return abs(pushed) if motion.system.nonnegative else pushed


def _rest_near(motion: Motion, orbit: Orbit, watch: Watch) -> _Rest:
    system = motion.system
    p = xp.zeros(())
    y = xp.where(orbit.collapsed, orbit.y, watch.end)
    newton = Newton(watch.scale, xp.where(orbit.collapsed, 1, limits.NEAR_RETURN))
    root = find_root(newton, system.equations(p), y, equilibria.NEWTON_STEPS)
    near = root.converged & _is_within(root.x, y, watch.scale, limits.near_rest())
    encircled = root.converged & orbit.collapsed
    encircled &= _is_within(root.x, y, watch.scale, limits.SMALL_SPIRAL)

    def judged() -> _Rest:
        rest = verified(system, p, root.x, xp.ones(len(y), bool) if system.nonnegative else None)
        eigenvalues, stable = system.stability(rest.y, p)
        leading = eigenvalues[0]
        # A trough that passes a saddle leaves it in its own time, and must not be hurried.
        overdue = (leading.imag != 0) | (leading.real * watch.span > limits.LONGEST_ESCAPE)
        stays = _is_within(root.x, watch.end, watch.scale)
        decay = -leading.real * orbit.period
        reached = near | approaches_by(orbit.multipliers, decay, 2 * limits.LINEAR_SPIRAL)
        return _Rest(rest.y, rest.ok & stable & reached, ~stable & stays & overdue)

    return when(near | encircled, judged, _Rest(y, NO, NO))
