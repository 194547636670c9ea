"""Solves with I - A, the matrix of a linearly implicit step, for one system or a batch-last one."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jax.scipy.sparse.linalg import bicgstab
from jaxtyping import Array, Float

from jaxmeta.numerics.linear import gauss_jordan

Solve = Callable[[Float[Array, "n *lanes"]], Float[Array, "n *lanes"]]

# Up to these sizes, a call to LAPACK costs more than plain elimination.
_LARGEST_IN_LANES = 20
_LARGEST_ALONE = 6
# Beyond this size the Jacobian is only applied, never formed.
LARGEST_DENSE = 500


def factorise(
    A: Float[Array, "n n *lanes"], sizes: Float[Array, "n *lanes"], fence: Callable[[Array], Array]
) -> Solve:
    """The map from b to (I - A)^-1 b. `sizes` are the magnitudes of the unknowns."""
    n, lanes = len(A), A.ndim - 2
    matrix = -A + np.eye(n, dtype=A.dtype).reshape(n, n, *[1] * lanes)
    if n <= (_LARGEST_IN_LANES if lanes else _LARGEST_ALONE):
        # Pivots need no care: the matrix tends to I as the step shrinks, and a step that meets a
        # small one fails its error test and is shortened.
        inverse, _ = gauss_jordan(fence(matrix), fence)
        return lambda b: functools.reduce(operator.add, (inverse[:, j] * b[j] for j in range(n)))

    # Pivoting on rows weighted by 1 / size keeps the rounding of large entries out of small ones.
    # Otherwise an absent species is seeded at 1e-17, and invades.
    sizes = jax.lax.stop_gradient(sizes)
    weights = 1 / jnp.maximum(jnp.nan_to_num(sizes / sizes.max(axis=0)), jnp.finfo(A.dtype).eps)
    factor, solve = lu_factor, lu_solve
    if lanes:
        factor, solve = jax.vmap(lu_factor, -1), jax.vmap(lu_solve, (0, -1), -1)
    factors = factor(weights[:, None] * matrix)
    return lambda b: solve(factors, weights * b)


def iterative(apply: Solve, sizes: Float[Array, "n *lanes"]) -> Solve:
    """`factorise` for one system, where A is only applied. A solve that fails is NaN."""
    sizes, eps = jax.lax.stop_gradient(sizes), float(jnp.finfo(sizes.dtype).eps)
    units = sizes + eps**0.25 * sizes.max() + jnp.finfo(sizes.dtype).tiny

    def matrix(x: Array) -> Array:
        return x - apply(units * x) / units

    def solve(b: Array) -> Array:
        b = b / units
        x = bicgstab(matrix, b, tol=eps**0.62, atol=eps, maxiter=300)[0]
        residual, right = jax.lax.stop_gradient((matrix(x) - b, b))
        solved = jnp.linalg.norm(residual) <= eps**0.5 * jnp.linalg.norm(right) + 100 * eps
        return units * x + jnp.where(solved, 0, jnp.nan)

    return solve
