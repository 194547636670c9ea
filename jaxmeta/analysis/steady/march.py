"""Following an equilibrium until its stability changes, and closing in on the change.

The march ends with two points so close that the cubic between them is the branch to within
rounding. It keeps away from the threshold itself, where Newton's method may be singular.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxmeta.analysis.steady.family import Family, Gauge, Mask, Pinned, Scalar
from jaxmeta.analysis.steady.probe import Flag, Probe, Span
from jaxmeta.analysis.steady.search import invadable, search
from jaxmeta.numerics import arclength, crossings, linear
from jaxmeta.numerics.newton import Vector

MARCHING, BRACKETED, EXHAUSTED, RESTART, LOST, JUMPED, NO_EQUILIBRIUM = range(7)


class Course(NamedTuple):
    """The range to search in at least `steps` steps, and a predicted threshold or NaN."""

    first: Scalar
    last: Scalar
    steps: int
    prediction: Scalar
    nonnegative: bool

    @property
    def width(self) -> Scalar:
        return jnp.abs(self.last - self.first)

    def progress(self, p: Scalar) -> Scalar:
        return (p - self.first) / (self.last - self.first)


class March(NamedTuple):
    """All up to `behind` is known to be uneventful. If `closing`, something happens by `ahead`."""

    behind: Probe
    ahead: Probe
    closing: Flag
    h: Scalar
    floor: Vector
    trials: Int[Array, ""]
    outcome: Int[Array, ""]

    def scale(self, course: Course) -> Vector:
        """Lengths weigh the mean relative change of the state like a fraction of the range."""
        sizes = jnp.abs(self.behind.z[:-1]) + self.floor
        return jnp.append(sizes * len(sizes) ** 0.5, course.width)

    def span(self, course: Course) -> Span:
        return Span.between(self.behind, self.ahead, self.scale(course), course.nonnegative)


class _Leg(NamedTuple):
    """A stretch over which the same species are present."""

    family: Family
    gauge: Gauge
    course: Course
    start: Vector
    watched: Mask
    special: Flag


def follow(family: Family, course: Course, given: bool, allowed: Flag) -> tuple[March, Gauge]:
    """March from the first bound, starting anew wherever the community changes while unstable."""
    ordinary = course.first + (course.last - course.first) * jnp.array([0, 0.0137], float)
    gauges = jax.lax.map(lambda p: Gauge.of(family, p), ordinary)
    at_first, gauge = (Gauge(gauges.scale[0], gauges.rate[0], count) for count in gauges.conserved)
    size = len(gauge.scale)

    def leg(carry: tuple[Array, March]) -> tuple[Array, March]:
        number, previous = carry
        y, p = previous.ahead.z[:-1], previous.ahead.z[-1]
        pinned = Pinned.of(family, linear.select(number == 0, at_first, gauge), p)
        start = jnp.maximum(y, 0) if family.nonnegative else y
        found = search(pinned, start, given & (number == 0), allowed)
        watched = found.absent & ~invadable(pinned, found.y, p, found.absent)
        z = jnp.append(found.y, p)
        floor = family.magnitudes(found.y, gauge.scale) / 20
        heading = jnp.zeros_like(z).at[-1].set(course.last - course.first)
        march = blank._replace(behind=blank.behind._replace(z=z, tangent=heading), floor=floor)
        march = march._replace(
            outcome=jnp.where(
                found.ok, MARCHING, jnp.where(number == 0, NO_EQUILIBRIUM, LOST)
            ).astype(jnp.int32)
        )
        # Totals that are conserved only at the first bound make the equilibrium jump on leaving it.
        this = _Leg(
            family, pinned.gauge, course, z, watched, pinned.gauge.conserved != gauge.conserved
        )
        march = jax.lax.while_loop(
            lambda m: m.outcome == MARCHING, lambda m: _trial(this, m), march
        )
        # The stability cannot change at a restart unless the equilibrium has jumped.
        jumped = (number > 0) & found.ok & (march.behind.stable != previous.behind.stable)
        stuck = (march.outcome == RESTART) & (number >= 2 * size + 2)
        return number + 1, march._replace(
            outcome=jnp.where(jumped, JUMPED, jnp.where(stuck, LOST, march.outcome))
        )

    z, zero = jnp.append(family.origin(course.first), course.first), jnp.zeros((), float)
    growth = jnp.zeros(family.eigenvalue_count)
    probe = Probe(z, z, growth, growth, zero)
    blank = March(
        probe, probe, jnp.array(False), zero, gauge.scale, jnp.int32(0), jnp.int32(RESTART)
    )
    return jax.lax.while_loop(
        lambda carry: carry[1].outcome == RESTART, leg, (jnp.int32(0), blank)
    )[1], gauge


def _shortest() -> float:
    return linear.epsilon() ** 0.75


def _propose(course: Course, march: March) -> tuple[Vector, Vector, Scalar]:
    """The next point to try, the branch's direction there, and its distance from `behind`."""
    scale = march.scale(course)
    behind = march.behind.per(jnp.ones(()), scale)
    z, tangent = behind.z, behind.tangent

    # An odd fraction of the range keeps trials off round numbers, where thresholds like to be.
    limits = jnp.append((jnp.abs(z[:-1]) + march.floor) / 2, course.width / (course.steps + 0.137))
    longest = (limits / jnp.abs(tangent)).min()
    h = jnp.minimum(longest, jnp.maximum(2.2 * behind.time_to_crossing(), _shortest()))
    to_prediction = (course.prediction - z[-1]) / tangent[-1]
    h = jnp.where(to_prediction > longest / 1e3, jnp.minimum(h, to_prediction + longest / 1e3), h)
    to_bound = (
        jnp.where(tangent[-1] * (course.last - course.first) > 0, course.last, course.first) - z[-1]
    ) / tangent[-1]
    h = jnp.minimum(jnp.minimum(h, march.h), jnp.abs(to_bound))
    onward = z + h * tangent, tangent, h

    span = march.span(course)
    distance = arclength.length(march.ahead.z - z, scale)
    fraction = jnp.minimum(crossings.beside(*span.estimate()), march.h / distance)
    return linear.select(march.closing, (*span.arc.at(fraction), fraction * distance), onward)


def _trial(leg: _Leg, march: March) -> March:
    """Try one more point. The first trial of a leg only takes the measure of its start."""
    course, scale, opening = leg.course, march.scale(leg.course), march.trials == 0
    guess, direction, h = _propose(course, march)
    at_bound = jnp.abs(course.progress(guess[-1]) - 0.5) >= 0.5 - 4 * linear.epsilon()
    guess = guess.at[-1].set(jnp.clip(guess[-1], *jnp.sort(jnp.stack([course.first, course.last]))))
    across = jnp.where(at_bound & ~march.closing, direction.at[:-1].set(0), direction)

    pinned, corrected = _corrected(leg, guess, across, scale)
    offset = jnp.where(opening, linear.epsilon() ** 0.5, h / 100)
    probe = Probe.at(pinned, corrected.z, corrected.tangent, offset)
    span = Span.between(march.behind, probe, scale, course.nonnegative)

    # The shortest steps are let through a kink, such as min() or where() puts in a branch.
    forced = h <= 100 * _shortest()
    adjacent = corrected.converged & (
        arclength.length(corrected.z - guess, scale) <= 1e3 * _shortest()
    )
    valid = corrected.follows(guess, direction, h, scale) | (forced & adjacent)
    valid &= jnp.isfinite(probe.rounding)
    event = valid & (span.has_threshold | _community_changes(leg, pinned, probe, march.floor))
    passed = valid & ~event & (span.uneventful | forced)
    after = march._replace(
        behind=linear.select(passed | opening, probe, march.behind),
        ahead=linear.select(event, probe, march.ahead),
        # A bracket with no branch between its ends came from a jump, and is given up.
        closing=(march.closing | event) & valid & ~opening,
        h=jnp.where(opening, 1, jnp.where(passed | event, jnp.maximum(march.h, 3 * h), h / 3)),
        trials=march.trials + 1,
    )
    return _concluded(leg, after, passed & ~opening, opening & (leg.special | ~corrected.converged))


def _corrected(
    leg: _Leg, guess: Vector, across: Vector, scale: Vector
) -> tuple[Pinned, arclength.Correction]:
    """Correct a guess, again if the weights in a conserved total changed with the parameter."""

    def correct(carry: Any) -> Any:
        z, count = carry[1].z, carry[2]
        pinned = Pinned.of(leg.family, leg.gauge, z[-1], order=1)
        return pinned, arclength.correct(pinned, z, across, scale), count + 1

    def stale(carry: Any) -> Flag:
        pinned, corrected, count = carry
        drift = jnp.abs((corrected.z[-1] - pinned.near) * pinned.series[1]).max()
        return (count == 0) | (
            corrected.converged & (drift > linear.epsilon() ** 0.5) & (count < 4)
        )

    start = (
        Pinned.blank(leg.family, leg.gauge, guess[-1], order=1),
        arclength.Correction(guess, across, jnp.array(False)),
        0,
    )
    return jax.lax.while_loop(stale, correct, start)[:2]


def _community_changes(leg: _Leg, pinned: Pinned, probe: Probe, floor: Vector) -> Any:
    """Whether a density has turned negative, or an absent species become able to invade."""
    if not leg.family.nonnegative:
        return False
    y, tiny = probe.z[:-1], linear.epsilon() ** 0.35 * floor
    absent = leg.watched & (y < tiny)
    exposed = absent.any() & ~probe.stable
    invaded = linear.when(
        exposed, lambda: invadable(pinned, y, probe.z[-1], absent), jnp.array(False)
    )
    return (y < -tiny).any() | invaded


def _concluded(leg: _Leg, march: March, moved: Flag, singular_start: Flag) -> March:
    """The march with its outcome, if it has reached one."""
    course, eps = leg.course, linear.epsilon()
    span, scale = march.span(course), march.scale(course)
    distance = arclength.length(march.ahead.z - march.behind.z, scale)
    size = jnp.maximum(jnp.abs(march.behind.z[-1]), jnp.abs(march.ahead.z[-1]))
    exact = span.arc.bend(scale.at[-1].set(size + eps**0.5 * course.width)) <= eps**0.4
    located = span.has_threshold & ((exact & span.estimate()[1]) | (distance <= 2e3 * _shortest()))
    changed = march.closing & ~span.has_threshold & (distance <= eps**0.35)
    progress, margin = course.progress(march.behind.z[-1]), eps**0.4
    stalled = singular_start | ~(march.h > _shortest())

    # A bound is often special: a rate of exactly zero, say. Then keep just inside it.
    at_first = stalled & (leg.start[-1] == course.first) & (progress < margin)
    inside = leg.start.at[-1].add(margin * (course.last - course.first))
    ended = (moved & (jnp.abs(progress - 0.5) >= 0.5 - 4 * eps)) | (
        stalled & (progress > 1 - margin)
    )
    cases = {
        BRACKETED: march.closing & located,
        RESTART: (changed & ~march.behind.stable) | at_first,
        EXHAUSTED: ended & ~march.closing,
        LOST: stalled | changed | (march.trials > 1000 + 4 * course.steps),
    }
    outcome = jnp.select(list(cases.values()), list(cases), MARCHING).astype(jnp.int32)
    ahead = march.ahead._replace(
        z=jnp.where(at_first & (outcome == RESTART), inside, march.ahead.z)
    )
    return march._replace(ahead=ahead, outcome=outcome)
