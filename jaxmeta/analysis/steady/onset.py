"""The first change of stability along a curve of equilibria: a rule for stopping a continuation.

While an equilibrium is unstable, species may be lost or invade with no change of stability. The
curve then ends, and a new leg begins from the equilibrium of the new community. A new leg also
begins a stride beyond an imperfect bifurcation.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import numpy as np

from jaxmeta.analysis.shared.labels import Kind, Status
from jaxmeta.analysis.steady.admission import Credentials, admission
from jaxmeta.analysis.steady.defining import CriticalPoint, Singularity
from jaxmeta.analysis.steady.equilibrium_curve import EquilibriumCurve
from jaxmeta.analysis.steady.imperfect import striding
from jaxmeta.analysis.steady.leg import Ending, Leg, Stride
from jaxmeta.analysis.steady.search import find_equilibrium
from jaxmeta.numerics.backend import (
    Count,
    Flag,
    Mask,
    Scalar,
    Vector,
    first_of,
    put,
    select,
    when,
    while_loop,
    xp,
)
from jaxmeta.numerics.continuation.bracket import Event, locate
from jaxmeta.numerics.continuation.curve import Curve, CurvePoint, ValueMask, Values, length
from jaxmeta.numerics.continuation.interval import Interval
from jaxmeta.numerics.continuation.step import (
    ContinuationState,
    Outcome,
    blank_point,
    leaves_limits,
    predictor_corrector_step,
)
from jaxmeta.numerics.linear import Matrix
from jaxmeta.numerics.tolerances import continuation, equilibria
from jaxmeta.system.field import Calibration
from jaxmeta.system.system import System


@dataclasses.dataclass(frozen=True)
class StabilityCurve(EquilibriumCurve):
    """A curve on which only stability matters. One more boundary is where the `absent` invade."""

    absent: Mask

    angle: ClassVar[float] = continuation.SEARCH_ANGLE
    # A neutral mode counts as stable.
    hidden_side: ClassVar[float] = -1.0

    def boundaries(self, z: Vector, J: Matrix) -> Vector:
        if not self.system.nonnegative:
            return z[:0]
        rate = self.system.rate
        growth = when(self.absent.any(), lambda: self.system.invasion_growth(J, self.absent), -rate)
        return xp.append(super().boundaries(z, J), growth / (equilibria.invasion_unit() * rate))

    def invaded(self, event: Event) -> Flag:
        """Whether the absent are within one unit of growing."""
        return event.point.values[-2] > -1

    def watched(self, point: CurvePoint, sides: Values) -> ValueMask:
        """Any mode can end stability, but only the leading one can restore it."""
        places = np.arange(len(sides))
        # The values end with the invasion's boundary, and then the test for a turn.
        invasion = point.is_boundary & (places == len(sides) - 2)
        return xp.where(sides[0] > 0, (places == 0) | point.is_boundary, ~invasion)


class Search(NamedTuple):
    """A range to cross in at least `steps` steps.

    The `interval` has length 1 in its own scale, which is logarithmic if it spans many decades.
    For `track`, one step ends just past a `prediction`. That of `threshold` is NaN, and idle.
    """

    interval: Interval
    steps: int
    prediction: Scalar
    start_is_given: bool


class Onset(NamedTuple):
    """The critical point if the status is ok, and the system's calibration there.

    It `destabilises` if the equilibrium is stable on the side of the first bound. It is `smooth` if
    it is ok and no jump, so that the defining equations hold and give derivatives.
    """

    status: Status
    ok: Flag
    smooth: Flag
    destabilises: Flag
    point: CriticalPoint
    calibration: Calibration

    def lean(self) -> "Onset":
        """Without the parts that are known to be idle, so that they are not compiled."""
        return self._replace(point=self.point.lean(), calibration=self.calibration.lean())


def find_onset(system: System, credentials: Credentials, search: Search) -> Onset:
    """Follow the equilibrium from the first bound until its stability changes."""
    interval = search.interval
    admitted = admission(system, credentials, xp.stack([interval.first, interval.last]))
    allowed = admitted.matches("ok") & (interval.first != interval.last)
    origin = system.origin(interval.first)
    # A bound may conserve totals that the rest of the range does not, so it has its own system.
    places = np.array([0, continuation.ORDINARY_OFFSET, equilibria.ELSEWHERE], origin.dtype)
    at_first, system = system.calibrated_along(
        interval.at(places), system.initial_sizes(interval.first)
    )

    # A traced loop must start from values in the shapes of its results.
    z = xp.append(xp.where(allowed, origin, xp.nan), interval.first)
    curve = StabilityCurve(system, interval, system.sizes, z, xp.zeros(system.size, bool))
    blank = blank_point(curve, z, system.conservation)
    start = Leg(
        xp.int32(0),
        xp.int32(Ending.RESTART),
        z,
        xp.zeros(()),
        Event.blank(blank),
        system.sizes,
        system.conservation,
        Stride.none(origin),
    )
    leg = while_loop(
        lambda leg: leg.ending == Ending.RESTART,
        lambda leg: _next_leg(at_first, system, search, leg),
        start,
    )

    curve = EquilibriumCurve(system, interval, leg.sizes, z)
    system = curve.system_in(leg.totals)
    found = leg.ending == Ending.THRESHOLD
    point = when(found, lambda: _critical_point(curve, system, leg), _no_point(z))
    p = point.z[-1]
    # A density that passes through zero while its species is still supplied is no threshold.
    physical = ~leg.event.on_boundary | leg.event.zero[0] | point.absent.any()
    beyond = found & ((p - interval.last) * (interval.last - interval.first) > 0)
    none = beyond | (leg.ending == Ending.EXHAUSTED)
    status = Status.first(
        (~admitted.matches("ok"), admitted),
        (~allowed, "invalid"),
        (leg.ending == Ending.NO_EQUILIBRIUM, "no_equilibrium"),
        (leg.ending == Ending.JUMPED, "jumps"),
        (none & (leg.side < 0), "stays_stable"),
        (none, "stays_unstable"),
        (found & physical & xp.isfinite(point.z).all(), "ok"),
        otherwise="lost",
    )
    assert system.calibration is not None
    ok = status.matches("ok")
    return Onset(status, ok, ok & ~leg.event.jumps, ok & (leg.side <= 0), point, system.calibration)


def _no_point(z: Vector) -> CriticalPoint:
    zero = xp.zeros((), complex)
    vector = xp.zeros(len(z) - 1, complex)
    singularity = Singularity(xp.int32(0), z)
    return CriticalPoint(
        z, z, Kind.of("none"), zero, vector, vector, vector != 0, zero, singularity
    )


def _critical_point(curve: EquilibriumCurve, system: System, leg: Leg) -> CriticalPoint:
    crossing = curve.crossing(leg.event)
    # Identical patches that do not exchange all fold at once, which a diagram calls a branch point.
    folds = leg.event.turns & leg.event.zero[0] & ~leg.event.on_boundary
    # A curve turns back at a corner where one real eigenvalue jumps across zero (Feigin's rule).
    growing = (leg.event.point.is_test & (leg.event.point.signs > 0)).sum()
    folds |= leg.event.corner & crossing.kind.matches("branch") & (growing == 1)
    kind = Kind.first(
        (folds, "fold"), (crossing.kind.matches("none"), "branch"), otherwise=crossing.kind
    )
    scale = curve.fine_scale(leg.event.point.z)
    return CriticalPoint.at(system, leg.event, crossing._replace(kind=kind), scale)


def _next_leg(at_first: System, system: System, search: Search, last: Leg) -> Leg:
    """Solve for an equilibrium, continue it to an event, locate that, and say what it means."""
    interval = search.interval
    first = last.number == 0
    # Totals that are conserved only at the first bound make the equilibrium jump on leaving it.
    special = first & (at_first.conserved != system.conserved)
    y = last.next_start[:-1]
    p = last.next_start[-1]
    system = system.with_calibration(select(first, at_first.calibration, system.calibration))

    reach = xp.where(
        first & (not search.start_is_given), equilibria.AT_START, equilibria.NEAR_GIVEN_START
    )
    reach = xp.where(last.stride.reseeds(y), 0, reach)
    start = xp.maximum(y, 0) if system.nonnegative else y
    rest = find_equilibrium(system, p, start, reach, search.start_is_given and first)
    absent = rest.absent
    if search.start_is_given and system.nonnegative:
        absent &= system.invasion_growth(system.derivatives(rest.y, p).by_state, absent) < 0
    z = xp.append(rest.y, p)
    course = select(last.stride.must_be_retraced(rest), last.stride.way_back(interval, p), interval)
    curve = StabilityCurve(system, course, system.magnitudes(rest.y, system.sizes), z, absent)

    heading = put(xp.zeros_like(z), -1, course.last - course.first)
    state = ContinuationState.opening_at(
        last.event.point, z, heading, system.conservation, xp.zeros(())
    )
    state = state._replace(outcome=first_of((rest.ok, Outcome.GOING), otherwise=Outcome.LOST))
    state = continued(curve, state, search, special)

    bracketed = state.outcome == Outcome.BRACKETED
    bracket = state.bracket(curve)
    event = locate(curve, bracket, bracket.first_root(), state.context, bracketed)
    side = xp.where(state.opening, 0, bracket.sides[0])
    fades = abs(event.point.values[0]) <= equilibria.FADED * abs(bracket.start.values[0])
    # Any event ends stability, but it is regained only where the leading rate is or fades to zero.
    changes_stability = (side < 0) | event.zero[0] | fades

    # A bound is often special: a rate of exactly zero, say. Then start again just inside it.
    inside = interval.at(continuation.near_limit())
    unmoved = abs(state.behind.z[-1] - interval.first) < abs(inside - interval.first)
    stuck = first & ~bracketed & unmoved & (state.trials > 0)
    step = equilibria.past_event() / length(event.point.tangent, curve.scale(z))
    past = event.point.z + step * event.point.tangent
    ending = first_of(
        (~rest.ok & first, Ending.NO_EQUILIBRIUM),
        (side * last.side < 0, Ending.JUMPED),
        (bracketed & changes_stability, Ending.THRESHOLD),
        ((bracketed | stuck) & (last.number <= 2 * system.size), Ending.RESTART),
        (state.outcome == Outcome.ENDED, Ending.EXHAUSTED),
        otherwise=Ending.LOST,
    )
    next_start = xp.where(stuck, put(z, -1, inside), past)
    leg = Leg(
        last.number + 1, ending, next_start, side, event, curve.sizes, state.context, last.stride
    )
    if not system.nonnegative:
        return leg
    return striding(curve, rest, state, last, leg, curve.invaded(event))


def continued(
    curve: Curve, state: ContinuationState, search: Search, opens_only: Flag
) -> ContinuationState:
    """Step until an event is bracketed, a bound is reached or the curve is lost.

    A curve that `opens_only` counts as lost after its first point, whose stability is then known.
    """
    longest = 1 / (search.steps + continuation.OFF_ROUND_NUMBERS)
    margin = equilibria.PAST_PREDICTION * longest

    def step(carry: tuple[ContinuationState, Count]) -> tuple[ContinuationState, Count]:
        state, count = carry
        behind = state.behind
        speed = behind.tangent[-1] / length(behind.tangent, curve.scale(behind.z))
        to_prediction = (search.prediction - behind.z[-1]) / speed
        limit = xp.where(
            to_prediction > margin, xp.minimum(to_prediction + margin, longest), longest
        )
        state = predictor_corrector_step(curve, state, limit)
        advanced = state.outcome == Outcome.ADVANCED
        runs_off = advanced & curve.runs_off(state.behind)
        near_limit = curve.overshoot(state.behind.z) > -continuation.near_limit()
        outcome = first_of(
            (advanced & leaves_limits(curve, state.behind), Outcome.ENDED),
            (runs_off & near_limit, Outcome.ENDED),
            (runs_off, Outcome.LOST),
            (opens_only | (count > equilibria.MOST_STEPS + 4 * search.steps), Outcome.LOST),
            otherwise=state.outcome,
        )
        return state._replace(outcome=outcome), count + 1

    start = state, xp.int32(0)
    return while_loop(lambda carry: carry[0].outcome <= Outcome.ADVANCED, step, start)[0]
