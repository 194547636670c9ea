"""Eigenvalues in order, and one pair of eigenvectors that can be differentiated."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxmeta.numerics import linear
from jaxmeta.numerics.small import batched, francis
from jaxmeta.numerics.sparse import Entries, Operator

Matrix = Float[Array, "n n"]
Eigenvector = Complex[Array, " n"]


def eigenvalues(J: Matrix) -> Complex[Array, " n"]:
    """By falling real part, the upper of a conjugate pair first. NaN unless J is finite."""
    values = jnp.linalg.eigvals(linear.finite(J))
    return jnp.where(jnp.isfinite(J).all(), in_order(values), jnp.nan)


def fixed_eigenvalues(J: Matrix) -> Complex[Array, " n"]:
    """`eigenvalues` with no derivative. That makes them faster in a large batch."""
    if not 1 < len(J) <= francis.LARGEST:
        return eigenvalues(jax.lax.stop_gradient(J))

    def in_lanes(Js: Float[Array, "n n lanes"]) -> Complex[Array, "n lanes"]:
        (values, trusted), sound = francis.eigenvalues(Js), jnp.isfinite(Js).all(axis=(0, 1))
        careful = jax.vmap(eigenvalues, -1, -1)
        others = jax.lax.cond((sound & ~trusted).any(), careful, lambda _: values, Js)
        return jnp.where(sound, jnp.where(trusted, values, others), jnp.nan)

    return batched(eigenvalues, in_lanes)(J)


def in_order(values: Complex[Array, " n"]) -> Complex[Array, " n"]:
    fixed = jax.lax.stop_gradient(values)
    return values[jnp.lexsort((-fixed.imag, -fixed.real))]


def bound(J: Matrix | Operator) -> Float[Array, ""]:
    """A positive number that no eigenvalue exceeds in modulus."""
    sizes = abs(jax.lax.stop_gradient(J))
    norm = (sizes @ jnp.ones(len(J)) if isinstance(sizes, Operator) else sizes.sum(axis=1)).max()
    return jnp.where(norm > 0, norm, 1)


def restrict(J: Matrix | Operator, block: Bool[Array, " n"]) -> Any:
    """The block of J with these rows and columns, padded with modes that decay fast."""
    if isinstance(J, Operator):
        return J.scaled(block, block) + Entries.diagonal(jnp.where(block, 0, -bound(J)))
    return jnp.where(block & block[:, None], J, -bound(J) * jnp.eye(len(J)))


def grows_faster(J: Matrix | Operator, rate: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether a matrix with no negative entry off its diagonal has an eigenvalue above `rate`.

    It has none exactly when rate I - J is an M-matrix, which one solve decides.
    """
    ones = jnp.ones(len(J))
    return ~(linear.shifted(rate * ones, J, ones).solve(ones) > 0).all()


@jax.custom_jvp
def eigenvectors(
    J: Matrix, value: Complex[Array, ""], guess: Float[Array, " n"]
) -> tuple[Eigenvector, Eigenvector]:
    """Left and right eigenvectors u and v with u @ v = 1, so that the eigenvalue is u @ J @ v.

    Inverse iteration pairs the two correctly even where the eigenvalue is repeated.
    """
    shift = value + linear.epsilon() ** 0.65 * bound(J)
    factors = linear.Factors.of(J - shift * jnp.eye(len(J)))

    def iterate(solve: Any, x: Eigenvector) -> Eigenvector:
        def once(_: Any, pair: tuple[Eigenvector, Eigenvector]) -> tuple[Eigenvector, Eigenvector]:
            x = pair[1] / jnp.linalg.norm(pair[1])
            return x, solve(x)

        x, following = jax.lax.fori_loop(0, 5, once, (x, x))
        # Rounding splits a repeated eigenvalue, so that each solve shifts the mixture of its
        # vectors by the same small amount. One more solve measures that drift, to take it back.
        return x - 4 * (following / (x.conj() @ following) - x)

    v = iterate(factors.solve, guess.astype(value.dtype))
    u = iterate(factors.solve_transposed, v.conj())
    return u / (u @ v), v


@eigenvectors.defjvp
def _(primals: Any, tangents: Any) -> Any:
    J, dJ = primals[0], tangents[0]
    u, v = eigenvectors(*primals)
    shifted = J - (u @ J @ v) * jnp.eye(len(J))

    def change(A: Array, dA: Array, right: Eigenvector, left: Eigenvector) -> Eigenvector:
        bordered = jnp.block([[A, right[:, None]], [left, jnp.zeros(1)]])
        return linear.solve(bordered, jnp.append(-dA @ right, 0))[:-1]

    return (u, v), (change(shifted.T, dJ.T, u, v), change(shifted, dJ, v, u))
