"""From the end of the search to an attractor's numbers, and to their derivatives."""

import functools
from typing import NamedTuple

from jaxtyping import Array, Float

from jaxmeta.analysis.long_run import sampling, settling, shooting
from jaxmeta.analysis.long_run.lyapunov import largest_exponent
from jaxmeta.analysis.long_run.measures import Measures, time_weights
from jaxmeta.analysis.long_run.motion import Motion
from jaxmeta.analysis.long_run.sampling import Phases, Sampled, Spacing
from jaxmeta.analysis.long_run.shooting import Orbit
from jaxmeta.analysis.shared.labels import Kind, Status
from jaxmeta.analysis.steady.defining import differentiable_equilibrium
from jaxmeta.analysis.steady.search import living
from jaxmeta.analysis.steady.trajectory import equilibrium_of_the_start, follow_to_rest
from jaxmeta.numerics.backend import NO, Flag, Scalar, Vector, known, select, when, xp
from jaxmeta.numerics.isolation import nan_unless, stop_gradient_unless
from jaxmeta.numerics.ode.problem import Times
from jaxmeta.numerics.spectrum import Eigenvalues
from jaxmeta.numerics.tolerances import attractors as limits
from jaxmeta.system.field import Calibration


class Shape(NamedTuple):
    """What an attractor looks like."""

    period: Scalar
    measures: Measures
    ts: Times
    ys: Float[Array, "sample *state"]


class Stability(NamedTuple):
    lyapunov: Scalar
    multipliers: Eigenvalues


class Case(NamedTuple):
    """How an answer is defined. A flag that is a Python boolean leaves the other way uncompiled.

    It `rests` at an equilibrium, or `closes` after a period. It `cycles` unless such an orbit
    stands still, as under a forcing that has no effect. It is `neutral` if it is one of a family,
    and `oversampled` if the user's samples cannot resolve it.
    """

    rests: Flag | bool
    closes: Flag | bool
    cycles: Flag | bool
    neutral: Flag | bool
    oversampled: Flag | bool


class Answer(NamedTuple):
    """All that the derivatives need. `elapsed` is the time in which the start reaches the orbit."""

    case: Case
    calibration: Calibration
    orbit: Orbit
    elapsed: Scalar
    phases: Phases
    finer_phases: Phases | None

    def lean(self) -> "Answer":
        case = Case(*map(known, self.case))
        finer = None if case.oversampled is False else self.finer_phases
        return self._replace(case=case, calibration=self.calibration.lean(), finer_phases=finer)


class Found(NamedTuple):
    status: Status
    kind: Kind
    shape: Shape
    stability: Stability
    answer: Answer


def found(motion: Motion, admitted: Status, samples: int, patience: int) -> Found:
    """Search, check the outcome against the model, and measure it."""
    system = motion.system
    zero = xp.zeros(())
    end = settling.settle(motion, patience, admitted.matches("ok"))
    rests = end.outcome == settling.EQUILIBRIUM
    closes = end.outcome == settling.CYCLE
    wanders = end.outcome == settling.IRREGULAR
    y = xp.where(closes, end.orbit.y, end.y)
    elapsed = end.elapsed
    neutral = closes & end.careful
    exponent = zero
    if motion.period is None:
        # An endless creep towards a double root can stall the watch, whose steps must interpolate.
        stalled = (end.outcome == settling.FAILED) & admitted.matches("ok")
        in_continuum = when(rests, lambda: system.is_singular(y, zero), stalled)

        def followed() -> tuple[Vector, Scalar, Flag]:
            rest, time = follow_to_rest(system, zero, living(system, zero, y, False), in_continuum)
            # A start that had to be nudged leads nowhere by itself, so there is no derivative.
            own = rest.ok & system.stability(rest.y, zero)[1]
            return xp.where(own, rest.y, y), xp.where(own, time, xp.nan), own | (rests & end.nudged)

        y, elapsed, rests = when(in_continuum, followed, (y, elapsed, rests))
        neutral |= in_continuum
        exponent = when(rests, lambda: system.spectrum(y, zero)[0][0].real, zero)
        loop = end.window / limits.LOOPS_PER_WINDOW
        stretch = limits.LOOPS_PER_STRETCH * loop
    else:
        loop = motion.period
        stretch = loop * (
            xp.ceil(limits.STEPS_PER_STRETCH / loop) if motion.scenario.discrete else 1
        )
        exponent = _decay(end.orbit.multipliers, end.orbit.period)

    def chaos() -> Scalar:
        return largest_exponent(motion, y, xp.where(wanders, stretch, 0), patience // 2 + 10)

    exponent = when(wanders, chaos, exponent)
    # A trajectory on which neighbours converge is still on its way to something regular.
    wanders &= exponent * loop > -limits.CONVERGING / patience

    span = xp.where(wanders, loop * (samples // limits.SAMPLES_PER_LOOP), 0)
    span = xp.where(closes, end.orbit.period, span)
    even = xp.arange(samples) / samples
    still = Sampled(even, 0 * even, xp.broadcast_to(y, (samples, len(y))), y, ~NO)
    coarse = when(span > 0, lambda: sampling.resolving(motion, y, span, samples, closes), still)
    cycles = closes & _moves(coarse, end.orbit.units)
    smooth = sampling.spacing_of(motion.scenario) is Spacing.SMOOTH
    oversampled = cycles & ~coarse.resolved & smooth
    count = limits.OVERSAMPLING * samples

    def finely() -> tuple[Measures, Phases, Flag]:
        fine = sampling.resolving(motion, y, xp.where(oversampled, span, 0), count, oversampled)
        return _measures(motion, fine, span, cycles), fine.phases, fine.resolved

    measured = _measures(motion, coarse, span, cycles), xp.zeros(count), coarse.resolved
    measures, finer_phases, resolved = when(oversampled, finely, measured) if smooth else measured

    status = Status.first(
        (~admitted.matches("ok"), admitted),
        ((end.outcome >= settling.FAILED) & ~rests, end.failure),
        (~xp.isfinite(coarse.ys).all(), "stalled"),
        (closes & ~_returns_to(coarse, end.orbit), "unsettled"),
        (cycles & (~resolved | _hides_a_trough(motion, measures)), "unresolved"),
        (rests | closes | wanders, "ok"),
        otherwise="unsettled",
    )
    ok = status.matches("ok")
    kind = Kind.first(
        (~ok, "none"), (cycles, "cycle"), (wanders, "irregular"), otherwise="equilibrium"
    )
    period = xp.where(cycles, span, xp.nan)
    shape = Shape(period, measures, coarse.ts, system.shaped(coarse.ys))
    stability = Stability(exponent, xp.where(cycles, end.orbit.multipliers, xp.nan))
    assert system.calibration is not None
    case = Case(ok & rests, ok & closes, ok & cycles, ok & neutral, ok & oversampled)
    orbit = end.orbit._replace(y=y, period=xp.where(closes, span, 0))
    answer = Answer(case, system.calibration, orbit, elapsed, coarse.phases, finer_phases)
    return Found(status, kind, *nan_unless((shape, stability), ok, ()), answer)


def _decay(multipliers: Eigenvalues, period: Scalar) -> Scalar:
    return xp.log(abs(multipliers[0])) / period


def _moves(sampled: Sampled, units: Vector) -> Flag:
    return (xp.ptp(sampled.ys, axis=0) > limits.closes() * units).any()


def _returns_to(sampled: Sampled, orbit: Orbit) -> Flag:
    """The check that is independent of the search: run by itself, the orbit closes."""
    miss = abs(sampled.end - sampled.ys[0])
    return (miss <= limits.near_rest() * orbit.units).all()


def _hides_a_trough(motion: Motion, measures: Measures) -> Flag:
    """Whether a density that is present comes down to the user's `atol`."""
    if motion.atol is None or not motion.system.nonnegative:
        return NO
    floor = limits.HIDDEN_TROUGH * motion.atol * motion.system.sizes
    present = measures.maximum.ravel() > limits.DEEP_TROUGH * floor
    return (present & (measures.minimum.ravel() < floor)).any()


def _measures(motion: Motion, sampled: Sampled, period: Scalar, cycles: Flag) -> Measures:
    spacing = sampling.spacing_of(motion.scenario)
    weights = time_weights(sampled.ts, period, cycles, spacing)
    return Measures.of(motion.system.shaped(sampled.ys), cycles, weights, spacing is Spacing.SMOOTH)


# Derivatives


def _both(first: Flag | bool, second: Flag | bool, unless: bool = False) -> Flag | bool:
    """`first` and `second`, or with `unless`, `first` and not `second`."""
    if unless:
        second = not second if isinstance(second, bool) else ~second
    return False if first is False or second is False else first & second


def defined_point(motion: Motion, answer: Answer) -> tuple[Vector, Scalar]:
    """The attractor's point and period, as functions of the model's parameters."""
    motion = motion.with_calibration(answer.calibration)
    case = answer.case
    orbit = answer.orbit
    zero = xp.zeros(())

    def isolated_cycle(motion: Motion, wanted: Flag | bool) -> tuple[Vector, Scalar]:
        return shooting.differentiable_cycle(motion, select(wanted, orbit, idle))

    def neutral_cycle(motion: Motion, wanted: Flag | bool) -> tuple[Vector, Scalar]:
        elapsed = xp.where(wanted, answer.elapsed, 0)
        return shooting.cycle_of_the_start(motion, select(wanted, orbit, idle), elapsed)

    def isolated_rest(motion: Motion, wanted: Flag | bool) -> tuple[Vector, Scalar]:
        return differentiable_equilibrium(motion.system, orbit.y, zero), zero

    def neutral_rest(motion: Motion, wanted: Flag | bool) -> tuple[Vector, Scalar]:
        elapsed = xp.where(wanted, answer.elapsed, 0)
        return equilibrium_of_the_start(motion.system, orbit.y, zero, elapsed), zero

    idle = orbit._replace(period=zero)
    ways = [
        (_both(case.closes, case.neutral, unless=True), isolated_cycle),
        (_both(case.closes, case.neutral), neutral_cycle),
    ]
    if motion.period is None:
        ways.append((_both(case.rests, case.neutral, unless=True), isolated_rest))
        ways.append((_both(case.rests, case.neutral), neutral_rest))
    point = orbit.y, zero
    for wanted, way in ways:
        guarded = stop_gradient_unless(motion, wanted)
        point = when(wanted, functools.partial(way, guarded, wanted), point)
    return point


def defined_shape(given: tuple[Motion, Vector, Scalar], answer: Answer) -> Shape:
    """The `Shape` again, from the attractor's point and period."""
    motion, y, period = given
    motion = motion.with_calibration(answer.calibration)
    case = answer.case
    phases = answer.phases
    cycles = xp.asarray(case.cycles)

    def at(phases: Phases, wanted: Flag | bool) -> Sampled:
        moving, start, span = stop_gradient_unless((motion, y, period), wanted)
        return sampling.at_phases(moving, start, xp.where(wanted, span, 0), phases)

    still = Sampled(phases, period * phases, xp.broadcast_to(y, (len(phases), len(y))), y, ~NO)
    coarse = when(case.cycles, lambda: at(phases, case.cycles), still)
    measures = _measures(motion, coarse, period, cycles)
    if (finer := answer.finer_phases) is not None:
        measures = when(
            case.oversampled,
            lambda: _measures(motion, at(finer, case.oversampled), period, cycles),
            measures,
        )
    period = nan_unless(period, case.cycles, motion)
    return Shape(period, measures, coarse.ts, motion.system.shaped(coarse.ys))


def defined_stability(given: tuple[Motion, Vector, Scalar], answer: Answer) -> Stability:
    """The `Stability` again, from the attractor's point and period."""
    motion, y, period = given
    motion = motion.with_calibration(answer.calibration)
    case = answer.case
    zero = xp.zeros(())

    def floquet() -> Eigenvalues:
        moving, start, span = stop_gradient_unless((motion, y, period), case.closes)
        span = xp.where(case.closes, span, 0)
        return shooting.floquet_multipliers(moving, start, span, answer.orbit.units)

    def growth() -> Scalar:
        resting, rest = stop_gradient_unless((motion.system, y), case.rests)
        return resting.differentiable(zero).spectrum(rest, zero)[0][0].real

    multipliers = when(case.closes, floquet, answer.orbit.multipliers)
    if motion.period is None:
        exponent = when(case.rests, growth, zero)
    else:
        exponent = _decay(multipliers, period)
    return Stability(exponent, nan_unless(multipliers, case.cycles, motion))
