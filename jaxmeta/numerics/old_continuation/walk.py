"""Steps along one curve, up to its next point or to a tight bracket round a change of sign."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.numerics import arclength, crossings, linear
from jaxmeta.numerics.arclength import Arc, Scalar, length
from jaxmeta.numerics.newton import Vector
from jaxmeta.numerics.old_continuation.problem import (
    Context,
    Flag,
    Outcome,
    Point,
    Problem,
    first_outcome,
)

_ANGLE = 0.1


def opening_step() -> float:
    """Far enough from a branch point that Newton's method is regular, and no further."""
    return linear.epsilon() ** 0.25


def _shortest() -> float:
    return linear.epsilon() ** 0.66


class Bracket(NamedTuple):
    """Two points with tangents per distance between them, and the values that change sign."""

    start: Point
    end: Point
    crossed: Bool[Array, " value"]
    distance: Scalar

    @classmethod
    def between(cls, start: Point, end: Point, sides: Array, scale: Vector) -> "Bracket":
        distance = length(end.z - start.z, scale)
        crossed = sides * end.signs < 0
        return cls(start.per(distance, scale), end.per(distance, scale), crossed, distance)

    @property
    def arc(self) -> Arc:
        return Arc(self.start.z, self.end.z, self.start.tangent, self.end.tangent)

    @property
    def _ends(self) -> tuple[crossings.Ends, crossings.Ends]:
        return (self.start.values, self.end.values), (self.start.slopes, self.end.slopes)

    @property
    def rounding(self) -> Float[Array, " value"]:
        return jnp.maximum(self.start.rounding, self.end.rounding)

    def earliest(self) -> tuple[Int[Array, ""], Scalar, Flag]:
        """Which value crosses first, about where, and whether that is reliable.

        A turn counts last, since a fold's eigenvalue is the sharper guide.
        """
        roots, straight = crossings.secant(*self._ends, self.rounding)
        index = jnp.argmin(jnp.where(self.crossed, roots.at[-1].add(2), jnp.inf))
        return index, roots[index], straight.at[-1].set(True)[index]

    def uneventful(self, sides: Array) -> Flag:
        kept = crossings.keeps_sign(*self._ends, sides, self.rounding)
        known = (sides != 0) & jnp.isfinite(self.start.values + self.end.values)
        return (kept | ~(known & self.start.is_indicator)).all()


class Walk(NamedTuple):
    """All up to `behind` is known. If `closing`, some value changes sign by `ahead`.

    `sides` holds the last clear sign of each value. While `opening`, `behind` is only a start for
    a step of `h`, which may be zero, or negative to step over the start afterwards: `straddling`.
    """

    behind: Point
    ahead: Point
    context: Context
    sides: Float[Array, " value"]
    h: Scalar
    opening: Flag
    straddling: Flag
    closing: Flag
    outcome: Int[Array, ""]

    def bracket(self, problem: Problem) -> Bracket:
        return Bracket.between(self.behind, self.ahead, self.sides, problem.scale(self.behind.z))

    def moved_to(self, point: Point) -> "Walk":
        sides = jnp.where(point.signs == 0, jnp.where(self.opening, 0, self.sides), point.signs)
        return self._replace(behind=point, sides=jnp.where(point.is_wall, -1, sides))


def overshoot(problem: Problem, z: Vector) -> Scalar:
    """How far the point lies beyond the limits; negative within them."""
    lower, upper = problem.limits()
    return (jnp.maximum(lower - z, z - upper) / problem.scale(z)).max()


def advance(problem: Problem, walk: Walk, longest: Scalar) -> Walk:
    """Try steps until one has an outcome."""

    def trial(carry: tuple[Walk, Array]) -> tuple[Walk, Array]:
        walk = _trial(problem, carry[0], longest)
        stuck = (walk.outcome == Outcome.GOING) & (carry[1] > 300)
        outcome = first_outcome((stuck, Outcome.LOST), otherwise=walk.outcome)
        return walk._replace(outcome=outcome), carry[1] + 1

    return jax.lax.while_loop(
        lambda carry: carry[0].outcome == Outcome.GOING, trial, (walk, jnp.int32(0))
    )[0]


def _propose(
    problem: Problem, walk: Walk, longest: Scalar
) -> tuple[Vector, Vector, Vector, Scalar]:
    """The point to try, the direction there, the normal of its plane, and its distance."""
    scale, (lower, upper) = problem.scale(walk.behind.z), problem.limits()
    behind = walk.behind.per(1.0, scale)
    z, tangent = behind.z, behind.tangent
    times = crossings.time_to_zero(behind.values, behind.slopes, behind.rounding)
    past_zero = 2.2 * jnp.where(behind.is_indicator, times, jnp.inf).min()
    h = jnp.minimum(jnp.minimum(walk.h, longest), jnp.maximum(past_zero, opening_step() ** 1.5))
    free = walk.opening | walk.straddling
    h = jnp.where(free, walk.h, h)

    limit = jnp.where(tangent > 0, upper, lower)
    to_limit = jnp.where(tangent == 0, jnp.inf, (limit - z) / tangent)
    lands = ~free & (jnp.arange(len(z)) == jnp.argmin(to_limit)) & (to_limit <= 1.2 * h)
    h = jnp.where(lands.any(), to_limit.min(), h)
    normal = jnp.where(lands | ~lands.any(), tangent, 0)
    onward = jnp.where(lands, limit, z + h * tangent), tangent, normal, h

    bracket = walk.bracket(problem)
    fraction = jnp.minimum(crossings.beside(*bracket.earliest()[1:]), walk.h / bracket.distance)
    guess, velocity = bracket.arc.at(fraction)
    inside = guess, velocity, velocity, fraction * bracket.distance
    return linear.select(walk.closing, inside, onward)


def _trial(problem: Problem, walk: Walk, longest: Scalar) -> Walk:
    scale, eps = problem.scale(walk.behind.z), linear.epsilon()
    guess, direction, normal, h = _propose(problem, walk, longest)
    equations = problem.equations(guess, walk.context)
    corrected = arclength.correct(equations, guess, normal, scale, tolerance=eps**0.55)
    offset = jnp.where(walk.opening, opening_step(), h) / 100
    point = problem.probe(corrected.z, corrected.tangent, walk.context, offset)
    sound = corrected.converged & jnp.isfinite(point.reading.place).all()
    correction = length(corrected.z - guess, scale)

    # The shortest steps are let through a kink, or past an indicator that only touches zero.
    forced = h <= eps**0.4
    valid = sound & corrected.follows(guess, direction, h, scale)
    valid |= sound & (h <= 100 * _shortest()) & (correction <= 1e4 * _shortest())
    valid &= walk.closing | walk.straddling | (overshoot(problem, point.z) <= _shortest())
    step = Bracket.between(walk.behind, point, walk.sides, scale)
    event = valid & step.crossed.any()
    passed = valid & ~event & (step.uneventful(walk.sides) | forced)

    angle = length(point.tangent - arclength.unit(direction, scale), scale)
    grown = h * jnp.clip(_ANGLE / angle, 0.5, 3)
    grown = jnp.where(walk.closing | (grown > h), jnp.maximum(grown, walk.h), grown)
    after = linear.select(passed, walk.moved_to(point), walk)._replace(
        ahead=linear.select(event, point, walk.ahead),
        # A bracket with no curve between its ends came from a jump, and is given up.
        closing=(walk.closing | event) & valid,
        straddling=walk.straddling & ~(passed | event),
        h=jnp.where(passed | event, jnp.minimum(grown, 1), h / 3),
    )
    stalled = ~(after.h > _shortest())
    outcome = first_outcome(
        (after.closing & _tight(problem, after.bracket(problem)), Outcome.BRACKETED),
        (passed & ~after.closing, Outcome.ADVANCED),
        # A limit is often special, like a rate of zero, so to come close to it is enough.
        (stalled & (overshoot(problem, after.behind.z) > -(eps**0.4)), Outcome.ENDED),
        (stalled, Outcome.LOST),
        otherwise=Outcome.GOING,
    )
    near = sound & ((h == 0) | (correction <= 300 * jnp.abs(h)))
    return linear.select(
        walk.opening, _opened(problem, walk, point, near), after._replace(outcome=outcome)
    )


def _tight(problem: Problem, bracket: Bracket) -> Flag:
    """Whether the cubic is the curve to within rounding, and the secant will converge on it."""
    eps, fine = linear.epsilon(), problem.fine_scale(bracket.start.z)
    short = length(bracket.end.z - bracket.start.z, fine) <= eps**0.19
    exact = short & (bracket.arc.bend(fine) <= eps**0.33) & bracket.earliest()[2]
    return exact | (bracket.distance <= 300 * _shortest())


def _opened(problem: Problem, walk: Walk, point: Point, found: Flag) -> Walk:
    """The walk after an attempt at its first point."""
    backwards, again = walk.h < 0, walk.h == 0
    walled = (point.is_wall & (point.signs > 0)).any()
    barred = ~again & (walled | (~backwards & (overshoot(problem, point.z) > 0)))
    begun = walk.moved_to(point)._replace(
        opening=jnp.array(False),
        straddling=walk.straddling | backwards,
        h=jnp.where(again, jnp.where(walk.straddling, 2.3 * opening_step(), 1), 2.3 * abs(walk.h)),
    )
    guess = walk.behind.z + walk.h * arclength.unit(walk.behind.tangent, problem.scale(point.z))
    outcome = first_outcome(
        (backwards, Outcome.GOING),
        (jnp.where(found, barred, overshoot(problem, guess) > walk.h / 100), Outcome.DROPPED),
        (walk.h < _shortest(), Outcome.LOST),
        otherwise=Outcome.GOING,
    )
    retry = walk._replace(h=jnp.where(backwards, -walk.h, walk.h / 10), outcome=outcome)
    return linear.select(found & ~barred, begun, retry)


def locate(problem: Problem, walk: Walk) -> tuple[Point, Bool[Array, " value"], Vector, Flag]:
    """The first zero in a tight bracket, by the secant method on its cubic.

    Also which values vanish there, how much each changes over the bracket, and whether the zero is
    one, rather than a jump or a pole.
    """
    bracket = walk.bracket(problem)
    index, fraction, _ = bracket.earliest()

    def iterate(carry: tuple) -> tuple:
        (old, old_value), new, _, count = carry
        z, velocity = bracket.arc.at(new)
        point = problem.point(z, velocity / bracket.distance, problem.read(z, walk.context))
        value = point.values[index]
        step = linear.finite(value * (new - old) / (value - old_value))
        return (new, value), jnp.clip(new - step, 0, 1), point, count + 1

    def unsettled(carry: tuple) -> Flag:
        (old, _), new, _, count = carry
        return (jnp.abs(new - old) > linear.epsilon() ** 0.66) & (count < 8)

    far = linear.select(fraction < 0.5, walk.ahead, walk.behind)
    start = (jnp.where(fraction < 0.5, 1, 0).astype(float), far.values[index]), fraction, far, 0
    point = jax.lax.while_loop(unsettled, iterate, start)[2]
    swing = jnp.abs(walk.ahead.values - walk.behind.values)
    # The cubic's direction is less accurate than its place.
    tolerance = jnp.full_like(swing, linear.epsilon() ** 0.25).at[-1].set(0.1)
    vanishes = jnp.abs(point.values) <= tolerance * swing + 2 * bracket.rounding
    genuine = jnp.abs(point.values[index]) <= swing[index] / 100 + 2 * bracket.rounding[index]
    return point, (bracket.crossed & vanishes).at[index].set(True), swing, genuine
