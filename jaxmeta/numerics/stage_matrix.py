"""Solves with I - A, the matrix of a linearly implicit step, for one system or a batch-last one."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from jaxmeta.numerics.linear import gauss_jordan

Solve = Callable[[Float[Array, "n *lanes"]], Float[Array, "n *lanes"]]

# Up to these sizes, a call to LAPACK costs more than plain elimination.
_LARGEST_IN_LANES = 20
_LARGEST_ALONE = 6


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
