"""Reverse mode for many inputs: the discrete adjoint of the accepted steps, their lengths fixed.

The steps are chosen for the variational equations along one generic direction, so that they suit
the derivatives too. There are sqrt(max_steps) checkpoints and as many stored steps, whatever the
trajectory's length.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxmeta.numerics.backend import select, take, when, while_any
from jaxmeta.numerics.ode import dormand_prince, stepping
from jaxmeta.numerics.ode.loop import system_of
from jaxmeta.numerics.ode.problem import IMPLICIT, Outputs, Problem
from jaxmeta.numerics.ode.stages import Curve
from jaxmeta.numerics.ode.stepping import Progress
from jaxmeta.numerics.ode.system import State, Time
from jaxmeta.numerics.ode.variational import Varied, unit
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.tolerances.stepping import FEW_STATES

T = TypeVar("T")
Count = Int[Array, ""]


class _Adjoint(NamedTuple):
    """Cotangents gathered from the end back to the time `t`, with `unread` outputs before it."""

    t: Time
    unread: Count
    y: State
    values: Sequence[Array]


class _Sweep(NamedTuple):
    """Segments are run forwards to leave checkpoints, then again from the last to be undone."""

    forwards: Bool[Array, ""]
    segment: Count
    checkpoints: Progress
    adjoint: _Adjoint
    reached: Count


def pull_back(varied: Varied, cotangents: Outputs) -> Sequence[Array]:
    """The cotangents of the moving inputs."""
    problem = varied.problem
    if len(problem.y0) <= FEW_STATES:
        # Explicit steps would save a small system less time than they take to compile.
        control = dataclasses.replace(problem.control, methods=IMPLICIT)
        varied = Varied(dataclasses.replace(problem, control=control), varied.moving)
    values = varied.values()
    ts = problem.ts
    probed = varied.along([_generic(x, i)[None] for i, x in enumerate(values)])
    probed = jax.lax.stop_gradient(probed).hoisted()
    length = math.isqrt(problem.control.max_steps) + 1

    def segment(sweep: _Sweep) -> _Sweep:
        end, tape, count = _record(probed, take(sweep.checkpoints, sweep.segment), length)
        goes_on = sweep.forwards & stepping.running(probed.control, end)
        turns = sweep.forwards & ~goes_on
        passed = (ts <= jnp.maximum(probed.control.events.horizon(end.t), ts[0])).sum(dtype="int32")
        adjoint = sweep.adjoint._replace(
            t=end.t, unread=jnp.where(turns, passed, sweep.adjoint.unread)
        )
        adjoint = jax.lax.fori_loop(
            jnp.int32(0),
            jnp.where(goes_on, 0, count),
            lambda i, adjoint: _retreat(varied, cotangents, adjoint, take(tape, count - 1 - i)),
            adjoint,
        )
        return _Sweep(
            forwards=goes_on,
            segment=jnp.where(goes_on, sweep.segment + 1, sweep.segment - 1),
            checkpoints=_stored(sweep.checkpoints, sweep.segment + 1, end),
            adjoint=adjoint,
            reached=jnp.where(turns, passed, sweep.reached),
        )

    first = stepping.begin(system_of(probed), probed.control, probed.ts[0], probed.y0)
    zero = jnp.int32(0)
    nothing = _Adjoint(first.t, zero, *jax.tree.map(jnp.zeros_like, (problem.y0, values)))
    start = _Sweep(jnp.array(True), zero, _repeated(first, length + 1), nothing, zero)
    sweep = jax.lax.while_loop(lambda sweep: sweep.segment >= 0, segment, start)

    by_start = sweep.adjoint.y + jnp.where((ts == ts[0])[:, None], cotangents, 0).sum(axis=0)
    (direct,) = jax.vjp(lambda values: varied.inputs(values).y0, values)[1](by_start)
    lost = jnp.any((jnp.arange(len(ts)) >= sweep.reached)[:, None] & (cotangents != 0))
    pairs = zip(direct, sweep.adjoint.values, strict=True)
    return [jnp.where(lost, jnp.nan, a + b) for a, b in pairs]


def _generic(x: Array, number: int) -> Array:
    """A change of about the size of `x`, in a direction that differs for each `number`."""
    pattern = irregular(x.size, offset=7 * number).reshape(x.shape)
    return unit(x) * (pattern + np.sign(pattern) / 2).astype(x.dtype)


def _repeated(progress: Progress, count: int) -> Progress:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), progress)


def _stored(tape: Progress, place: Count, progress: Progress) -> Progress:
    return jax.tree.map(lambda rows, x: rows.at[place].set(x), tape, progress)


def _by_method(progress: Progress, function: Callable[[bool], T], like: T) -> T:
    """`function(implicit)`, for the kind of step that comes next."""
    if progress.method is None:
        return function(True)
    result = when(~progress.method.implicit, lambda: function(False), like)
    return when(progress.method.implicit, lambda: function(True), result)


def _record(probed: Problem, start: Progress, length: int) -> tuple[Progress, Progress, Count]:
    """Make up to `length` attempts. Returns where they lead, where each began, and their count."""
    system = system_of(probed)
    control = probed.control

    def wanted(carry: tuple[Progress, Progress, Count]) -> Bool[Array, ""]:
        return stepping.running(control, carry[0]) & (carry[2] < length)

    def attempt(carry: tuple[Progress, Progress, Count]) -> tuple[Progress, Progress, Count]:
        before, tape, count = carry
        active = wanted(carry)
        after = _by_method(
            before,
            lambda kind: stepping.step(system, control, before, kind, None, active)[0],
            before,
        )
        return after, _stored(tape, count, before), count + active

    return while_any(wanted, attempt, (start, _repeated(start, length + 1), jnp.int32(0)))


def _replay(
    varied: Varied, before: Progress, h: Time, y: State, values: Sequence[Array]
) -> tuple[Curve, State]:
    """A step and the state after its events, as functions of its start and the inputs."""
    problem = varied.at(values)
    system = system_of(problem)

    def curve(implicit: bool) -> Curve:
        found = stepping.attempt(system, problem.control, before.t, y, h, implicit).curve
        if before.method is None:
            return found
        missing = dormand_prince.BULGES - len(found.bulge)
        return found._replace(bulge=[*found.bulge, *[jnp.zeros_like(y)] * missing])

    taken = _by_method(before, curve, Curve(y, y, [y] * dormand_prince.BULGES))
    return taken, problem.control.events.landed(system, before.t, h, y, taken.end)


def _retreat(varied: Varied, cotangents: Outputs, adjoint: _Adjoint, before: Progress) -> _Adjoint:
    """Carry the cotangents back over one attempt. A rejected one has no length and no effect."""
    ts = varied.problem.ts
    events = varied.problem.control.events
    h = adjoint.t - before.t
    y = before.y[: len(adjoint.y)]
    replay = functools.partial(_replay, varied, before, h)
    (curve, _), pull = jax.vjp(replay, y, varied.values())
    horizon = jnp.maximum(events.horizon(before.t), ts[0])

    def ready(carry: tuple[Count, Curve]) -> Bool[Array, ""]:
        return (carry[0] > 0) & (ts[carry[0] - 1] > horizon)

    def read(carry: tuple[Count, Curve]) -> tuple[Count, Curve]:
        unread, gathered = carry
        fraction = (ts[unread - 1] - before.t) / h
        _, pull = jax.vjp(lambda curve: events.visible(y, curve.at(fraction)), curve)
        more = jax.tree.map(jnp.add, gathered, *pull(cotangents[unread - 1]))
        return select(ready(carry), (unread - 1, more), carry)

    unread, by_curve = while_any(ready, read, (adjoint.unread, jax.tree.map(jnp.zeros_like, curve)))
    by_y, by_values = pull((by_curve, adjoint.y))
    moved = by_y, jax.tree.map(jnp.add, adjoint.values, by_values)
    return _Adjoint(before.t, unread, *select(h > 0, moved, (adjoint.y, adjoint.values)))
