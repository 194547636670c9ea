"""The integration loop for a batch: a queue of systems worked off in a fixed number of lanes.

Systems differ severalfold in the steps that they need, so a lane that finishes takes the next one
from the queue instead of idling until the slowest is done. All lanes take the same kind of step:
passes over the queue are explicit and implicit in turn, and a system that changes its method waits
for the next.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxmeta.numerics.ode import stepping
from jaxmeta.numerics.ode.loop import ending
from jaxmeta.numerics.ode.problem import EXPLICIT, Control, Problem, Solution
from jaxmeta.numerics.ode.stage_matrix import Sparsity
from jaxmeta.numerics.ode.stepping import Progress
from jaxmeta.numerics.ode.system import Time
from jaxmeta.numerics.tolerances import stepping as limits
from jaxmeta.numerics.xla.lanes import InLanes, LaneSystem
from jaxmeta.numerics.xla.staging import Staged

Jobs = Int[Array, " lanes"]
"""The system in each lane. The size of the batch stands for none."""


class Batch(NamedTuple):
    """`size` problems. The leaves that are flagged in `batched` have a first axis of that size."""

    problem: Problem
    batched: PyTree[bool]
    size: int

    def spread(self, flag: bool, x: Array) -> Array:
        return x if flag else jnp.broadcast_to(x, (self.size, *x.shape))

    @property
    def ts(self) -> Float[Array, "batch time"]:
        return self.spread(self.batched.ts, self.problem.ts)

    def due(self, jobs: Jobs, written: Int[Array, " lanes"]) -> Time:
        """The time of each lane's next output."""
        return self.ts.at[jobs, written].get(mode="fill", fill_value=jnp.inf)

    def load(self, jobs: Jobs) -> tuple[LaneSystem, Control]:
        def in_lanes(x: Array) -> Array:
            return jnp.moveaxis(x.at[jobs].get(mode="clip"), 0, -1)

        def part(flags: PyTree[bool], x: Array | Staged) -> Array | InLanes:
            if not isinstance(x, Staged):
                return in_lanes(self.spread(flags, x))
            pairs = zip(flags.constants, x.constants, strict=True)
            constants = tuple(in_lanes(x) if flag else x for flag, x in pairs)
            return InLanes(Staged(x.program, constants), flags.constants)

        def parts(problem: Problem) -> tuple[Staged, Control]:
            sparsity = Sparsity(problem.control.sparsity.pattern)
            return problem.field, dataclasses.replace(problem.control, sparsity=sparsity)

        field, control = jax.tree.map(
            part,
            parts(self.batched),
            parts(self.problem),
            is_leaf=lambda x: isinstance(x, Staged),
        )
        # Whoever asks for explicit steps alone does so for a short compilation.
        unrolled = self.size >= limits.SMALLEST_UNROLLED_BATCH and control.methods != EXPLICIT
        return LaneSystem(field, control.columns, unrolled), control


class _Outputs(NamedTuple):
    ys: Float[Array, "batch time n"]
    written: Int[Array, " lanes"]
    due: Time


class _Waiting(NamedTuple):
    """Where every system of the batch stands."""

    progress: Progress
    written: Int[Array, " batch"]
    ys: Float[Array, "batch time n"]


class _Pass(NamedTuple):
    """The systems that are still `busy` in their lanes, how many were ever `handed_out`, and how
    many `others` wait for the other kind of step.
    """

    waiting: _Waiting
    busy: Jobs
    handed_out: Int[Array, ""]
    others: Int[Array, ""]


def solve_in_lanes(batch: Batch, lanes: int) -> Solution:
    ts = batch.ts
    y0 = batch.spread(batch.batched.y0, batch.problem.y0)
    systems, controls = batch.load(jnp.arange(batch.size, dtype=jnp.int32))
    at_start = ts == ts[:, :1]
    waiting = _Waiting(
        stepping.begin(systems, controls, ts[:, 0], y0.T),
        at_start.sum(axis=1, dtype=jnp.int32),
        jnp.where(at_start[..., None], y0[:, None], jnp.nan),
    )

    def each_method(waiting: _Waiting) -> _Waiting:
        for implicit in controls.methods:
            waiting = _one_pass(batch, lanes, controls, implicit, waiting)
        return waiting

    if controls.switches:
        waiting = jax.lax.while_loop(
            lambda x: stepping.running(controls, x.progress).any(), each_method, waiting
        )
    else:
        waiting = each_method(waiting)
    return ending(controls, waiting.progress, waiting.ys)


def _one_pass(
    batch: Batch, lanes: int, controls: Control, implicit: bool, waiting: _Waiting
) -> _Waiting:
    """Take steps of this kind, until too few systems want them to be worth the lanes."""
    nobody = batch.size
    pending = stepping.running(controls, waiting.progress, implicit)
    full = lanes - max(1, lanes // limits.IDLE_SHARE)
    # Those with the shortest steps go first, or one of them would run on alone at the end.
    order = jnp.argsort(jnp.where(pending, waiting.progress.h, jnp.nan)).astype(jnp.int32)
    order = jnp.where(pending[order], order, nobody)
    count = pending.sum()

    def work(state: _Pass) -> _Pass:
        """Fill the idle lanes, then step until enough of them are idle to fill again."""
        waiting = state.waiting
        idle = state.busy == nobody
        turn = state.handed_out + jnp.cumsum(idle, dtype=jnp.int32) - 1
        jobs = jnp.where(idle, order.at[turn].get(mode="fill", fill_value=nobody), state.busy)
        handed_out = state.handed_out + idle.sum(dtype=jnp.int32)
        system, control = batch.load(jobs)
        progress, written = jax.tree.map(
            lambda x: x.at[..., jobs].get(mode="clip"), (waiting.progress, waiting.written)
        )
        progress = progress._replace(h=jnp.where(jobs == nobody, jnp.nan, progress.h))
        # The last few give way to a larger group, some of which may join them later.
        fewest = jnp.where(handed_out < count, full, jnp.clip(state.others - 1, 0, full))
        progress, outputs = jax.lax.while_loop(
            lambda carry: stepping.running(control, carry[0], implicit).sum() > fewest,
            lambda carry: _step(batch, jobs, system, control, implicit, *carry),
            (progress, _Outputs(waiting.ys, written, batch.due(jobs, written))),
        )
        everyone, counts = jax.tree.map(
            lambda stored, lane: stored.at[..., jobs].set(lane, mode="drop"),
            (waiting.progress, waiting.written),
            (progress, outputs.written),
        )
        busy = jnp.where(stepping.running(control, progress, implicit), jobs, nobody)
        others = state.others + _count_of_others(control, progress, implicit)
        return _Pass(_Waiting(everyone, counts, outputs.ys), busy, handed_out, others)

    others = _count_of_others(controls, waiting.progress, implicit)
    start = _Pass(waiting, jnp.full(lanes, nobody, jnp.int32), jnp.int32(0), others)
    return jax.lax.while_loop(lambda state: state.handed_out < count, work, start).waiting


def _count_of_others(control: Control, progress: Progress, implicit: bool) -> Int[Array, ""]:
    if not control.switches:
        return jnp.int32(0)
    return stepping.running(control, progress, not implicit).sum(dtype=jnp.int32)


def _step(
    batch: Batch,
    jobs: Jobs,
    system: LaneSystem,
    control: Control,
    implicit: bool,
    before: Progress,
    outputs: _Outputs,
) -> tuple[Progress, _Outputs]:
    """Attempt a step in every lane, and write the outputs that it passes."""
    active = stepping.running(control, before, implicit)
    after, curve = stepping.step(system, control, before, implicit, outputs.due, active)
    horizon = control.events.horizon(after.t)

    def write(outputs: _Outputs) -> _Outputs:
        ready = outputs.due <= horizon
        y = stepping.output(control, before, after, curve, outputs.due)
        rows = jnp.where(ready, jobs, batch.size)
        ys = outputs.ys.at[rows, outputs.written].set(y.T, mode="drop")
        written = outputs.written + ready
        return _Outputs(ys, written, batch.due(jobs, written))

    return after, jax.lax.while_loop(lambda out: (out.due <= horizon).any(), write, outputs)
