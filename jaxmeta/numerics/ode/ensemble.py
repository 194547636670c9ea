"""The integration loop: a queue of systems worked off in a fixed number of lanes.

Systems differ severalfold in the steps that they need, so a lane that finishes takes the next one
from the queue instead of idling until the slowest is done. All lanes take the same kind of step:
passes over the queue are explicit and implicit in turn, and a system that changes its method waits
for the next.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.numerics.ode import stepping
from jaxmeta.numerics.ode.lanes import InLanes, LaneSystem, lane_count
from jaxmeta.numerics.ode.rosenbrock import Time
from jaxmeta.numerics.ode.stepping import Control, Progress
from jaxmeta.numerics.xla.staging import Staged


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
    waiting: Progress
    written: Int[Array, " batch"]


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
    lanes = lane_count(y0.shape[1], size)

    def load(job: Int[Array, " lanes"]) -> tuple[LaneSystem, Control]:
        def part(flags: Any, x: Any) -> Any:
            if not isinstance(x, Staged):
                return _to_lanes(spread(flags, x), job)
            pairs = zip(flags.constants, x.constants, strict=True)
            constants = tuple(_to_lanes(x, job) if flag else x for flag, x in pairs)
            return InLanes(Staged(x.program, constants), flags.constants)

        field, control = jax.tree.map(
            part,
            (batched.field, batched.control),
            (problem.field, problem.control),
            is_leaf=lambda x: isinstance(x, Staged),
        )
        return LaneSystem(*field), control

    everyone = jnp.arange(size, dtype=jnp.int32)
    systems, controls = load(everyone)

    def one_pass(queue: _Queue, implicit: bool) -> _Queue:
        pending = stepping.running(controls, queue.waiting, implicit)
        order, count = jnp.flatnonzero(pending, size=size, fill_value=size), pending.sum()

        def work(queue: _Queue) -> _Queue:
            """Fill the idle lanes, then step until enough of them are idle to fill again."""
            busy = stepping.running(load(queue.job)[1], queue.progress, implicit)
            idle = (queue.job >= size) | ~busy
            turn = queue.handed_out + jnp.cumsum(idle, dtype=jnp.int32) - 1
            job = jnp.where(idle, order.at[turn].get(mode="fill", fill_value=size), queue.job)
            job, handed_out = job.astype(jnp.int32), queue.handed_out + idle.sum(dtype=jnp.int32)
            system, control = load(job)
            progress, outputs = taken(queue, job)
            fewest = jnp.where(handed_out < count, lanes - max(1, lanes // 8), 0)
            progress, outputs = jax.lax.while_loop(
                lambda carry: stepping.running(control, carry[0], implicit).sum() > fewest,
                lambda carry: _step(system, control, implicit, ts, job, *carry),
                (progress, outputs),
            )
            waiting, written = jax.tree.map(
                lambda all_, lane: all_.at[..., job].set(lane, mode="drop"),
                (queue.waiting, queue.written),
                (progress, outputs.written),
            )
            return _Queue(job, handed_out, progress, outputs, waiting, written)

        queue = queue._replace(job=nobody, handed_out=jnp.int32(0))
        return jax.lax.while_loop(lambda queue: queue.handed_out < count, work, queue)

    def taken(queue: Any, job: Int[Array, " lanes"]) -> tuple[Progress, _Outputs]:
        progress, written = jax.tree.map(
            lambda x: x.at[..., job].get(mode="clip"), (queue.waiting, queue.written)
        )
        progress = progress._replace(h=jnp.where(job < size, progress.h, jnp.nan))
        due = jnp.where(job < size, _due(ts, job, written), jnp.inf)
        return progress, _Outputs(queue.outputs.ys, written, due)

    at_start, nobody = ts == ts[:, :1], jnp.full(lanes, size, jnp.int32)
    ys = jnp.where(at_start[..., None], y0[:, None], jnp.nan)
    waiting = stepping.begin(systems, controls, ts[:, 0], y0.T)
    blank: Any = None
    queue = _Queue(
        nobody, jnp.int32(0), blank, _Outputs(ys, blank, blank), waiting, at_start.sum(1, "int32")
    )
    queue = _Queue(nobody, queue.handed_out, *taken(queue, nobody), waiting, queue.written)
    if controls.switches:
        queue = jax.lax.while_loop(
            lambda queue: stepping.running(controls, queue.waiting).any(),
            lambda queue: one_pass(one_pass(queue, False), True),
            queue,
        )
    else:
        queue = one_pass(queue, True)
    finished = queue.waiting.t >= controls.end
    stalled = ~finished & stepping.stalled(controls, queue.waiting)
    return Solution(queue.outputs.ys, finished, stalled, queue.waiting.attempts)


def _to_lanes(x: Array, job: Int[Array, " lanes"]) -> Array:
    return jnp.moveaxis(x.at[job].get(mode="clip"), 0, -1)


def _due(ts: Float[Array, "batch time"], job: Array, written: Array) -> Time:
    return ts.at[job, written].get(mode="fill", fill_value=jnp.inf)


def _step(
    system: LaneSystem,
    control: Control,
    implicit: bool,
    ts: Float[Array, "batch time"],
    job: Int[Array, " lanes"],
    before: Progress,
    outputs: _Outputs,
) -> tuple[Progress, _Outputs]:
    """Attempt a step in every lane, and write the outputs that it passes."""
    h = system.fence(stepping.target(control, before) - before.t)
    within = outputs.due <= stepping.target(control, before)
    tried = stepping.attempt(system, control, before.t, before.y, h, implicit, within)
    norm = system.fence(stepping.error_norm(control, tried))
    end = control.events.landed(system, before.t, h, before.y, tried.curve.end)
    after, _ = stepping.advance(control, before, tried, end, norm, implicit)
    horizon = control.events.horizon(after.t)

    def write(outputs: _Outputs) -> _Outputs:
        ready = outputs.due <= horizon
        y = stepping.output(control, tried.curve, (outputs.due - before.t) / h)
        row = jnp.where(ready, job, len(ts))
        written = outputs.written + ready
        ys = outputs.ys.at[row, outputs.written].set(stepping.confine(control, y).T, mode="drop")
        return _Outputs(ys, written, _due(ts, job, written))

    return after, jax.lax.while_loop(lambda out: (out.due <= horizon).any(), write, outputs)
