"""All the curves that some starts lead to, in tables of a fixed size so that this can be traced."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmeta.numerics import linear
from jaxmeta.numerics.backend import (
    NO,
    YES,
    Count,
    Flag,
    Scalar,
    Vector,
    at_once,
    either,
    first_of,
    never,
    on_numpy,
    select,
    stack,
    take,
    when,
    while_loop,
    xp,
)
from jaxmeta.numerics.continuation.bracket import Event, locate
from jaxmeta.numerics.continuation.curve import Context, Curve, CurvePoint
from jaxmeta.numerics.continuation.step import (
    ContinuationState,
    Outcome,
    blank_point,
    leaves_limits,
    predictor_corrector_step,
)
from jaxmeta.numerics.continuation.table import Table
from jaxmeta.numerics.tolerances import continuation

Place = Float[Array, " coordinate"]


class BranchStart(NamedTuple):
    """Where a curve begins. If it goes `through` the point, that is itself examined.

    `depth` counts the switches between branches that led to it. A `reserve` start waits for all
    the others, and is passed over if one of their curves runs through it. A start that is not
    `exact` only shows where to look for the curve, and is never recorded as a point of it.
    """

    z: Vector
    direction: Vector
    context: Context
    place: Place
    through: Flag
    pending: Flag
    depth: Count = np.int32(0)  # pyright: ignore[reportAssignmentType]
    reserve: Flag = NO
    exact: Flag = YES

    def both_ways(self) -> "BranchStart":
        """This start and its opposite, stacked."""
        return stack([self, self._replace(direction=-self.direction, through=NO)])


class Classification(NamedTuple):
    """A special point's `kind`, or 0 if it is none, and two starts of the curves that leave it.

    If the curve `ends` there, then the starts' point is the special one, known more exactly.
    """

    kind: Count
    detail: Any
    starts: BranchStart
    ends: Flag = NO


class Fate(NamedTuple):
    """`GOING` or why not, the longest next step, and the last point of a curve that `ARRIVED`."""

    outcome: Count
    longest: Scalar
    last: Vector


class DiagramCurve(Curve):
    """A kind of curve that is drawn whole, with its special points."""

    must_move: ClassVar[bool] = False
    """Whether to drop a curve that only runs along a limit of its last unknown."""

    @abc.abstractmethod
    def place(self, z: Vector, context: Context) -> Place:
        """Coordinates that tell points apart whatever their context, in units like a step's."""

    @abc.abstractmethod
    def classify(self, event: Event, context: Context) -> Classification: ...

    @abc.abstractmethod
    def fate(self, point: CurvePoint, context: Context) -> Fate: ...

    def begun_at(self, z: Vector) -> Self:
        """The same equations, for one curve that starts at `z`."""
        return self

    def adapt(self, point: CurvePoint, context: Context) -> tuple[CurvePoint, Context, Flag]:
        """The point in a context that suits it better, and whether it must be solved for again."""
        return point, context, NO

    def first_step(self, z: Vector) -> Scalar:
        """How far from a start at `z` the first point is sought."""
        return xp.asarray(continuation.opening_step(), float)

    def refined(self) -> Self | None:
        """The same curve in more unknowns, for what this one leaves `UNRESOLVED`."""
        return None

    def transferred(self, z: Vector, recorded: Context) -> tuple[Vector, Context]:
        """A point or a direction, in the unknowns of the `refined` curve."""
        return z, recorded

    def recorded(self, context: Context) -> Context:
        """The part of a context that tables and starts keep."""
        return context

    def resumed(self, recorded: Context) -> Context:
        return recorded


class Row(NamedTuple):
    """A point of the curve numbered `curve`; or, if `outcome` is a failure, why that ended."""

    z: Vector
    context: Context
    curve: Count
    outcome: Count


class SpecialPoint(NamedTuple):
    z: Vector
    context: Context
    place: Place
    kind: Count
    detail: Any
    row: Count


class BranchTable(NamedTuple):
    """`curves` counts those that are finished, and `closed` says whether the first is a loop."""

    rows: Table[Row]
    specials: Table[SpecialPoint]
    starts: Table[BranchStart]
    curves: Count
    closed: Flag

    def with_row(
        self, z: Vector, context: Context, wanted: Flag, outcome: Any = Outcome.ADVANCED
    ) -> "BranchTable":
        row = Row(z, context, self.curves, xp.asarray(outcome, "int32"))
        return self._replace(rows=self.rows.add(row, wanted))

    def cancelled(self, which: Bool[Array, "*start"]) -> "BranchTable":
        starts = self.starts.entries
        entries = starts._replace(pending=starts.pending & ~which)
        return self._replace(starts=self.starts._replace(entries=entries))


class Settings(NamedTuple):
    """The `longest` step, and how many `switches` between branches may be taken in a row."""

    longest: Scalar
    switches: Count


class _Walk(NamedTuple):
    """One curve under way, and its longest next step.

    It may have gone `away` from its start, and have `moved` in its last unknown.
    """

    state: ContinuationState
    table: BranchTable
    longest: Scalar
    away: Flag
    moved: Flag


def trace(curve: DiagramCurve, starts: BranchStart, settings: Settings, points: int) -> BranchTable:
    """Follow the stacked `starts` in turn, and then those that their special points give.

    On NumPy, where sizes can change, a curve that ends unresolved is refined and followed again.
    """
    first = take(starts, 0)
    context = curve.resumed(first.context)
    blank = blank_point(curve, first.z, context)
    zero = xp.int32(0)

    def special() -> SpecialPoint:
        event = Event.blank(blank._replace(z=first.z))
        detail = curve.classify(event, context).detail
        return SpecialPoint(first.z, first.context, first.place, zero, detail, zero)

    specials = max(points // continuation.POINTS_PER_SPECIAL, continuation.FEWEST_SPECIALS)
    table = BranchTable(
        Table.empty(Row(first.z, first.context, zero, zero), points),
        Table.empty(special() if on_numpy() else jax.eval_shape(special), specials),
        Table.of(starts, len(starts.z) + 2 * specials),
        zero,
        NO,
    )

    def follow(last: tuple[BranchTable, CurvePoint]) -> tuple[BranchTable, CurvePoint]:
        nonlocal curve
        table, blank = last
        after = _follow(curve, settings, blank, table)
        if not on_numpy() or (finer := curve.refined()) is None:
            return after, blank
        outcomes = after.rows.entries.outcome[table.rows.filled : after.rows.filled]
        if not (outcomes == Outcome.UNRESOLVED).any():
            return after, blank
        table = _transferred(curve, table)
        curve = finer
        start = take(table.starts.entries, 0)
        return table, blank_point(curve, start.z, curve.resumed(start.context))

    table, _ = while_loop(lambda x: x[0].starts.entries.pending.any(), follow, (table, blank))
    return table._replace(rows=table.rows.compact(), specials=table.specials.compact())


def _transferred(curve: DiagramCurve, table: BranchTable) -> BranchTable:
    def moved(entry: Any) -> Any:
        z, context = curve.transferred(entry.z, entry.context)
        if isinstance(entry, BranchStart):
            entry = entry._replace(direction=curve.transferred(entry.direction, entry.context)[0])
        return entry._replace(z=z, context=context)

    rows = table.rows.mapped(moved)
    specials = table.specials.mapped(moved)
    starts = table.starts.mapped(moved)
    return BranchTable(rows, specials, starts, table.curves, table.closed)


def _covers(curve: DiagramCurve, rows: Table[Row], place: Place) -> Flag:
    """Whether a curve of the table runs through this place."""
    rows = rows.compact()
    places = at_once(lambda row: curve.place(row.z, curve.resumed(row.context)), rows.entries)
    chords = places[1:] - places[:-1]
    lengths = xp.linalg.norm(chords, axis=1)
    offsets = place - places[:-1]
    along = xp.clip(linear.finite((offsets * chords).sum(axis=1) / lengths**2), 0, 1)
    gaps = xp.linalg.norm(offsets - along[:, None] * chords, axis=1)
    joined = rows.used[1:] & (rows.entries.curve[1:] == rows.entries.curve[:-1])
    return (joined & (gaps <= continuation.ON_CURVE * lengths + continuation.same_event())).any()


def _follow(
    curve: DiagramCurve, settings: Settings, blank: CurvePoint, table: BranchTable
) -> BranchTable:
    """Follow the first pending start to the end of its curve."""
    queue = table.starts.entries
    number = xp.argmax(queue.pending * (2 - queue.reserve))
    start = take(queue, number)
    curve = curve.begun_at(start.z)
    first_special = table.specials.filled
    needless = when(start.reserve, lambda: _covers(curve, table.rows, start.place), NO)
    # The curve that leaves a reserve start one way is no reason to pass over the other way.
    opposite = start.reserve & ~needless & (queue.place == start.place).all(axis=1)
    queue = queue._replace(reserve=queue.reserve & ~opposite)
    table = table._replace(starts=table.starts._replace(entries=queue))
    table = table.cancelled(np.arange(table.starts.size) == number)
    first_row = table.rows.filled

    def step(walk: _Walk) -> _Walk:
        stepping = walk.state.outcome != Outcome.BRACKETED
        state = when(
            stepping, lambda: predictor_corrector_step(curve, walk.state, walk.longest), walk.state
        )
        walk = _past_event(curve, walk._replace(state=state), start.depth + 1, settings.switches)
        advanced = walk.state.outcome == Outcome.ADVANCED
        walk = _reviewed(curve, start, walk, settings.longest) if not never(advanced) else walk
        full = walk.table.rows.filled >= walk.table.rows.size - 1
        full |= walk.table.specials.filled >= walk.table.specials.size
        outcome = first_of((full, Outcome.FULL), otherwise=walk.state.outcome)
        return walk._replace(state=walk.state._replace(outcome=outcome))

    h = xp.where(start.through, -1, 1) * curve.first_step(start.z)
    context = curve.resumed(start.context)
    state = ContinuationState.opening_at(blank, start.z, start.direction, context, h)
    state = state._replace(outcome=first_of((needless, Outcome.DROPPED), otherwise=Outcome.GOING))
    table = table.with_row(start.z, start.context, start.exact)
    walk = _Walk(state, table, settings.longest, NO, NO)
    walk = while_loop(lambda walk: walk.state.outcome < Outcome.ENDED, step, walk)

    state = walk.state
    on_limit = curve.overshoot(start.z) >= -continuation.at_limit()
    idle = curve.must_move & on_limit & walk.away & ~walk.moved
    dropped = (state.outcome == Outcome.DROPPED) | idle
    failed = state.outcome >= Outcome.LOST
    specials = walk.table.specials
    table = walk.table._replace(specials=specials.cut(xp.where(idle, first_special, specials.size)))
    table = table._replace(rows=table.rows.cut(table.rows.size - failed))
    why = first_of((state.opening & ~start.exact, Outcome.NO_START), otherwise=state.outcome)
    table = table.with_row(state.behind.z, curve.recorded(state.context), failed, why)
    rows = table.rows.cut(xp.where(dropped, first_row, table.rows.size))
    table = table._replace(rows=rows, curves=table.curves + ~dropped)
    return table.cancelled((state.outcome == Outcome.FULL) & ~idle)


def _past_event(curve: DiagramCurve, walk: _Walk, depth: Count, deepest: Count) -> _Walk:
    """If a bracket is tight: locate its first zero, record it if it is new, and move past it."""
    table = walk.table
    bracketed = walk.state.outcome == Outcome.BRACKETED
    if never(bracketed):
        return walk
    blank = take(table.specials.entries, 0), take(table.starts.entries, slice(2))
    state, special, starts = when(
        bracketed, lambda: _event(curve, walk.state), (walk.state, *blank)
    )

    known = table.specials.entries
    real = bracketed & (special.kind != 0)
    real &= curve.overshoot(special.z) <= continuation.same_event()
    same = xp.linalg.norm(known.place - special.place, axis=1) <= continuation.same_event()
    new = real & ~(table.specials.used & same & (known.kind == special.kind)).any()
    queue = table.starts
    for i in range(2):
        start = take(starts, i)._replace(depth=depth)
        queue = queue.add(start, new & start.pending & (depth <= deepest))
    specials = table.specials.add(special._replace(row=table.rows.filled), new)
    table = table._replace(specials=specials, starts=queue)
    return walk._replace(state=state, table=table.with_row(special.z, special.context, real))


def _event(
    curve: DiagramCurve, state: ContinuationState
) -> tuple[ContinuationState, SpecialPoint, BranchStart]:
    bracket = state.bracket(curve)
    event = locate(curve, bracket, bracket.first_root(), state.context, YES)
    kind, detail, starts, ends = curve.classify(event, state.context)
    kind = xp.where(event.genuine, kind, xp.int32(0))

    point = event.point
    sides = xp.where(event.zero, -bracket.sides, bracket.sides)
    # Close to a zero of a test function, a turn that rounding had hidden is no event of its own.
    sides = xp.where(point.is_turn & point.upright, bracket.end.signs, sides)
    bracket = bracket._replace(sides=sides)
    more = (bracket.crossed & ~point.is_boundary).any() | (bracket.crossed & ~event.zero).any()
    outcome = first_of(
        (event.on_boundary & (kind == 0), Outcome.LOST),
        (event.on_boundary | ends, Outcome.ENDED),
        (more, Outcome.BRACKETED),
        otherwise=Outcome.ADVANCED,
    )
    after = state._replace(
        behind=select(more, state.behind, state.ahead),
        sides=xp.where(more, sides, bracket.sides_after),
        closing=more,
        trials=xp.int32(0),
        outcome=outcome,
    )
    z = xp.where(ends, starts.z[0], point.z)
    place = curve.place(z, state.context)
    special = SpecialPoint(z, curve.recorded(state.context), place, kind, detail, xp.int32(0))
    return after, special, starts


def _reviewed(curve: DiagramCurve, origin: BranchStart, walk: _Walk, longest: Scalar) -> _Walk:
    """After an advance: record the point, and decide whether and how the curve goes on."""
    state = walk.state
    advanced = state.outcome == Outcome.ADVANCED
    scale = curve.scale(state.behind.z)
    point = state.behind.per(1.0, scale)
    recorded = curve.recorded(state.context)
    within = curve.overshoot(point.z) <= continuation.at_limit()
    table = walk.table.with_row(point.z, recorded, advanced & within)

    # A curve that heads for a start closes in on it and ends there, and spares that start its walk.
    starts = table.starts.entries
    near = continuation.same_start()
    place = curve.place(point.z, state.context)
    offset = continuation.SLOPE_OFFSET * continuation.opening_step()
    heading = (place - curve.place(point.z - offset * point.tangent, state.context)) / offset
    speed = xp.linalg.norm(heading)
    gaps = xp.linalg.norm(starts.place - place, axis=1)
    away = walk.away | (advanced & (xp.linalg.norm(origin.place - place) > 4 * near))
    home = xp.linalg.norm(starts.place - origin.place, axis=1) <= near
    ahead = (starts.place - place) @ heading > continuation.LEAST_COSINE * gaps * speed
    aimed = table.starts.used & xp.where(home, away, ~starts.reserve) & ahead
    target = xp.argmin(xp.where(aimed, gaps, xp.inf))
    gap = xp.where(aimed[target], gaps[target], xp.inf)
    meets = gap <= near

    fate = curve.fate(point, state.context)
    outcome = first_of(
        (~advanced, state.outcome),
        (meets, Outcome.ARRIVED),
        (fate.outcome != Outcome.GOING, fate.outcome),
        (leaves_limits(curve, point), Outcome.ENDED),
        otherwise=Outcome.GOING,
    )
    arrived = outcome == Outcome.ARRIVED
    met = take(starts, target)
    last = select(meets, (met.z, met.context), (fate.last, recorded))
    table = table.with_row(*last, arrived & (met.exact | ~meets))
    spared = starts.pending & (gaps <= xp.where(meets, gap + near / 10, 20 * near))
    facing = xp.where(spared, -(starts.direction @ (point.tangent / scale**2)), -xp.inf)
    table = table.cancelled(spared & arrived & (np.arange(len(gaps)) == xp.argmax(facing)))
    table = table._replace(closed=table.closed | (arrived & meets & home[target] & origin.through))

    def adapted() -> ContinuationState:
        new, context, afresh = curve.adapt(point, state.context)
        h = xp.where(afresh, 0, state.h)
        return state._replace(behind=new, context=context, opening=afresh, h=h)

    going = advanced & (outcome == Outcome.GOING)
    state = either(going, adapted, lambda: state)._replace(outcome=outcome)
    closing_in = xp.where(xp.isfinite(gap), continuation.CLOSING_IN * gap / speed, xp.inf)
    longest = xp.minimum(xp.minimum(longest, fate.longest), closing_in)
    moved = walk.moved | (abs(point.z[-1] - origin.z[-1]) > continuation.same_event() * scale[-1])
    return _Walk(state, table, xp.where(advanced, longest, walk.longest), away, moved)
