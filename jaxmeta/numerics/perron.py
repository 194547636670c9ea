"""The spectral radius of a non-negative matrix, its eigenvectors, and the cycles of its graph."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxmeta.numerics import linear, spectrum

Matrix = Float[Array, "n n"]


def same_component(A: Matrix) -> Bool[Array, "n n"]:
    """Whether each of two nodes can be reached from the other. A node shares its own component."""

    def square(_: int, reach: Array) -> Array:
        return (reach @ reach > 0).astype(reach.dtype)

    start = ((A > 0) | jnp.eye(len(A), dtype=bool)).astype(jnp.float32)
    reach = jax.lax.fori_loop(0, (len(A) - 1).bit_length(), square, start) > 0
    return reach & reach.T


def _cyclic(A: Matrix) -> tuple[Matrix, Complex[Array, " n"]]:
    """A without its entries on no cycle, and its eigenvalues.

    Those entries change no eigenvalue, but they make some defective, which turns 0 into noise.
    """
    part = jnp.where(same_component(A) | jnp.isnan(A), A, 0)
    return part, spectrum.eigenvalues(jax.lax.stop_gradient(part))


@jax.custom_jvp
def radius(A: Matrix) -> Float[Array, ""]:
    """The spectral radius: exactly 0 if the graph has no cycle."""
    return _cyclic(A)[1][0].real


@radius.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (A,), (part, values) = primals, _cyclic(*primals)
    # Between components that tie, the whole matrix is defective and has no pair of eigenvectors.
    tied = (jnp.abs(values - values[0]) <= linear.epsilon() ** 0.5 * values[0].real).sum() > 1
    value = radius(A)
    left, right = vectors(jnp.where(tied, part, A), value)
    slopes = jnp.outer(left, right) / (left @ right)
    slopes = jnp.where(tied & ~same_component(A) | (value == 0), 0, slopes)
    return value, (slopes * tangents[0]).sum()


def vectors(A: Matrix, value: Float[Array, ""]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The left and right eigenvectors for the spectral radius `value`, each with a sum of 1."""
    pair = spectrum.eigenvectors(A, jax.lax.stop_gradient(value).astype(complex), jnp.ones(len(A)))
    left, right = ((x / x.sum()).real for x in pair)
    return jnp.maximum(left, 0), jnp.maximum(right, 0)
