"""Solves with W = I - h gamma J, the matrix of a linearly implicit step."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import bicgstab
from jaxtyping import Array

from jaxmeta.numerics.linear import gauss_jordan, substituted
from jaxmeta.numerics.ode.colouring import Colouring
from jaxmeta.numerics.ode.system import Columns, Jacobian, State, System, Time, joined, own_field
from jaxmeta.numerics.tolerances import epsilon, noise
from jaxmeta.numerics.tolerances import stepping as limits

Solve = Callable[[State], State]


def solver(
    system: System, t: Time, y: State, h_gamma: Time, sizes: State, colouring: Colouring | None
) -> Solve:
    """The map from b to W^-1 b. `sizes` are the magnitudes of the unknowns."""
    columns = system.columns
    sizes = jax.lax.stop_gradient(columns.own(sizes))

    def scaled_slope() -> Solve:
        slope = jax.linearize(own_field(system, t, y), columns.own(y))[1]
        return lambda v: h_gamma * slope(v)

    if len(sizes) > limits.LARGEST_FACTORISED:
        solve = _iterative(scaled_slope(), sizes)
    elif colouring is not None:
        solve = _factorised(colouring.entries(scaled_slope(), sizes), sizes, system.fence)
    else:
        solve = _factorised(h_gamma * system.jacobian(t, y), sizes, system.fence)
    if not columns.counts:
        return solve

    def coupling(head: State) -> State:
        direction = jnp.concatenate([head, jnp.zeros_like(y[len(head) :])])
        change = h_gamma * jax.jvp(lambda y: system.field(t, y), (y,), (direction,))[1]
        # A fractional power's curvature may overflow next to zero, where it acts on nothing.
        return jnp.where(jnp.isfinite(change), change, 0)

    return _by_blocks(solve, coupling, columns)


def _by_blocks(solve_own: Solve, coupling: Solve, columns: Columns) -> Solve:
    """Forward substitution through the variational equations. One factorisation serves them all."""
    if not columns.counts:
        return solve_own
    solve_inner = _by_blocks(solve_own, coupling, columns.inner)

    def solve(b: State) -> State:
        head = solve_inner(columns.split(b)[0])
        rest = columns.split(b + coupling(head)[: len(b)])[1]
        return joined(head, jax.vmap(solve_inner)(rest))

    return solve


def _factorised(A: Jacobian, sizes: State, fence: Callable[[Array], Array]) -> Solve:
    """The map from b to (I - A)^-1 b."""
    n = len(A)
    matrix = -A + np.eye(n, dtype=A.dtype)
    if n <= limits.LARGEST_INVERTED:
        # Pivots need no care: the matrix tends to I as the step shrinks, and a step that meets a
        # small one fails its error test and is shortened.
        inverse, _ = gauss_jordan(fence(matrix), fence)
        return lambda b: functools.reduce(operator.add, (inverse[:, j] * b[j] for j in range(n)))

    # Pivoting on rows weighted by 1 / size keeps the rounding of large entries out of small ones.
    # Otherwise an absent species is seeded at 1e-17, and invades.
    weights = 1 / jnp.maximum(jnp.nan_to_num(sizes / sizes.max(axis=0)), limits.least_return())
    factors, _, order = jax.lax.linalg.lu(weights[:, None] * matrix)
    return lambda b: substituted(factors, order, weights * b)


def _iterative(apply: Solve, sizes: State) -> Solve:
    """`_factorised` for one system, where A is only applied. A solve that fails is NaN."""
    units = sizes + limits.krylov_smallest_unit() * sizes.max() + jnp.finfo(sizes.dtype).tiny

    def matrix(x: State) -> State:
        return x - apply(units * x) / units

    def solve(b: State) -> State:
        b = b / units
        x, _ = bicgstab(
            matrix,
            b,
            tol=limits.krylov_residual(),
            atol=epsilon(),
            maxiter=limits.KRYLOV_ITERATIONS,
        )
        residual = jnp.linalg.norm(jax.lax.stop_gradient(matrix(x) - b))
        allowed = limits.krylov_accepted() * jnp.linalg.norm(jax.lax.stop_gradient(b)) + noise()
        return units * x + jnp.where(residual <= allowed, 0, jnp.nan)

    return solve
