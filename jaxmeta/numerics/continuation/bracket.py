"""Two neighbouring points of a curve, and what their values and slopes imply between them.

A point's `values` are its test functions, then its boundaries, then the tangent's last entry, which
vanishes at a turn. An event is a change of sign in one. Their `slopes` are finite differences.
"""

from typing import NamedTuple

import numpy as np

from jaxmeta.numerics import linear
from jaxmeta.numerics.backend import NO, Count, Flag, Scalar, Vector, select, when, while_loop, xp
from jaxmeta.numerics.continuation.curve import (
    Context,
    Curve,
    CurvePoint,
    ValueMask,
    Values,
    length,
)
from jaxmeta.numerics.tolerances import continuation


class FirstRoot(NamedTuple):
    """Which value crosses first, at about what fraction of a bracket, and whether that is sure."""

    which: Count
    fraction: Scalar
    reliable: Flag


class Bracket(NamedTuple):
    """Tangents and slopes are per `distance` between the ends.

    `sides` are the signs that the values had before it. The `neutral` modes, whose test functions
    are zero at both ends as along a continuum of equilibria, have been set aside.
    """

    start: CurvePoint
    end: CurvePoint
    sides: Values
    watched: ValueMask
    neutral: Count
    distance: Scalar

    @classmethod
    def between(cls, curve: Curve, start: CurvePoint, end: CurvePoint, sides: Values) -> "Bracket":
        """`sides` are the last clear signs, or 0 where there has been none."""
        scale = curve.scale(start.z)
        distance = length(end.z - start.z, scale)
        neutral = xp.minimum(*(_zeros(curve, point) for point in (start, end)))
        start = without_neutral(start, neutral).per(distance, scale)
        end = without_neutral(end, neutral).per(distance, scale)
        sides = xp.where(sides == 0, start.signs, sides)
        sides = xp.where((sides == 0) & start.is_test, curve.hidden_side, sides)
        sides = xp.where(start.is_boundary, -1, sides)
        return cls(start, end, sides, curve.watched(start, sides), neutral, distance)

    @property
    def crossed(self) -> ValueMask:
        return self.watched & (self.sides * self.end.signs < 0)

    @property
    def sides_after(self) -> Values:
        signs = self.end.signs
        return xp.where(signs == 0, self.sides, signs)

    @property
    def rounding(self) -> Values:
        return xp.maximum(self.start.rounding, self.end.rounding)

    @property
    def swing(self) -> Values:
        return abs(self.end.values - self.start.values)

    def at(self, fraction: Scalar) -> tuple[Vector, Vector]:
        """The point this far along the cubic Hermite interpolant, and its velocity."""
        s = fraction
        chord = self.end.z - self.start.z
        first = self.start.tangent - chord
        last = self.end.tangent - chord
        z = self.start.z + s * (chord + (1 - s) * ((1 - s) * first - s * last))
        return z, chord + (1 - s) * (1 - 3 * s) * first - s * (2 - 3 * s) * last

    def uneventful(self) -> Flag:
        """Whether every test function is so smooth that it cannot have crossed zero and returned.

        A curve that bends one way lies between its chord and the point where its tangents meet.
        """
        a = self.start.values
        b = self.end.values
        a_slope = self.start.slopes
        b_slope = self.end.slopes
        slack = continuation.ROUNDING_SLACK * self.rounding
        meeting = xp.clip(linear.finite((b - a - b_slope) / (a_slope - b_slope)), 0, 1)
        corner = xp.where(meeting < 1, a + meeting * a_slope, b)
        allowed = continuation.UNFORESEEN * xp.maximum(abs(a), abs(b)) + slack
        kept = self.sides * corner >= -slack
        for middle in (a + a_slope / 2, b - b_slope / 2):
            kept &= (self.sides * middle >= -slack) & (abs(middle - (a + b) / 2) <= allowed)
        known = self.watched & self.start.is_test & (self.sides != 0) & xp.isfinite(a + b)
        return (kept | ~known).all()

    def first_root(self) -> FirstRoot:
        """By the secant, with one correction for its curvature.

        A turn counts last, since a fold's eigenvalue is the sharper guide.
        """
        start = self.start
        rise = self.end.values - start.values
        first = start.slopes - rise
        last = self.end.slopes - rise
        slack = continuation.STRAIGHT * abs(rise) + continuation.ROUNDING_SLACK * self.rounding
        straight = (xp.maximum(abs(first), abs(last)) <= slack) | start.is_turn
        s = xp.clip(linear.finite(-start.values / rise), 0, 1)
        bulge = linear.finite(s * (1 - s) * (first - last) / (2 * rise))
        roots = xp.clip(s - xp.where(straight, bulge, 0), 0, 1)
        lateness = 2.0 * start.is_turn - continuation.BOUNDARY_FIRST * start.is_boundary
        which = xp.argmin(xp.where(self.crossed, roots + lateness, xp.inf))
        return FirstRoot(which, roots[which], straight[which])

    def is_tight(self, curve: Curve, root: FirstRoot) -> Flag:
        """Whether the cubic is the curve to within rounding, and the secant will converge on it."""
        scale = curve.fine_scale(self.start.z)
        chord = self.end.z - self.start.z
        bend = xp.maximum(abs(self.start.tangent - chord), abs(self.end.tangent - chord))
        short = length(chord, scale) <= continuation.bracket_length()
        flat = (bend / scale).max() <= continuation.bracket_bend()
        return (short & flat & root.reliable) | (self.distance <= continuation.shortest_bracket())


def _zeros(curve: Curve, point: CurvePoint) -> Count:
    if not curve.sorted_tests:
        return xp.int32(0)
    return (point.is_test & (abs(point.values) <= point.rounding)).sum(dtype="int32")


def without_neutral(point: CurvePoint, count: Count) -> CurvePoint:
    """The point without the `count` test functions nearest to zero. NaN pads the end."""

    def shifted() -> CurvePoint:
        tests = len(point.modes)
        sizes = abs(point.values[:tests])
        first = xp.argmax(sizes <= xp.sort(sizes)[count - 1])
        places = np.arange(len(point.values))
        moved = point.is_test & (places >= first)
        source = xp.where(moved, xp.minimum(places + count, tests - 1), places)
        vacant = point.is_test & (places >= tests - count)
        return point._replace(
            values=xp.where(vacant, xp.nan, point.values[source]),
            slopes=point.slopes[source],
            rounding=point.rounding[source],
            modes=point.modes[source[:tests]],
        )

    return when(count > 0, shifted, point)


class Event(NamedTuple):
    """A point at which the values marked `zero` vanish, having changed by `swing` in its bracket.

    It is not `genuine` if the sign changed through a pole, or if the value `jumps`, as `min` or
    `where` can make it. The point then lies just beside the jump, where the value is positive, and
    the curve may have a `corner` there.
    """

    point: CurvePoint
    zero: ValueMask
    swing: Values
    neutral: Count
    genuine: Flag
    jumps: Flag
    corner: Flag

    @classmethod
    def blank(cls, point: CurvePoint) -> "Event":
        """No event, in the shapes of one."""
        return cls(point, point.values > 0, point.values, xp.int32(0), NO, NO, NO)

    @property
    def turns(self) -> Flag:
        return self.zero[-1]

    @property
    def on_boundary(self) -> Flag:
        return (self.zero & self.point.is_boundary).any()


class _Trial(NamedTuple):
    """The value at a fraction of the bracket, and where to look next.

    If the search `bisects`, `point` has the last positive value, and `below` the last negative one.
    """

    point: CurvePoint
    fraction: Scalar
    value: Scalar
    next_fraction: Scalar
    steps: Count
    bisects: Flag
    below: Scalar


def locate(
    curve: Curve, bracket: Bracket, root: FirstRoot, context: Context, wanted: Flag
) -> Event:
    """The first zero in a tight bracket, by the secant method along the cubic between its ends.

    No point is corrected here, since Newton's method is singular at a branch point.

    A value that is level on both sides of the bracket may have jumped. The end's own slope cannot
    show that, since it looks back, so the first trial then lies beyond the end. Such a bracket is
    bisected along its chord, as the cubic may turn back at a corner. A jump is a gap that stays.
    """
    level = continuation.LEVEL * bracket.swing[root.which]
    may_jump = ~root.reliable & (abs(bracket.start.slopes[root.which]) <= level)

    def advance(last: _Trial) -> _Trial:
        fraction = last.next_fraction
        beyond = may_jump & (last.steps == 0)
        point = _point_at(curve, bracket, context, fraction, on_chord=beyond | last.bisects)
        value = point.values[root.which]
        bisects = last.bisects | (beyond & (abs(value - last.value) <= level))
        secant = _secant_step(last, value, bracket.rounding[root.which])
        bisection = xp.where(beyond, 0.5, _bisection_step(last, value * bracket.sides[root.which]))
        return _Trial(
            point=select(bisects & (beyond | (value <= 0)), last.point, point),
            fraction=fraction,
            value=value,
            next_fraction=xp.where(bisects, bisection, secant),
            steps=last.steps + 1,
            bisects=bisects,
            below=xp.where(beyond | (value > 0), last.below, value),
        )

    def unsettled(last: _Trial) -> Flag:
        moving = abs(last.next_fraction - last.fraction) * bracket.distance > continuation.located()
        return wanted & (moving | (last.steps == 0)) & (last.steps < continuation.SECANT_STEPS)

    last = while_loop(unsettled, advance, _first_trial(bracket, root, may_jump))
    jumps = last.bisects & (last.point.values[root.which] - last.below > level)
    return _event(curve, bracket, root, last, jumps)


def _first_trial(bracket: Bracket, root: FirstRoot, may_jump: Flag) -> _Trial:
    """The end of the bracket that is further from the first place to look."""
    at_end = may_jump | (root.fraction < 0.5)
    return _Trial(
        point=select(bracket.sides[root.which] > 0, bracket.start, bracket.end),
        fraction=xp.asarray(at_end, float),
        value=xp.where(at_end, bracket.end.values, bracket.start.values)[root.which],
        next_fraction=xp.where(may_jump, 2, root.fraction),
        steps=xp.int32(0),
        bisects=NO,
        below=xp.minimum(bracket.start.values, bracket.end.values)[root.which],
    )


def _point_at(
    curve: Curve, bracket: Bracket, context: Context, fraction: Scalar, on_chord: Flag
) -> CurvePoint:
    z, velocity = bracket.at(fraction)
    z = xp.where(on_chord, bracket.start.z + fraction * (bracket.end.z - bracket.start.z), z)
    point = curve.point(z, velocity / bracket.distance, curve.read(z, context))
    return without_neutral(point, bracket.neutral)


def _secant_step(last: _Trial, value: Scalar, rounding: Scalar) -> Scalar:
    """The fraction to try after `last.next_fraction`, which gave this value."""
    fraction = last.next_fraction
    step = linear.finite(value * (fraction - last.fraction) / (value - last.value))
    # Between two values that are both rounding, the secant points anywhere.
    trusted = abs(value - last.value) > xp.minimum(rounding, abs(value)) / 2
    trusted &= (last.steps < 2) | (abs(value) < abs(last.value))
    # An end whose sign rounding hid may lie just past the root.
    return xp.clip(fraction - xp.where(trusted, step, 0), -1, 2)


def _bisection_step(last: _Trial, value: Scalar) -> Scalar:
    """Likewise, for a value that is positive before the root."""
    fraction = last.next_fraction
    half = 0.5 / (2**last.steps).astype(fraction.dtype)
    return fraction + xp.where(value > 0, half, -half)


def _event(curve: Curve, bracket: Bracket, root: FirstRoot, last: _Trial, jumps: Flag) -> Event:
    """What vanishes at the last trial, and whether that is a zero, a pole or a jump."""
    point = last.point
    swing = bracket.swing
    share = xp.where(point.is_turn, continuation.TURN_VANISHES, continuation.vanishes())
    vanishes = abs(point.values) <= share * swing + 2 * bracket.rounding
    chosen = np.arange(len(swing)) == root.which
    zero = (bracket.crossed & vanishes) | chosen
    allowed = continuation.GENUINE * swing[root.which] + 2 * bracket.rounding[root.which]
    genuine = ~jumps & (abs(last.value) <= allowed)
    turned = length(bracket.end.tangent - bracket.start.tangent, curve.scale(point.z))
    corner = jumps & (turned > continuation.corner() * bracket.distance)
    return Event(point, zero, swing, bracket.neutral, genuine, jumps, corner)
