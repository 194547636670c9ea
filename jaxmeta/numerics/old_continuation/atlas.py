"""All the curves that some seeds lead to, in tables of a fixed size so that this can be traced."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.numerics import linear
from jaxmeta.numerics.arclength import Scalar
from jaxmeta.numerics.newton import Vector
from jaxmeta.numerics.old_continuation import walk as walks
from jaxmeta.numerics.old_continuation.problem import (
    Context,
    Flag,
    Outcome,
    Point,
    Problem,
    Seed,
    first_outcome,
)
from jaxmeta.numerics.old_continuation.walk import Walk

Count = Int[Array, ""]


class Table(NamedTuple):
    """`entries` is a pytree with a first axis, of which the first `filled` places are in use."""

    entries: Any
    filled: Count

    @classmethod
    def empty(cls, example: Any, size: int) -> "Table":
        blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), example)
        return cls(blank, jnp.int32(0))

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.entries)[0])

    @property
    def used(self) -> Bool[Array, " entry"]:
        return jnp.arange(self.size) < self.filled

    def at(self, index: Any) -> Any:
        return jax.tree.map(lambda x: x[index], self.entries)

    def add(self, entry: Any, wanted: Any) -> "Table":
        index = jnp.where(wanted, self.filled, self.size)
        entries = jax.tree.map(lambda x, y: x.at[index].set(y, mode="drop"), self.entries, entry)
        return Table(entries, self.filled + (index < self.size))


class Row(NamedTuple):
    """A point of the curve numbered `curve`; or, if `outcome` is a failure, why that ended."""

    z: Vector
    context: Context
    curve: Count
    outcome: Count


class Special(NamedTuple):
    z: Vector
    tangent: Vector
    context: Context
    place: Float[Array, " coordinate"]
    kind: Count
    detail: Any
    row: Count


class Atlas(NamedTuple):
    """`seeds` holds (seed, how many switches led to it). `closed` says if the first curve is."""

    rows: Table
    specials: Table
    seeds: Table
    curves: Count
    closed: Flag


class Settings(NamedTuple):
    longest: Scalar
    switches: Count


def _same_place() -> float:
    return 2 * walks.opening_step()


def trace(problem: Problem, seeds: Seed, settings: Settings, points: int) -> Atlas:
    """Follow the stacked `seeds` in turn, and then those that their special points give."""
    seed = jax.tree.map(lambda x: x[0], seeds)

    def examples() -> tuple[Point, Any]:
        point = problem.point(seed.z, seed.direction, problem.read(seed.z, seed.context))
        return point, problem.classify(point, seed.context, point.is_wall, point.values).detail

    point, detail = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(examples))
    zero, given, specials = jnp.int32(0), len(seeds.z), max(points // 32, 8)
    queue = Table.empty((seed, zero), given + 2 * specials)
    entries = jax.tree.map(lambda x, y: x.at[:given].set(y), queue.entries[0], seeds)
    atlas = Atlas(
        Table.empty(Row(seed.z, seed.context, zero, zero), points),
        Table.empty(
            Special(seed.z, seed.z, seed.context, seed.place, zero, detail, zero), specials
        ),
        Table((entries, queue.entries[1]), jnp.int32(given)),
        zero,
        jnp.array(False),
    )
    return jax.lax.while_loop(
        lambda atlas: atlas.seeds.entries[0].pending.any(),
        lambda atlas: _curve(problem, settings, point, atlas),
        atlas,
    )


def _cancelled(atlas: Atlas, which: Any) -> Atlas:
    seeds, depths = atlas.seeds.entries
    entries = seeds._replace(pending=seeds.pending & ~which), depths
    return atlas._replace(seeds=atlas.seeds._replace(entries=entries))


class _Trip(NamedTuple):
    """A walk, its longest next step, and whether it has left the neighbourhood of its seed."""

    walk: Walk
    atlas: Atlas
    longest: Scalar
    away: Flag


def _curve(problem: Problem, settings: Settings, blank: Point, atlas: Atlas) -> Atlas:
    """Follow the first pending seed to the end of its curve."""
    number = jnp.argmax(atlas.seeds.entries[0].pending)
    (seed, depth), no = atlas.seeds.at(number), jnp.array(False)
    atlas, first_row = _cancelled(atlas, jnp.arange(atlas.seeds.size) == number), atlas.rows.filled
    start = blank._replace(z=seed.z, tangent=seed.direction)
    h = jnp.where(seed.through, -1, 1).astype(float) * walks.opening_step()
    walk = Walk(start, start, seed.context, blank.values, h, ~no, no, no, jnp.int32(Outcome.GOING))

    def onward(trip: _Trip) -> _Trip:
        walk = walks.advance(problem, trip.walk, trip.longest)
        bracketed = walk.outcome == Outcome.BRACKETED
        nothing = walk, jax.tree.map(jnp.zeros_like, found)
        after, event = linear.when(bracketed, lambda: _event(problem, walk), nothing)
        atlas = _with_event(problem, trip.atlas, event, depth + 1, settings.switches)
        trip = _reviewed(problem, seed, trip._replace(walk=after, atlas=atlas), settings.longest)
        rows, specials = trip.atlas.rows, trip.atlas.specials
        full = (rows.filled >= rows.size - 1) | (specials.filled >= specials.size)
        outcome = first_outcome((full, Outcome.FULL), otherwise=trip.walk.outcome)
        return trip._replace(walk=trip.walk._replace(outcome=outcome))

    found = jax.eval_shape(lambda: _event(problem, walk))[1]
    trip = _Trip(walk, _with_row(atlas, seed.z, seed.context, True), settings.longest, no)
    walk, atlas, *_ = jax.lax.while_loop(
        lambda trip: trip.walk.outcome < Outcome.ENDED, onward, trip
    )

    dropped, failed = walk.outcome == Outcome.DROPPED, walk.outcome >= Outcome.LOST
    rows = atlas.rows._replace(filled=jnp.minimum(atlas.rows.filled, atlas.rows.size - failed))
    rows = rows.add(Row(walk.behind.z, walk.context, atlas.curves, walk.outcome), failed)
    rows = rows._replace(filled=jnp.where(dropped, first_row, rows.filled))
    atlas = atlas._replace(rows=rows, curves=atlas.curves + ~dropped)
    return _cancelled(atlas, walk.outcome == Outcome.FULL)


def _with_row(atlas: Atlas, z: Vector, context: Context, wanted: Any) -> Atlas:
    row = Row(z, context, atlas.curves, jnp.int32(Outcome.ADVANCED))
    return atlas._replace(rows=atlas.rows.add(row, wanted))


def _event(problem: Problem, walk: Walk) -> tuple[Walk, tuple[Special, Seed]]:
    """Locate and classify the first zero in the walk's bracket, and move past it."""
    point, zero, swing, genuine = walks.locate(problem, walk)
    kind, detail, seeds = problem.classify(point, walk.context, zero, swing)
    kind = jnp.where(genuine, kind, 0)
    # Close to a zero of an indicator, a turn that rounding had hidden is no event of its own.
    sides = jnp.where(zero, -walk.sides, walk.sides)
    sides = sides.at[-1].multiply(jnp.abs(point.values[-1]) > 10 * point.rounding[-1])
    walk, walled = walk._replace(sides=sides), (zero & point.is_wall).any()
    more = walk.bracket(problem).crossed.any()
    outcome = first_outcome(
        (walled & (kind == 0), Outcome.LOST),
        (walled, Outcome.ENDED),
        (more, Outcome.BRACKETED),
        otherwise=Outcome.ADVANCED,
    )
    walk = linear.select(more, walk, walk.moved_to(walk.ahead))
    place, row = point.reading.place, jnp.int32(0)
    special = Special(point.z, point.tangent, walk.context, place, kind, detail, row)
    return walk._replace(closing=more, outcome=outcome), (special, seeds)


def _with_event(
    problem: Problem, atlas: Atlas, event: tuple[Special, Seed], depth: Count, deepest: Count
) -> Atlas:
    """Record a special point that is new, and the seeds that it gives."""
    (special, seeds), known = event, atlas.specials.entries
    real = (special.kind != 0) & (walks.overshoot(problem, special.z) <= linear.epsilon() ** 0.45)
    same = jnp.linalg.norm(known.place - special.place, axis=1) <= linear.epsilon() ** 0.45
    new = real & ~(atlas.specials.used & same & (known.kind == special.kind)).any()
    queue = atlas.seeds
    for i in range(2):
        seed = jax.tree.map(lambda x, i=i: x[i], seeds)
        queue = queue.add((seed, depth), new & seed.pending & (depth <= deepest))
    specials = atlas.specials.add(special._replace(row=atlas.rows.filled), new)
    return _with_row(
        atlas._replace(specials=specials, seeds=queue), special.z, special.context, real
    )


def _reviewed(problem: Problem, origin: Seed, trip: _Trip, longest: Scalar) -> _Trip:
    """After a step: record its point, and decide whether and how the curve goes on."""
    walk, atlas = trip.walk, trip.atlas
    advanced, seeds = walk.outcome == Outcome.ADVANCED, atlas.seeds.entries[0]
    scale = problem.scale(walk.behind.z)
    point = walk.behind.per(1.0, scale)
    beyond = walks.overshoot(problem, point.z)
    atlas = _with_row(atlas, point.z, walk.context, advanced & (beyond <= linear.epsilon() ** 0.66))
    leaving = walks.overshoot(problem, point.z + walks.opening_step() * point.tangent) > beyond

    # A curve that heads for a seed closes in on it and ends there, and spares that seed its walk.
    offsets, speed = seeds.place - point.reading.place, jnp.linalg.norm(point.heading)
    gaps = jnp.linalg.norm(offsets, axis=1)
    away = trip.away | (jnp.linalg.norm(origin.place - point.reading.place) > 4 * _same_place())
    home = jnp.linalg.norm(seeds.place - origin.place, axis=1) <= _same_place()
    aimed = atlas.seeds.used & (away | ~home) & (offsets @ point.heading > 0.95 * gaps * speed)
    target = jnp.argmin(jnp.where(aimed, gaps, jnp.inf))
    gap = jnp.where(aimed[target], gaps[target], jnp.inf)
    meets = gap <= _same_place()
    fate, reach, last = problem.fate(point, walk.context)
    outcome = first_outcome(
        (~advanced, walk.outcome),
        (meets, Outcome.ARRIVED),
        (fate != Outcome.GOING, fate),
        ((beyond >= -(linear.epsilon() ** 0.66)) & leaving, Outcome.ENDED),
        otherwise=Outcome.GOING,
    )
    arrived, met = outcome == Outcome.ARRIVED, atlas.seeds.at(target)[0]
    end = linear.select(meets, (met.z, met.context), (last, walk.context))
    spared = seeds.pending & (
        gaps <= jnp.where(meets, gap + _same_place() / 10, 20 * _same_place())
    )
    facing = jnp.where(spared, -(seeds.direction / scale) @ (point.tangent / scale), -jnp.inf)
    spared &= arrived & (jnp.arange(len(gaps)) == jnp.argmax(facing))
    atlas = _cancelled(_with_row(atlas, *end, arrived), spared)
    atlas = atlas._replace(closed=atlas.closed | (arrived & meets & home[target] & origin.through))

    adapted, context, afresh = problem.adapt(point, walk.context)
    changed = walk._replace(behind=adapted, context=context, opening=afresh)
    changed = changed._replace(h=jnp.where(afresh, 0, walk.h))
    walk = linear.select(outcome == Outcome.GOING, changed, walk)._replace(outcome=outcome)
    longest = jnp.stack(
        [longest, reach, jnp.where(jnp.isfinite(gap), 0.85 * gap / speed, gap)]
    ).min()
    return _Trip(walk, atlas, longest, away)
