"""Integration by Rodas5P, with forward and reverse derivatives.

Both differentiate the accepted steps with their lengths held fixed. They choose steps of their
own: at an equilibrium the solution allows steps of any length while its derivatives still change,
so a probe, the derivative in one generic direction, takes part in the error test.

Reverse mode keeps sqrt(max_steps) checkpoints and as many steps, whatever the trajectory's length.
"""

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
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.numerics import stepping
from jaxmeta.numerics.ensemble import Problem, Solution, solve
from jaxmeta.numerics.linear import select
from jaxmeta.numerics.linear_map import linear_map
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.rosenbrock import SingleSystem, State, Step, Time
from jaxmeta.numerics.staging import Staged
from jaxmeta.numerics.stepping import Progress

Outputs = Float[Array, "time n"]


@jax.custom_jvp
def integrate(problem: Problem) -> Solution:
    """Solve an initial value problem."""
    return solve(Problem(problem.field.hoisted(), problem.y0, problem.ts, problem.control))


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
    ys = linear_map(_push, _pull, _Varied(problem, moving), vectors, solution.ys)
    return solution, zeros._replace(ys=ys)


def _inputs(problem: Problem) -> list[Any]:
    return [problem.y0, problem.ts, *problem.field.constants]


class _Varied(eqx.Module):
    """A problem, and which of its inputs are being differentiated."""

    problem: Problem
    moving: tuple[int, ...] = eqx.field(static=True)

    def values(self) -> list[Array]:
        return [_inputs(self.problem)[i] for i in self.moving]

    def at(self, values: Sequence[Array]) -> tuple[SingleSystem, State, Float[Array, " time"]]:
        changed = dict(zip(self.moving, values, strict=True))
        y0, ts, *constants = (dict(enumerate(_inputs(self.problem))) | changed).values()
        field = Staged(self.problem.field.program, tuple(constants))
        return SingleSystem(field, field.reads(0)), y0, ts


class _Probed(NamedTuple):
    progress: Progress
    probe: State


def _generic(x: Array, number: int = 0) -> Array:
    """A change of about the size of `x`, in a direction that differs for each `number`."""
    pattern = irregular(x.size, offset=7 * number).reshape(x.shape)
    return jnp.where(x == 0, 1, x) * (pattern + np.sign(pattern) / 2).astype(x.dtype)


def _begin(varied: _Varied) -> _Probed:
    system, y0, ts = varied.at(varied.values())
    return _frozen(stepping.begin(system, varied.problem.control, ts[0], y0), _generic(y0))


def _frozen(progress: Progress, probe: State) -> _Probed:
    """Of all that a step carries, only the state has derivatives."""
    frozen, probe = jax.lax.stop_gradient((progress, probe))
    return _Probed(frozen._replace(y=progress.y), probe)


def _anchored(t: Time, ts: Float[Array, " time"]) -> Time:
    """The same time, but moving with the first one."""
    return t + (ts[0] - jax.lax.stop_gradient(ts[0]))


def _attempt(varied: _Varied, state: _Probed) -> tuple[_Probed, Bool[Array, ""]]:
    """Attempt a step, judged by the errors of both the solution and the probe."""
    (progress, probe), control = state, varied.problem.control
    t = _anchored(progress.t, varied.problem.ts)
    h = jax.lax.stop_gradient(stepping.target(control, progress) - progress.t)

    def attempt(y: State, values: Sequence[Array]) -> tuple[Step, State]:
        return stepping.attempt(varied.at(values)[0], control, t, y, h)

    values = varied.values()
    (step, error), (change, _) = jax.jvp(
        attempt, (progress.y, values), (probe, [_generic(x, i + 1) for i, x in enumerate(values)])
    )
    size = jnp.abs(step.end) + jnp.maximum(jnp.abs(probe), jnp.abs(change.end))
    probe_norm = stepping.mean_square(change.error, control.atol + control.rtol * size)
    norm = stepping.error_norm(control, step, error)
    # A probe that overflows, or has no derivative to follow, must not stop the solution.
    norm = jnp.where(jnp.isfinite(probe_norm), jnp.maximum(norm, probe_norm), norm)
    progress, accepted = stepping.advance(control, progress, step.end, norm)
    probe = jnp.where(accepted & jnp.isfinite(change.end), change.end, probe)
    return _frozen(progress, probe), accepted


def _replay(
    varied: _Varied, t: Time, h: Time, y: State, values: Sequence[Array]
) -> tuple[Step, Time]:
    """An accepted step and the time of its start, as a differentiable function."""
    system, _, ts = varied.at(values)
    t = _anchored(t, ts)
    return stepping.replay(system, varied.problem.control, t, y, h), t


def _while_any(condition: Callable[[Any], Array], body: Callable[[Any], Any], start: Any) -> Any:
    """A loop whose body leaves finished members of a batch alone, so `vmap` need not copy them."""
    return jax.lax.while_loop(lambda carry: eqxi.unvmap_any(condition(carry)), body, start)


def _output(step: Step, t: Time, h: Time, time: Time) -> State:
    return step.at((time - t) / h)


def _push(varied: _Varied, tangents: Sequence[Array]) -> Outputs:
    """Forward mode."""
    control, values, ts = varied.problem.control, varied.values(), varied.problem.ts
    d_y0, d_ts = jax.jvp(lambda values: varied.at(values)[1:], (values,), (tangents,))[1]
    at_start = ts == ts[0]

    def body(carry: tuple[_Probed, State, Outputs, Int[Array, ""]]) -> Any:
        state, d_y, d_ys, written = carry
        after, accepted = _attempt(varied, state)
        t, y = state.progress.t, state.progress.y
        h = after.progress.t - t
        replay = functools.partial(_replay, varied, t, h)
        (step, _), (d_step, d_t) = jax.jvp(replay, (y, values), (d_y, tangents))

        def ready(carry: tuple[Outputs, Array]) -> Array:
            return (carry[1] < len(ts)) & (ts[carry[1]] <= after.progress.t)

        def write(carry: tuple[Outputs, Array]) -> tuple[Outputs, Array]:
            d_ys, i = carry
            primals, moved = (step, t, h, ts[i]), (d_step, d_t, jnp.zeros_like(h), d_ts[i])
            row = jnp.where(ready(carry), i, len(ts))
            return d_ys.at[row].set(jax.jvp(_output, primals, moved)[1], mode="drop"), i + ready(
                carry
            )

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
    t, h, ts = before.t, adjoint.t - before.t, varied.problem.ts
    replay = functools.partial(_replay, varied, t, h)
    (step, _), pull = jax.vjp(replay, before.y, varied.values())

    def ready(carry: Any) -> Array:
        return (carry[0] > 0) & (ts[carry[0] - 1] > t)

    def read(carry: Any) -> Any:
        unread, c_ts, c_step, c_t = carry
        i = unread - 1
        pulled = jax.vjp(_output, step, t, h, ts[i])[1](cotangents[i])
        more_step, more_t, _, c_time = jax.tree.map(lambda x: jnp.where(ready(carry), x, 0), pulled)
        c_step = jax.tree.map(jnp.add, c_step, more_step)
        return unread - ready(carry), c_ts.at[i].add(c_time), c_step, c_t + more_t

    c_step = jax.tree.map(jnp.zeros_like, step)._replace(end=adjoint.y)
    start = adjoint.unread, adjoint.ts, c_step, jnp.zeros_like(t)
    unread, c_ts, c_step, c_t = _while_any(ready, read, start)
    c_y, more = pull((c_step, c_t))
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
    reached = ts <= last.progress.t
    zeros = jax.tree.map(jnp.zeros_like, (varied.problem.y0, ts, values))
    adjoint = backwards(
        checkpoints, count, undo_segment, _Adjoint(last.progress.t, reached.sum(), *zeros)
    )
    c_y0 = adjoint.y + jnp.where((ts == ts[0])[:, None], cotangents, 0).sum(axis=0)
    (direct,) = jax.vjp(lambda values: varied.at(values)[1:], values)[1]((c_y0, adjoint.ts))
    lost = jnp.any(~reached[:, None] & (cotangents != 0))
    return [jnp.where(lost, jnp.nan, a + b) for a, b in zip(direct, adjoint.values, strict=True)]
