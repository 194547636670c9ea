"""Problems under any number of `vmap`s, gathered into one batch."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxmeta.numerics.ode.loop import solve_traced
from jaxmeta.numerics.ode.problem import Problem, Solution
from jaxmeta.numerics.xla.interpreter.delegation import time_stepping
from jaxmeta.numerics.xla.lanes import lane_count
from jaxmeta.numerics.xla.lockstep import iterate_in_lanes
from jaxmeta.numerics.xla.queue import Batch, solve_in_lanes


@time_stepping
def solve_together(problem: Problem) -> Solution:
    """Integrate one problem. Under `vmap`, each member of the batch takes steps of its own."""
    problem = problem.hoisted()
    single = _solver(1, jax.tree.map(lambda _: False, problem))(problem)
    return jax.tree.map(lambda x: x[0], single)


def _solver(size: int, batched: PyTree[bool]) -> Callable[[Problem], Solution]:
    @jax.custom_batching.custom_vmap
    def solver(problem: Problem) -> Solution:
        return _solve(Batch(problem, batched, size))

    @solver.def_vmap
    def _(
        outer: int, mapped: list[PyTree[bool]], problem: Problem
    ) -> tuple[Solution, PyTree[bool]]:
        merge = functools.partial(_merged, outer, size)
        flags = jax.tree.map(operator.or_, batched, mapped[0])
        merged = _solver(outer * size, flags)(jax.tree.map(merge, batched, mapped[0], problem))
        solution = jax.tree.map(lambda x: x.reshape(outer, size, *x.shape[1:]), merged)
        return solution, jax.tree.map(lambda _: True, solution)

    return solver


def _merged(outer: int, inner: int, had_axis: bool, gains_axis: bool, x: Array) -> Array:
    """A leaf with one batch axis for both, if it has either."""
    if not (had_axis or gains_axis):
        return x
    x = x if gains_axis else x[None]
    x = x if had_axis else x[:, None]
    return jnp.broadcast_to(x, (outer, inner, *x.shape[2:])).reshape(outer * inner, *x.shape[2:])


def _solve(batch: Batch) -> Solution:
    problem = batch.problem
    if problem.control.discrete and batch.size > 1:
        return iterate_in_lanes(batch)
    sparse = problem.control.sparsity.pattern is not None
    lanes = lane_count(problem.y0.shape[-1], batch.size, sparse)
    if lanes > 1:
        return solve_in_lanes(batch, lanes)

    def member(i: Array | int) -> Solution:
        return _alone(jax.tree.map(lambda flag, x: x[i] if flag else x, batch.batched, problem))

    if batch.size == 1:
        return jax.tree.map(lambda x: x[None], member(0))
    return jax.lax.map(member, jnp.arange(batch.size))


# It is traced before the first `vmap` and again after each, so the trace is worth keeping.
_alone = jax.jit(solve_traced)
