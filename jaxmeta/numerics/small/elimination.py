"""LU factors with partial pivoting, for a batch along the last axis."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmeta.numerics.small import total

Matrices = Float[Array, "n n lanes"]
Vectors = Float[Array, "n lanes"]
Rows = Int[Array, "n lanes"]

# Beyond this size, the program takes too long to compile.
LARGEST = 9
_fence = jax.lax.optimization_barrier


def lu(A: Matrices) -> tuple[Matrices, Rows, Rows]:
    """As `jax.lax.linalg.lu`: both factors, the row exchanged with each, and the rows' order."""
    places = np.arange(len(A), dtype=np.int32)[:, None]

    def eliminate(carry: tuple[Matrices, Rows], k: Array) -> tuple[tuple[Matrices, Rows], Array]:
        (A, order), best, chosen = carry, -1, k
        for i, size in enumerate(jnp.where(places >= k, jnp.abs(A[:, k]), -1)):
            best, chosen = jnp.maximum(best, size), jnp.where(size > best, i, chosen)
        picked = places == (chosen := _fence(chosen))

        def exchanged(x: Array, picked: Array, here: Array) -> Array:
            row = _fence(total(jnp.where(picked, x, 0)))
            return _fence(jnp.where(here, row, jnp.where(picked, x[k], x)))

        A = exchanged(A, picked[:, None], (places == k)[:, None])
        ratios = _fence(A[:, k] / jnp.where(A[k, k] == 0, 1, A[k, k]))[:, None]
        below = jnp.where(places == k, ratios, jnp.where(places > k, A - ratios * A[k], A))
        A = jnp.where((places > k)[:, None], below, A)
        return (A, exchanged(order, picked, places == k)), chosen

    start = A, jnp.broadcast_to(places, A.shape[1:])
    (A, order), pivots = jax.lax.scan(eliminate, start, jnp.asarray(places[:, 0]))
    return A, pivots, order


def substituted(factors: Matrices, order: Rows, b: Vectors) -> Vectors:
    """The solution of A x = b, from the factors of A."""
    n = len(b)
    x = list(_fence(total(jnp.where(order == i, b[i], 0) for i in range(n))))
    for i in range(1, n):
        x[i] -= total(factors[i, j] * x[j] for j in range(i))
    x = list(_fence(jnp.stack(x)))
    for i in reversed(range(n)):
        x[i] = _fence(
            total([x[i], *(-factors[i, j] * x[j] for j in range(i + 1, n))]) / factors[i, i]
        )
    return jnp.stack(x)
