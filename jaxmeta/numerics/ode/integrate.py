"""Integration, with forward and reverse derivatives of any order.

A small system with few inputs finds its whole Jacobian together with its solution, and that serves
both modes. Otherwise forward mode solves the variational equations, and reverse mode the adjoint.
"""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxmeta.numerics.checks import is_traced
from jaxmeta.numerics.kernel import kernel
from jaxmeta.numerics.ode import adjoint
from jaxmeta.numerics.ode.loop import solve_directly, solve_traced
from jaxmeta.numerics.ode.problem import Control, Outputs, Problem, Solution
from jaxmeta.numerics.ode.system import State, Time
from jaxmeta.numerics.ode.variational import Directions, Inputs, Varied, unit
from jaxmeta.numerics.tolerances import stepping as limits
from jaxmeta.numerics.xla.linear_map import linear_map
from jaxmeta.numerics.xla.staging import outside_any_trace

__all__ = ["Control", "Problem", "Solution", "integrate", "integrate_with_tangents"]

Slopes = Float[Array, "time direction n"]


def integrate(problem: Problem) -> Solution:
    """Solve an initial value problem."""
    if is_traced(problem):
        return _differentiable(problem)
    with outside_any_trace():
        return solve_directly(problem)


def integrate_with_tangents(
    problem: Problem, changes: Float[Array, "direction n"]
) -> tuple[Solution, Slopes]:
    """The solution, and what becomes of these small changes of its start.

    Each change should be of about the size of the states, and keeps the solution's accuracy. With
    one for each state and a period's time, the last slopes are the monodromy matrix, transposed.
    """
    return _apart(integrate(_along(Varied(problem, (0,)), [changes])), len(problem.y0))


@eqx.filter_jit
def _along(varied: Varied, directions: Directions) -> Problem:
    return varied.along(directions)


@functools.partial(jax.jit, static_argnums=1)
def _apart(solution: Solution, size: int) -> tuple[Solution, Slopes]:
    blocks = solution.ys.reshape(len(solution.ys), -1, size)
    return solution._replace(ys=blocks[:, 0]), blocks[:, 1:]


@jax.custom_jvp
def _differentiable(problem: Problem) -> Solution:
    return _solved(problem)


@eqx.filter_jit
def _solved(problem: Problem) -> Solution:
    return solve_traced(problem.hoisted())


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Solution, Solution]:
    (problem,) = primals
    (change,) = tangents
    leaves = jax.tree.leaves(Inputs.of(change))
    vectors = {i: jnp.asarray(x) for i, x in enumerate(leaves) if _moves(x)}
    if _moves(change.ts):
        # To start later is to start from where the solution would have been before.
        back = -_velocity(problem, problem.ts[0], problem.y0) * change.ts[0]
        vectors[0] = vectors[0] + back if 0 in vectors else back
    if not vectors:
        solution = integrate(problem)
        return solution, _zeros(solution)

    varied = Varied(problem, tuple(vectors))
    if _is_narrow(varied):
        solution, slopes = _apart(integrate(_along_each_input(varied)), len(problem.y0))
        fixed = slopes, varied.values()
        ys = linear_map(_by_slopes, _by_slopes_transposed, fixed, [*vectors.values()], solution.ys)
    else:
        solution = integrate(problem)
        ys = linear_map(_push_forward, _pull_back, varied, [*vectors.values()], solution.ys)
    if _moves(change.ts):
        velocities = jax.vmap(_velocity, (None, 0, 0))(problem, problem.ts, solution.ys)
        ys += velocities * change.ts[:, None]
    return solution, _zeros(solution)._replace(ys=ys)


def _moves(tangent: Array) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _zeros(solution: Solution) -> Solution:
    return jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), solution)


@jax.jit
def _velocity(problem: Problem, t: Time, y: State) -> State:
    """The rate of change of an output, after any jump at its time. Zero where there is none."""
    events = problem.control.events
    velocity = events.visible(y, problem.field(t + 2 * events.margin(t), events.visible(y, y)))
    return jnp.where(jnp.isfinite(velocity), velocity, 0)


def _is_narrow(varied: Varied) -> bool:
    problem = varied.problem
    columns = problem.control.columns.blocks * sum(x.size for x in varied.values())
    return problem.size <= limits.LARGEST_WITH_COLUMNS and 0 < columns <= limits.MOST_COLUMNS


@eqx.filter_jit
def _along_each_input(varied: Varied) -> Problem:
    flat, unravel = ravel_pytree(varied.values())
    return varied.along(jax.vmap(unravel)(jnp.diag(unit(flat))))


@jax.jit
def _by_slopes(fixed: tuple[Slopes, list[Array]], tangents: Sequence[Array]) -> Outputs:
    slopes, values = fixed
    weights = ravel_pytree(tangents)[0] / unit(ravel_pytree(values)[0])
    unreached = jnp.where(jnp.isnan(slopes).all(axis=1), jnp.nan, 0)
    return _product(slopes, weights[:, None]).sum(axis=1) + unreached


@jax.jit
def _by_slopes_transposed(fixed: tuple[Slopes, list[Array]], cotangents: Outputs) -> list[Array]:
    slopes, values = fixed
    flat, unravel = ravel_pytree(values)
    return unravel(_product(slopes, cotangents[:, None]).sum(axis=(0, 2)) / unit(flat))


def _product(slopes: Slopes, weights: Array) -> Slopes:
    """A slope that was not found is NaN, and counts only where it is used."""
    return jnp.where((weights == 0) & ~jnp.isfinite(slopes), 0, slopes) * weights


@jax.jit
def _push_forward(varied: Varied, tangents: Sequence[Array]) -> Outputs:
    relative = ravel_pytree(tangents)[0] / unit(ravel_pytree(varied.values())[0])
    size = unit(jnp.abs(relative).max(initial=0))
    both = integrate(varied.along([x[None] / size for x in tangents])).ys
    return size * both[:, len(varied.problem.y0) :]


_pull_back = kernel(adjoint.pull_back)
