"""Integration with forward and reverse derivatives.

Both differentiate the accepted steps with their lengths held fixed. They choose steps of their
own: at an equilibrium the solution allows steps of any length while its derivatives still change,
so a probe, the derivative in one generic direction, takes part in the error test.

Reverse mode keeps sqrt(max_steps) checkpoints and as many steps, whatever the trajectory's length.
For a few states and inputs it instead solves the variational equations, a lane for each input.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.numerics.linear import finite, select
from jaxmeta.numerics.ode import stepping
from jaxmeta.numerics.ode.ensemble import Problem, Solution, solve
from jaxmeta.numerics.ode.rosenbrock import FEW, SingleSystem, State, Time
from jaxmeta.numerics.ode.stepping import Attempt, Control, Curve, Progress
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.xla.extension import has_partial
from jaxmeta.numerics.xla.linear_map import linear_map
from jaxmeta.numerics.xla.staging import Staged, stage

Outputs = Float[Array, "time n"]


@jax.custom_jvp
def integrate(problem: Problem) -> Solution:
    """Solve an initial value problem."""
    hoisted = jax.tree.map(
        lambda x: x.hoisted() if isinstance(x, Staged) else x,
        problem,
        is_leaf=lambda x: isinstance(x, Staged),
    )
    return solve(hoisted)


@functools.partial(integrate.defjvp, symbolic_zeros=True)
def _(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Solution, Solution]:
    (problem,) = primals
    solution = integrate(problem)
    leaves = _inputs(tangents[0])
    moving = tuple(
        i
        for i, x in enumerate(leaves)
        if not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0
    )
    zeros = jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), solution)
    if not moving:
        return solution, zeros
    vectors = [leaves[i] for i in moving]
    pull = _pull_by_columns if _is_narrow(problem, moving) else _pull
    ys = linear_map(_push, pull, _Varied(problem, moving), vectors, solution.ys)
    return solution, zeros._replace(ys=ys)


def _inputs(problem: Problem) -> list[Any]:
    return jax.tree.leaves(_differentiable(problem))


def _differentiable(problem: Problem) -> tuple[Any, ...]:
    events = problem.control.events
    return problem.y0, problem.ts, problem.field, events.kick, events.floor


class _Varied(eqx.Module):
    """A problem, and which of its inputs are being differentiated."""

    problem: Problem
    moving: tuple[int, ...] = eqx.field(static=True)

    def values(self) -> list[Array]:
        return [_inputs(self.problem)[i] for i in self.moving]

    def at(self, values: Sequence[Array]) -> tuple[SingleSystem, Control, State, Array]:
        """The system, its control, y0 and ts."""
        leaves, structure = jax.tree.flatten(_differentiable(self.problem))
        changed = dict(enumerate(leaves)) | dict(zip(self.moving, values, strict=True))
        y0, ts, field, kick, floor = structure.unflatten(changed.values())
        events = dataclasses.replace(self.problem.control.events, kick=kick, floor=floor)
        # Explicit steps would save a small derivative less time than they take to compile.
        switches = self.problem.control.switches and len(y0) > FEW
        control = dataclasses.replace(self.problem.control, events=events, switches=switches)
        return SingleSystem(field, field.reads(0)), control, y0, ts


class _Probed(NamedTuple):
    progress: Progress
    probe: State


def _generic(x: Array, number: int = 0) -> Array:
    """A change of about the size of `x`, in a direction that differs for each `number`."""
    pattern = irregular(x.size, offset=7 * number).reshape(x.shape)
    return jnp.where(x == 0, 1, x) * (pattern + np.sign(pattern) / 2).astype(x.dtype)


def _begin(varied: _Varied) -> _Probed:
    system, control, y0, ts = varied.at(varied.values())
    return _frozen(stepping.begin(system, control, ts[0], y0), _generic(y0))


def _frozen(progress: Progress, probe: State) -> _Probed:
    """Of all that a step carries, only the state has derivatives."""
    frozen, probe = jax.lax.stop_gradient((progress, probe))
    return _Probed(frozen._replace(y=progress.y), probe)


def _span(control: Control, t: Time, h: Time, ts: Float[Array, " time"]) -> tuple[Time, Time]:
    """A step's start and length. Steps move with the first time, but stops stay where they are."""
    shift = ts[0] - jax.lax.stop_gradient(ts[0])
    if control.events.next_stop is None:
        return t + shift, h
    first = t == ts[0]
    return t + jnp.where(first, shift, 0), h - jnp.where(first, shift, 0)


def _replay(
    varied: _Varied, before: Progress, h: Time, y: State, values: Sequence[Array]
) -> tuple[Attempt, State, Time, Time]:
    """A step, the state after its events, its start and its length, all differentiable."""
    system, control, _, ts = varied.at(values)
    t, h = _span(control, before.t, h, ts)
    implicit = True if before.method is None else before.method.implicit
    tried = stepping.attempt(system, control, t, y, h, implicit)
    return tried, control.events.landed(system, t, h, y, tried.curve.end), t, h


def _attempt(varied: _Varied, state: _Probed) -> tuple[_Probed, Bool[Array, ""]]:
    """Attempt a step, judged by the errors of both the solution and the probe."""
    (progress, probe), values = state, varied.values()
    control = varied.problem.control
    h = jax.lax.stop_gradient(stepping.target(control, progress) - progress.t)
    (tried, end, *_), (change, changed_end, *_) = jax.jvp(
        functools.partial(_replay, varied, progress, h),
        (progress.y, values),
        (probe, [_generic(x, i + 1) for i, x in enumerate(values)]),
    )
    size = jnp.abs(tried.curve.end) + jnp.maximum(jnp.abs(probe), jnp.abs(change.curve.end))
    probe_norm = stepping.estimate(change.errors, control.tolerance(size))
    norm = stepping.error_norm(control, tried)
    # A probe that overflows, or has no derivative to follow, must not stop the solution.
    norm = jnp.where(jnp.isfinite(probe_norm), jnp.maximum(norm, probe_norm), norm)
    progress, accepted = stepping.advance(control, progress, tried, end, norm)
    probe = jnp.where(accepted & jnp.isfinite(changed_end), changed_end, probe)
    return _frozen(progress, probe), accepted


class _Taken(NamedTuple):
    """An accepted step: all that its outputs and the next step depend on."""

    curve: Curve
    end: State
    t: Time
    h: Time


def _taken(varied: _Varied, before: Progress, h: Time, y: State, values: Sequence[Array]) -> _Taken:
    tried, *rest = _replay(varied, before, h, y, values)
    return _Taken(tried.curve, *rest)  # pyright: ignore[reportArgumentType]


def _while_any(condition: Callable[[Any], Array], body: Callable[[Any], Any], start: Any) -> Any:
    """A loop whose body leaves finished members of a batch alone, so `vmap` need not copy them."""
    return jax.lax.while_loop(lambda carry: eqxi.unvmap_any(condition(carry)), body, start)


def _output(control: Control, step: _Taken, time: Time) -> State:
    return control.events.visible(step.curve.start, step.curve.at((time - step.t) / step.h))


def _push(varied: _Varied, tangents: Sequence[Array]) -> Outputs:
    """Forward mode."""
    control, values, ts = varied.problem.control, varied.values(), varied.problem.ts
    d_y0, d_ts = jax.jvp(lambda values: varied.at(values)[2:], (values,), (tangents,))[1]
    at_start = ts == ts[0]

    def body(carry: tuple[_Probed, State, Outputs, Int[Array, ""]]) -> Any:
        state, d_y, d_ys, written = carry
        after, accepted = _attempt(varied, state)
        before, horizon = state.progress, control.events.horizon(after.progress.t)
        taken = functools.partial(_taken, varied, before, after.progress.t - before.t)
        step, d_step = jax.jvp(taken, (before.y, values), (d_y, tangents))

        def ready(carry: tuple[Outputs, Array]) -> Array:
            return (carry[1] < len(ts)) & (ts[carry[1]] <= horizon)

        def write(carry: tuple[Outputs, Array]) -> tuple[Outputs, Array]:
            d_ys, i = carry
            d_y = jax.jvp(functools.partial(_output, control), (step, ts[i]), (d_step, d_ts[i]))[1]
            row = jnp.where(ready(carry), i, len(ts))
            return d_ys.at[row].set(d_y, mode="drop"), i + ready(carry)

        return (
            after,
            jnp.where(accepted, d_step.end, d_y),
            *_while_any(ready, write, (d_ys, written)),
        )

    start = _begin(varied), d_y0, jnp.where(at_start[:, None], d_y0, jnp.nan), at_start.sum()
    return _while_any(lambda carry: stepping.running(control, carry[0].progress), body, start)[2]


def _record(
    varied: _Varied, state: _Probed, length: int, advance: Callable[[_Probed], _Probed]
) -> tuple[_Probed, _Probed, Int[Array, ""]]:
    """Advance up to `length` times. Returns the last state, the ones before it, and their count."""

    def body(carry: tuple[_Probed, _Probed, Array]) -> tuple[_Probed, _Probed, Array]:
        state, tape, count = carry
        return advance(state), jax.tree.map(lambda a, x: a.at[count].set(x), tape, state), count + 1

    def condition(carry: tuple[_Probed, _Probed, Array]) -> Array:
        return stepping.running(varied.problem.control, carry[0].progress) & (carry[2] < length)

    tape = jax.tree.map(lambda x: jnp.broadcast_to(x, (length, *x.shape)), state)
    return _while_any(condition, body, (state, tape, jnp.int32(0)))


class _Adjoint(NamedTuple):
    """Cotangents gathered from the end back to the time `t`."""

    t: Time
    unread: Int[Array, ""]
    y: State
    ts: Float[Array, " time"]
    values: Sequence[Array]


def _retreat(varied: _Varied, cotangents: Outputs, adjoint: _Adjoint, before: Progress) -> _Adjoint:
    """Carry the cotangents back over one attempt. A rejected one has no length and no effect."""
    t, h, ts, control = before.t, adjoint.t - before.t, varied.problem.ts, varied.problem.control
    step, pull = jax.vjp(functools.partial(_taken, varied, before, h), before.y, varied.values())
    horizon = jnp.maximum(control.events.horizon(t), ts[0])

    def ready(carry: Any) -> Array:
        return (carry[0] > 0) & (ts[carry[0] - 1] > horizon)

    def read(carry: Any) -> Any:
        unread, c_ts, c_step = carry
        i = unread - 1
        pulled = jax.vjp(functools.partial(_output, control), step, ts[i])[1](cotangents[i])
        more_step, c_time = jax.tree.map(lambda x: jnp.where(ready(carry), x, 0), pulled)
        c_step = jax.tree.map(jnp.add, c_step, more_step)
        return unread - ready(carry), c_ts.at[i].add(c_time), c_step

    c_step = jax.tree.map(jnp.zeros_like, step)._replace(end=adjoint.y)
    unread, c_ts, c_step = _while_any(ready, read, (adjoint.unread, adjoint.ts, c_step))
    c_y, more = pull(c_step)
    moved = c_y, jax.tree.map(jnp.add, adjoint.values, more)
    c_y, values = select(h > 0, moved, (adjoint.y, adjoint.values))
    return _Adjoint(t, unread, c_y, c_ts, values)


def _pull(varied: _Varied, cotangents: Outputs) -> Sequence[Array]:
    """Reverse mode."""
    values, ts = varied.values(), varied.problem.ts
    length = math.isqrt(varied.problem.control.max_steps) + 1

    def segment(state: _Probed) -> tuple[_Probed, _Probed, Array]:
        return _record(varied, state, length, lambda state: _attempt(varied, state)[0])

    def backwards(
        tape: _Probed, count: Array, undo: Callable[..., _Adjoint], adjoint: _Adjoint
    ) -> _Adjoint:
        def body(i: Array, adjoint: _Adjoint) -> _Adjoint:
            return undo(adjoint, jax.tree.map(lambda x: x[count - 1 - i], tape))

        return jax.lax.fori_loop(jnp.int32(0), count, body, adjoint)

    def undo_attempt(adjoint: _Adjoint, state: _Probed) -> _Adjoint:
        return _retreat(varied, cotangents, adjoint, state.progress)

    def undo_segment(adjoint: _Adjoint, checkpoint: _Probed) -> _Adjoint:
        end, tape, count = segment(checkpoint)
        return backwards(tape, count, undo_attempt, adjoint._replace(t=end.progress.t))

    last, checkpoints, count = _record(varied, _begin(varied), length, lambda s: segment(s)[0])
    reached = ts <= jnp.maximum(varied.problem.control.events.horizon(last.progress.t), ts[0])
    zeros = jax.tree.map(jnp.zeros_like, (varied.problem.y0, ts, values))
    adjoint = backwards(
        checkpoints, count, undo_segment, _Adjoint(last.progress.t, reached.sum(), *zeros)
    )
    c_y0 = adjoint.y + jnp.where((ts == ts[0])[:, None], cotangents, 0).sum(axis=0)
    (direct,) = jax.vjp(lambda values: varied.at(values)[2:], values)[1]((c_y0, adjoint.ts))
    lost = jnp.any(~reached[:, None] & (cotangents != 0))
    return [jnp.where(lost, jnp.nan, a + b) for a, b in zip(direct, adjoint.values, strict=True)]


def _is_narrow(problem: Problem, moving: tuple[int, ...]) -> bool:
    """Whether to find the whole Jacobian. It takes second derivatives of the vector field."""
    control, count = problem.control, sum(_inputs(problem)[i].size for i in moving)
    plain = control.events.kick is None and control.events.floor is None and not control.paired
    smooth = not has_partial(problem.field.program.equations)
    return plain and smooth and 1 not in moving and 2 * len(problem.y0) <= FEW and count <= 32


def _pull_by_columns(varied: _Varied, cotangents: Outputs) -> Sequence[Array]:
    """Reverse mode, from the derivative by each number among the inputs."""
    problem, (flat, unravel) = varied.problem, ravel_pytree(varied.values())
    units = jax.lax.stop_gradient(jnp.where(finite(flat) == 0, 1, jnp.abs(flat)))
    atol = problem.control.atol
    control = dataclasses.replace(
        problem.control, paired=True, atol=jnp.tile(atol, 2) if atol.ndim else atol
    )

    def column(direction: Array) -> Array:
        values, moved = varied.values(), unravel(direction)

        def both(t: Time, x: State) -> State:
            def field(values: Sequence[Array], y: State) -> State:
                function: Any = varied.at(values)[0].function
                return function.inline(t, y)

            y, v = jnp.split(x, 2)
            return jnp.concatenate(jax.jvp(field, (values, y), (moved, v)))

        x0 = jnp.concatenate(jax.jvp(lambda values: varied.at(values)[2], (values,), (moved,)))
        xs = integrate(Problem(stage(both, problem.ts[0], x0), x0, problem.ts, control)).ys
        slopes = xs[:, len(problem.y0) :]
        # A row that was not reached is NaN, and counts only if it was used.
        return (cotangents * jnp.where(cotangents == 0, finite(slopes), slopes)).sum()

    return unravel(jax.vmap(column)(jnp.diag(units)) / units)
