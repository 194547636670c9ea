"""The integration loop: a queue of systems worked off in a fixed number of lanes.

Systems differ severalfold in the steps that they need, so a lane that finishes takes the next one
from the queue instead of idling until the slowest is done.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.numerics import stepping
from jaxmeta.numerics.lanes import LaneSystem, lane_count
from jaxmeta.numerics.rosenbrock import Time
from jaxmeta.numerics.staging import Staged
from jaxmeta.numerics.stepping import Control, Progress


class Problem(eqx.Module):
    """Solve y' = field(t, y) from y0 at ts[0], and report y at ts."""

    field: Staged
    y0: Float[Array, " n"]
    ts: Float[Array, " time"]
    control: Control


class Solution(NamedTuple):
    """The states, NaN where they were not reached, and how the integration ended."""

    ys: Float[Array, "time n"]
    finished: Bool[Array, ""]
    stalled: Bool[Array, ""]
    attempts: Int[Array, ""]


class _Outputs(NamedTuple):
    ys: Float[Array, "batch time n"]
    written: Int[Array, " lanes"]
    due: Time


class _Queue(NamedTuple):
    job: Int[Array, " lanes"]
    handed_out: Int[Array, ""]
    progress: Progress
    outputs: _Outputs
    ends: Progress


def solve(problem: Problem) -> Solution:
    """Integrate. Under any number of `vmap`s, all members of the batch join one queue."""
    single = _solver(1, jax.tree.map(lambda _: False, problem))(problem)
    return jax.tree.map(lambda x: x[0], single)


def _solver(size: int, batched: Any) -> Callable[[Problem], Solution]:
    @jax.custom_batching.custom_vmap
    def solver(problem: Problem) -> Solution:
        return _solve_batch(size, batched, problem)

    @solver.def_vmap
    def _(outer: int, mapped: Any, problem: Problem) -> tuple[Solution, Any]:
        def merge(inner: bool, added: bool, x: Array) -> Array:
            if not (inner or added):
                return x
            x = x if added else x[None]
            x = x if inner else x[:, None]
            return jnp.broadcast_to(x, (outer, size, *x.shape[2:])).reshape(
                outer * size, *x.shape[2:]
            )

        flags = jax.tree.map(operator.or_, batched, mapped[0])
        merged = _solver(outer * size, flags)(jax.tree.map(merge, batched, mapped[0], problem))
        solution = jax.tree.map(lambda x: x.reshape(outer, size, *x.shape[1:]), merged)
        return solution, jax.tree.map(lambda _: True, solution)

    return solver


def _solve_batch(size: int, batched: Any, problem: Problem) -> Solution:
    """Integrate `size` problems. The leaves flagged in `batched` have a first axis of that size."""

    def spread(flag: bool, x: Array) -> Array:
        return x if flag else jnp.broadcast_to(x, (size, *x.shape))

    y0, ts = spread(batched.y0, problem.y0), spread(batched.ts, problem.ts)
    controls = jax.tree.map(spread, batched.control, problem.control)
    varies = batched.field.constants
    lanes = lane_count(y0.shape[1], size)

    def load(job: Int[Array, " lanes"]) -> tuple[LaneSystem, Control]:
        constants = tuple(
            _to_lanes(x, job) if flag else x
            for flag, x in zip(varies, problem.field.constants, strict=True)
        )
        system = LaneSystem(Staged(problem.field.program, constants), varies)
        return system, jax.tree.map(lambda x: _to_lanes(x, job), controls)

    def work(queue: _Queue) -> _Queue:
        """Fill the idle lanes, then step until enough of them are idle to fill again."""
        idle = (queue.job >= size) | ~stepping.running(load(queue.job)[1], queue.progress)
        job = jnp.where(idle, queue.handed_out + jnp.cumsum(idle, dtype=jnp.int32) - 1, queue.job)
        handed_out = queue.handed_out + idle.sum(dtype=jnp.int32)
        system, control = load(job)
        fresh = stepping.begin(system, control, _to_lanes(ts[:, 0], job), _to_lanes(y0, job))
        fresh = fresh._replace(h=jnp.where(job < size, fresh.h, jnp.nan))
        progress = jax.tree.map(lambda new, old: jnp.where(idle, new, old), fresh, queue.progress)
        written = jnp.where(idle, at_start.sum(1, dtype=jnp.int32)[job], queue.outputs.written)
        outputs = _Outputs(queue.outputs.ys, written, _due(ts, job, written))
        fewest = jnp.where(handed_out < size, lanes - max(1, lanes // 8), 0)
        progress, outputs = jax.lax.while_loop(
            lambda carry: stepping.running(control, carry[0]).sum() > fewest,
            lambda carry: _step(system, control, ts, job, *carry),
            (progress, outputs),
        )
        ends = jax.tree.map(
            lambda all_, lane: all_.at[..., job].set(lane, mode="drop"), queue.ends, progress
        )
        return _Queue(job, handed_out, progress, outputs, ends)

    def blank(count: int) -> Progress:
        times = jnp.zeros(count, ts.dtype)
        return Progress(
            times, jnp.zeros((y0.shape[1], count), y0.dtype), times, times.astype(jnp.int32)
        )

    at_start = ts == ts[:, :1]
    ys = jnp.where(at_start[..., None], y0[:, None], jnp.nan)
    outputs = _Outputs(ys, jnp.zeros(lanes, jnp.int32), jnp.zeros(lanes, ts.dtype))
    queue = _Queue(
        jnp.full(lanes, size, jnp.int32), jnp.int32(0), blank(lanes), outputs, blank(size)
    )
    queue = jax.lax.while_loop(lambda queue: queue.handed_out < size, work, queue)
    finished = queue.ends.t >= controls.end
    stalled = ~finished & stepping.stalled(controls, queue.ends)
    return Solution(queue.outputs.ys, finished, stalled, queue.ends.attempts)


def _to_lanes(x: Array, job: Int[Array, " lanes"]) -> Array:
    return jnp.moveaxis(x.at[job].get(mode="clip"), 0, -1)


def _due(ts: Float[Array, "batch time"], job: Array, written: Array) -> Time:
    return ts.at[job, written].get(mode="fill", fill_value=jnp.inf)


def _step(
    system: LaneSystem,
    control: Control,
    ts: Float[Array, "batch time"],
    job: Int[Array, " lanes"],
    before: Progress,
    outputs: _Outputs,
) -> tuple[Progress, _Outputs]:
    """Attempt a step in every lane, and write the outputs that it passes."""
    h = system.fence(stepping.target(control, before) - before.t)
    step, error = stepping.attempt(system, control, before.t, before.y, h)
    norm = system.fence(stepping.error_norm(control, step, error))
    after, _ = stepping.advance(control, before, step.end, norm)

    def write(outputs: _Outputs) -> _Outputs:
        ready = outputs.due <= after.t
        y = stepping.confine(control, step.at((outputs.due - before.t) / h))
        row = jnp.where(ready, job, len(ts))
        written = outputs.written + ready
        ys = outputs.ys.at[row, outputs.written].set(y.T, mode="drop")
        return _Outputs(ys, written, _due(ts, job, written))

    return after, jax.lax.while_loop(lambda out: (out.due <= after.t).any(), write, outputs)
