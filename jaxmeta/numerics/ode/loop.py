"""The integration loop for one system, and the outputs that its steps pass."""

import dataclasses
import functools
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxmeta.numerics import route
from jaxmeta.numerics.backend import constant, while_any
from jaxmeta.numerics.kernel import kernel
from jaxmeta.numerics.ode import stepping
from jaxmeta.numerics.ode.problem import Control, Outputs, Problem, Solution
from jaxmeta.numerics.ode.stepping import Progress
from jaxmeta.numerics.ode.system import SingleSystem, State, Time
from jaxmeta.numerics.progress import Stopwatch
from jaxmeta.numerics.tolerances import stepping as limits
from jaxmeta.numerics.xla.products import has_medium_products, run_fused
from jaxmeta.numerics.xla.sparsity import colouring_of


class _Run(NamedTuple):
    """An integration, with the outputs that it has `written`, and when the next is `due`."""

    progress: Progress
    ys: Outputs
    written: Int[Array, ""]
    due: Time


# Older XLA cannot compile a barrier within a loop of one kernel.
_HAS_BARRIERS = jax.__version_info__ >= (0, 11)


def _apart(x: State) -> State:
    """Kept from being fused."""
    return jax.lax.optimization_barrier(x) if _HAS_BARRIERS else x


def system_of(problem: Problem, explicit: bool = False) -> SingleSystem:
    """The problem's system. A large one is in the form that XLA runs fastest, which depends on
    whether all steps are `explicit`.
    """
    field = problem.field
    if route.suits_a_kernel(problem.size):
        return SingleSystem(field, field.reads(0), problem.control.columns)
    large = explicit and len(problem.y0) > limits.FEW_STATES
    thorough = large and route.platform() == "cpu" and has_medium_products(field.program)

    def function(t: Time, y: State) -> State:
        # Fused with the sums of stages, the field would be computed entry by entry, with branches.
        change = run_fused(field.program, *field.constants, t, _apart(y), thorough=thorough)
        return _apart(change)

    # Products that are written out take too long to compile once for each stage.
    unrolled = large and not thorough
    return SingleSystem(function, field.reads(0), problem.control.columns, unrolled, unrolled)


def ending(control: Control, progress: Progress, ys: Outputs) -> Solution:
    finished = progress.t >= control.end
    stalled = ~finished & stepping.stalled(control, progress)
    return Solution(ys, finished, stalled, progress.attempts, progress.depths.hidden)


def _time_of_output(problem: Problem, number: Int[Array, ""]) -> Time:
    """Infinity after the last."""
    t = jax.lax.dynamic_index_in_dim(problem.ts, number, 0, False, allow_negative_indices=False)
    return jnp.where(number < len(problem.ts), t, jnp.inf)


@kernel
def _begin(problem: Problem) -> _Run:
    ts = problem.ts
    at_start = ts == ts[0]
    progress = stepping.begin(system_of(problem), problem.control, ts[0], problem.y0)
    ys = jnp.where(at_start[:, None], problem.y0, jnp.nan)
    written = at_start.sum(dtype=jnp.int32)
    return _Run(progress, ys, written, _time_of_output(problem, written))


def _advance(problem: Problem, run: _Run, implicit: bool, most: ArrayLike | None = None) -> _Run:
    """Take steps of one kind while they are wanted, or until `most` have been attempted."""
    control = problem.control
    system = system_of(problem, explicit=not implicit)
    if route.suits_a_kernel(problem.size):
        system = system._replace(unrolled=True)

    def wanted(run: _Run) -> Bool[Array, ""]:
        running = stepping.running(control, run.progress, implicit)
        return running if most is None else running & (run.progress.attempts < most)

    def step(run: _Run) -> _Run:
        before = run.progress
        after, curve = stepping.step(system, control, before, implicit, run.due)
        horizon = control.events.horizon(after.t)

        def write(outputs: tuple[Outputs, Array, Time]) -> tuple[Outputs, Array, Time]:
            ys, written, due = outputs
            y = stepping.output(control, before, after, curve, due)
            ys = jax.lax.dynamic_update_index_in_dim(
                ys, y, written, 0, allow_negative_indices=False
            )
            return ys, written + 1, _time_of_output(problem, written + 1)

        return _Run(after, *jax.lax.while_loop(lambda x: x[2] <= horizon, write, run[1:]))

    return jax.lax.while_loop(wanted, step, run)


_steps = kernel(_advance, route.Work.STEPS)


@functools.partial(kernel, work=route.Work.PASSES)
def solve_traced(problem: Problem) -> Solution:
    """Integrate in one program, which holds every kind of step that may be needed."""
    control = problem.control

    def each_method(run: _Run) -> _Run:
        for implicit in control.methods:
            run = _steps(problem, run, implicit)
        return run

    run = _begin(problem)
    if control.switches:
        run = while_any(lambda x: stepping.running(control, x.progress), each_method, run)
    else:
        run = each_method(run)
    return ending(control, run.progress, run.ys)


@kernel
def _prepared(problem: Problem) -> tuple[Problem, _Run]:
    problem = problem.hoisted()
    return problem, _begin(problem)


@kernel
def _slice(
    problem: Problem, run: _Run, attempts: Int[Array, ""], implicit: bool, reviews: bool
) -> tuple[_Run, Solution, Bool[Array, " method"]]:
    """Go on for a while. Also returns the solution but for its states, and what is wanted next."""
    control = dataclasses.replace(problem.control, reviews=reviews)
    problem = dataclasses.replace(problem, control=control)
    run = _advance(problem, run, implicit, run.progress.attempts + attempts)
    wanted = jnp.stack([stepping.running(control, run.progress, x) for x in control.methods])
    return run, ending(control, run.progress, jnp.zeros(0)), wanted


def _with_colouring(problem: Problem) -> Problem:
    if problem.size < limits.FEWEST_COLOURED_DIRECTLY or problem.control.columns.counts:
        return problem
    control = dataclasses.replace(problem.control, colouring=colouring_of(problem.field))
    return dataclasses.replace(problem, control=control)


def solve_directly(problem: Problem) -> Solution:
    """Integrate a concrete problem in slices. Each kind of step is compiled when first needed."""
    problem, run = _prepared(problem)
    methods = problem.control.methods
    lengths = dict.fromkeys(methods, max(limits.FIRST_SLICE // len(problem.y0), 1))
    implicit = methods[0]
    reviews = False
    coloured = functools.cache(lambda: _with_colouring(problem))
    with Stopwatch("Integrating") as stopwatch:
        while True:
            began = time.monotonic()
            posed = coloured() if implicit else problem
            run, solution, wanted = _slice(
                posed, run, constant(lengths[implicit], "int32"), implicit, reviews
            )
            flags = wanted.tolist()
            if not reviews and solution.hidden:
                reviews = True
                run = run._replace(progress=stepping.resumed(run.progress))
                continue
            if not any(flags):
                return solution._replace(ys=run.ys)
            seconds = time.monotonic() - began
            taken = int(solution.attempts) - stopwatch.ticks
            if taken == lengths[implicit]:
                factor = min(limits.SLICE_SECONDS / seconds, limits.SLICE_GROWTH)
                lengths[implicit] = max(int(factor * taken), 1)
            implicit = methods[flags.index(True)]
            stopwatch.tick(taken)
