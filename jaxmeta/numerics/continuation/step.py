"""A step of pseudo-arclength continuation: Euler's predictor, Newton's corrector, the next length.

Once a test function has changed sign, the same steps divide its bracket until that is tight.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxmeta.numerics import linear
from jaxmeta.numerics.backend import (
    NO,
    YES,
    Count,
    Flag,
    Scalar,
    Vector,
    either,
    first_of,
    on_numpy,
    select,
    xp,
)
from jaxmeta.numerics.continuation.bracket import Bracket
from jaxmeta.numerics.continuation.curve import (
    Context,
    Curve,
    CurveLinearisation,
    CurvePoint,
    Values,
    length,
    unit,
)
from jaxmeta.numerics.roots.newton import Newton
from jaxmeta.numerics.roots.solver import Equations, Linearisation, find_root
from jaxmeta.numerics.tolerances import continuation


class Outcome(enum.IntEnum):
    """What a step came to. From `ENDED` on, the curve is over, and from `LOST` on it has failed."""

    GOING = 0
    ADVANCED = 1
    BRACKETED = 2
    ENDED = 3
    ARRIVED = 4
    DROPPED = 5
    LOST = 6
    UNBOUNDED = 7
    UNRESOLVED = 8
    FULL = 9
    NO_START = 10


class Prediction(NamedTuple):
    """A guess, the curve's direction there, the normal of the corrector's plane, and the step."""

    z: Vector
    direction: Vector
    normal: Vector
    h: Scalar


class ContinuationState(NamedTuple):
    """All up to `behind` is known. While `closing`, some value changes sign by `ahead`, and
    `division` is the next point to try between the two.

    `sides` holds the last clear sign of each value, and `h` the length to try next. `trials` counts
    the steps since the last advance.

    A curve is `opening` until its first point is corrected, which lies `h` from the given start.
    With h = 0 that is the start itself. A positive h steps off a start that is singular. A negative
    h begins behind the start, and the next step is `straddling` it, so an event there is seen.
    """

    behind: CurvePoint
    ahead: CurvePoint
    division: Prediction
    context: Context
    sides: Values
    h: Scalar
    opening: Flag
    straddling: Flag
    closing: Flag
    trials: Count
    outcome: Count

    @classmethod
    def opening_at(
        cls, blank: CurvePoint, z: Vector, direction: Vector, context: Context, h: Scalar
    ) -> "ContinuationState":
        start = blank._replace(z=z, tangent=direction)
        zero = xp.int32(0)
        sides = xp.zeros_like(blank.values)
        division = Prediction(z, direction, direction, h)
        return cls(start, start, division, context, sides, h, YES, NO, NO, zero, zero)

    def bracket(self, curve: Curve) -> Bracket:
        return Bracket.between(curve, self.behind, self.ahead, self.sides)


def blank_point(curve: Curve, z: Vector, context: Context) -> CurvePoint:
    """Zeros in the shapes of the curve's points."""

    def point() -> CurvePoint:
        # At NaN every iteration ends at once.
        return curve.point(z, z, curve.read(xp.nan * z, context))

    example = point() if on_numpy() else jax.eval_shape(point)
    return jax.tree.map(lambda x: xp.zeros(x.shape, x.dtype), example)


def predict(curve: Curve, state: ContinuationState, longest: Scalar) -> Prediction:
    """Along the tangent, but not far past where a test function is heading, nor past a limit."""
    scale = curve.scale(state.behind.z)
    point = state.behind.per(1.0, scale)
    sides = xp.where(state.sides == 0, point.signs, state.sides)
    nearing = point.is_test & curve.watched(point, sides) & (point.values * point.slopes < 0)
    nearing &= abs(point.values) > continuation.CLEAR_OF_ROUNDING * point.rounding
    to_zero = xp.where(nearing, -point.values / point.slopes, xp.inf).min()
    cautious = xp.maximum(continuation.PAST_ZERO * to_zero, continuation.kink_step())
    free = state.opening | state.straddling
    h = xp.where(free, state.h, xp.minimum(xp.minimum(state.h, longest), cautious))

    lower, upper = curve.limits()
    limit = xp.where(point.tangent > 0, upper, lower)
    to_limit = xp.where(point.tangent == 0, xp.inf, (limit - point.z) / point.tangent)
    lands = ~free & (to_limit.min() <= continuation.LONGEST_STRETCH * h)
    held = lands & (np.arange(len(limit)) == xp.argmin(to_limit))
    h = xp.where(lands, to_limit.min(), h)
    guess = xp.where(held, limit, point.z + h * point.tangent)
    return Prediction(guess, point.tangent, xp.where(held | ~lands, point.tangent, 0), h)


class Correction(NamedTuple):
    """A point on the curve, and the unit tangent there."""

    z: Vector
    tangent: Vector
    context: Context
    converged: Flag

    def follows(self, guess: Vector, direction: Vector, h: Scalar, scale: Vector) -> Flag:
        """Whether a step of length `h` stayed on its own curve, rather than jumping to another."""
        cosine = (self.tangent * unit(direction, scale) / scale**2).sum()
        close = length(self.z - guess, scale) <= continuation.LARGEST_CORRECTION * h
        return self.converged & (cosine > continuation.LEAST_COSINE) & close


def correct(
    linearise: Callable[[Vector, Context], CurveLinearisation],
    guess: Vector,
    normal: Vector,
    scale: Vector,
    context: Context,
    polish: Flag = NO,
) -> Correction:
    """Where the curve meets the plane through `guess` across `normal`, by damped Newton steps.

    Near a branch point the tangent is so sensitive that it needs the `polish` of one more step.
    """
    row = unit(normal, scale) / scale**2

    def in_plane(z: Vector) -> Linearisation:
        residual, jacobian, by_last, local = linearise(z, context)
        residual = xp.append(residual, (row * (z - guess)).sum())
        return Linearisation(residual, linear.bordered(jacobian, by_last, row), local)

    # The tangent is the root's response to a shift of the plane, which Newton's last factors give.
    shift = xp.asarray(np.arange(len(guess)) == len(guess) - 1, float)
    newton = Newton(scale, tolerance=continuation.corrected_step(), forcing=shift, polish=polish)
    root = find_root(newton, Equations(in_plane), guess, continuation.CORRECTOR_STEPS, context)
    tangent = unit(root.state.response, scale)
    return Correction(root.x, tangent, root.aux, root.converged & xp.isfinite(tangent).all())


def predictor_corrector_step(
    curve: Curve, state: ContinuationState, longest: Scalar
) -> ContinuationState:
    """Try one more point: onwards, or within the bracket."""
    prediction = select(state.closing, state.division, predict(curve, state, longest))
    scale = curve.scale(state.behind.z)
    corrected = correct(
        curve.linearise, prediction.z, prediction.normal, scale, state.context, state.closing
    )
    coasts = ~corrected.follows(prediction.z, prediction.direction, prediction.h, scale)
    coasts &= _just_past_boundary(curve, state, prediction)
    uncorrected = Correction(prediction.z, unit(prediction.direction, scale), state.context, YES)
    corrected = select(coasts, uncorrected, corrected)
    step = xp.where(state.opening, continuation.opening_step(), prediction.h)
    offset = continuation.SLOPE_OFFSET * step
    point = curve.probe(corrected.z, corrected.tangent, corrected.context, offset)
    corrected = corrected._replace(converged=corrected.converged & point.sound)

    context = select(corrected.converged, corrected.context, state.context)
    state = state._replace(context=context, trials=state.trials + 1)
    trial = curve, state, prediction, corrected, point
    after = either(state.opening, lambda: _opened(*trial), lambda: _judged(*trial))
    return either(after.closing, lambda: _closing_in(curve, after), lambda: after)


def _just_past_boundary(curve: Curve, state: ContinuationState, prediction: Prediction) -> Flag:
    """Whether a step crosses a boundary, and is so short that the tangent can stand for the curve.

    Past a boundary the equations may be mere extrapolation, and the curve bends or ends there.
    """
    point = state.behind.per(prediction.h, curve.scale(state.behind.z))
    crosses = point.is_boundary & (point.signs < 0) & (point.values + point.slopes > point.rounding)
    short = length(point.tangent, curve.fine_scale(point.z)) <= continuation.tangent_step()
    return crosses.any() & short & ~(state.opening | state.closing)


def _closing_in(curve: Curve, state: ContinuationState) -> ContinuationState:
    """Unless the bracket is tight, divide it just beside its root, towards the further end."""
    bracket = state.bracket(curve)
    root = bracket.first_root()
    beside = xp.where(root.fraction < 0.5, continuation.BESIDE_ROOT, -continuation.BESIDE_ROOT)
    fraction = xp.where(root.reliable, root.fraction + beside, continuation.OFF_CENTRE)
    fraction = xp.minimum(fraction, state.h / bracket.distance)
    guess, velocity = bracket.at(fraction)
    return state._replace(
        division=Prediction(guess, velocity, velocity, fraction * bracket.distance),
        outcome=first_of(
            (bracket.is_tight(curve, root), Outcome.BRACKETED), otherwise=state.outcome
        ),
    )


def _judged(
    curve: Curve,
    state: ContinuationState,
    prediction: Prediction,
    corrected: Correction,
    point: CurvePoint,
) -> ContinuationState:
    """The state after an ordinary step: past the point, closing in on an event, or shortened."""
    h = prediction.h
    scale = curve.scale(state.behind.z)
    adjacent = length(point.z - prediction.z, scale) <= continuation.kink_correction()
    valid = corrected.follows(prediction.z, prediction.direction, h, scale)
    valid |= corrected.converged & adjacent & (h <= continuation.kink_step())
    valid &= (
        state.closing | state.straddling | (curve.overshoot(point.z) <= continuation.at_limit())
    )

    step = Bracket.between(curve, state.behind, point, state.sides)
    fine = length(point.z - state.behind.z, curve.fine_scale(state.behind.z))
    event = valid & step.crossed.any()
    passed = valid & ~event & (step.uneventful() | (fine <= continuation.touching_step()))

    turned = length(point.tangent - unit(prediction.direction, scale), scale)
    grown = h * xp.clip(curve.angle / turned, 0.5, continuation.STEP_FACTOR)
    # A step that was cut short for another reason says nothing against the length that was due.
    grown = xp.where(state.closing | (grown > h), xp.maximum(grown, state.h), grown)
    h = xp.where(passed | event, xp.minimum(grown, 1), h / continuation.STEP_FACTOR)

    # A bracket with no curve between its ends came from a jump, and is given up.
    closing = (state.closing | event) & valid
    advanced = passed & ~closing
    stalled = ~(h > continuation.shortest_step()) | (state.trials > continuation.MOST_TRIALS)
    near_limit = curve.overshoot(state.behind.z) > -continuation.near_limit()
    return state._replace(
        behind=select(passed, point, state.behind),
        ahead=select(event, point, state.ahead),
        sides=xp.where(passed, step.sides_after, state.sides),
        h=h,
        straddling=state.straddling & ~(passed | event),
        closing=closing,
        trials=xp.where(advanced, 0, state.trials),
        outcome=first_of(
            (advanced, Outcome.ADVANCED),
            (stalled & near_limit, Outcome.ENDED),
            (stalled, Outcome.LOST),
            otherwise=Outcome.GOING,
        ),
    )


def _opened(
    curve: Curve,
    state: ContinuationState,
    prediction: Prediction,
    corrected: Correction,
    point: CurvePoint,
) -> ContinuationState:
    """The state after an attempt at a curve's first point."""
    h = state.h
    correction = length(point.z - prediction.z, curve.scale(point.z))
    near = (h == 0) | (correction <= continuation.OPENING_CORRECTION * abs(h))
    found = corrected.converged & near
    outside = (point.is_boundary & (point.signs > 0)).any()
    outside |= (h > 0) & (curve.overshoot(point.z) > 0)
    begins = found & ((h == 0) | ~outside)

    straddling = state.straddling | (h < 0)
    first_step = continuation.FIRST_STEP * xp.where(h == 0, continuation.opening_step(), abs(h))
    leaves = xp.where(found, outside, curve.overshoot(prediction.z) > h / 100)
    return state._replace(
        behind=select(begins, point, state.behind),
        sides=xp.zeros_like(state.sides),
        h=xp.where(
            begins,
            xp.where((h == 0) & ~straddling, 1, first_step),
            xp.where(h < 0, -h, h / 10),
        ),
        opening=~begins,
        straddling=xp.where(begins, straddling, state.straddling),
        outcome=first_of(
            (begins | (h < 0), Outcome.GOING),
            (leaves, Outcome.DROPPED),
            (h < continuation.shortest_step(), Outcome.LOST),
            otherwise=Outcome.GOING,
        ),
    )


def leaves_limits(curve: Curve, point: CurvePoint) -> Flag:
    """Whether the point is on a limit, and heading out."""
    beyond = curve.overshoot(point.z)
    step = continuation.opening_step() * unit(point.tangent, curve.scale(point.z))
    return (beyond >= -continuation.at_limit()) & (curve.overshoot(point.z + step) > beyond)
