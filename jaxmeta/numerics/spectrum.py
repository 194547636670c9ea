"""Eigenvalues in order, and one pair of eigenvectors that can be differentiated."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxmeta.numerics import linear
from jaxmeta.numerics.backend import Mask, Scalar, on_numpy, scan, stop_gradient, xp
from jaxmeta.numerics.kernel import kernel
from jaxmeta.numerics.linear import Dense, Matrix
from jaxmeta.numerics.route import Work
from jaxmeta.numerics.tolerances import roots

Eigenvalue = Complex[Array, ""]
Eigenvalues = Complex[Array, " mode"]
Eigenvector = Complex[Array, " n"]
Pair = tuple[Eigenvector, Eigenvector]


_traced_eigenvalues = kernel(jnp.linalg.eigvals, Work.SPECTRUM)


def eigenvalues(J: Dense) -> Eigenvalues:
    """By falling real part, the upper of a conjugate pair first. NaN unless J is finite."""
    values = (xp.linalg.eigvals if on_numpy() else _traced_eigenvalues)(linear.finite(J)) + 0j
    return xp.where(xp.isfinite(J).all(), in_order(values), xp.nan)


def in_order(values: Eigenvalues) -> Eigenvalues:
    fixed = stop_gradient(values)
    return values[xp.lexsort((-fixed.imag, -fixed.real))]


def bound(J: Matrix) -> Scalar:
    """A positive number that no eigenvalue exceeds in modulus."""
    sizes = abs(stop_gradient(J))
    sums = sizes.sum(axis=1) if linear.is_dense(sizes) else sizes @ xp.ones(len(J))
    return xp.where(sums.max() > 0, sums.max(), 1)


def restrict(J: Matrix, block: Mask) -> Matrix:
    """The block of J with these rows and columns, padded with modes that decay fast."""
    if linear.is_dense(J):
        return xp.where(block & block[:, None], J, -bound(J) * xp.eye(len(J)))
    return J.scaled(block, block).plus_diagonal(xp.where(block, 0, -bound(J)))


def growth_beyond(J: Matrix, rate: Scalar) -> Scalar:
    """About how far the leading eigenvalue lies above `rate`, with its exact sign.

    J must have no negative entry off its diagonal. Its eigenvalues then all lie below the rate
    exactly when rate I - J is an M-matrix, which one solve decides (Berman & Plemmons 1994).
    """
    ones = xp.ones(len(J))
    response = linear.factorised(linear.plus_diagonal(J, -rate * ones)).solve(-ones)
    return linear.finite(xp.where((response > 0).all(), -1, 1) / abs(response).max())


def eigenvectors(
    J: Dense, value: Eigenvalue, guess: Float[Array, " n"]
) -> tuple[Eigenvector, Eigenvector]:
    """Left and right eigenvectors u and v with u @ v = 1, so that the eigenvalue is u @ J @ v.

    Inverse iteration pairs the two correctly even where the eigenvalue is repeated.
    """
    fixed, value = stop_gradient((J, value))
    shift = value + roots.inverse_iteration_shift() * bound(fixed)
    factors = linear.LU.of(fixed - shift * xp.eye(len(J)))
    right = _inverse_iteration(factors.solve, guess + 0j)
    left = _inverse_iteration(factors.solve_transposed, right.conj())
    pair = left / (left @ right), right
    return pair if on_numpy() else following_eigenvectors(pair, J)


def _inverse_iteration(solve: Callable[[Eigenvector], Eigenvector], x: Eigenvector) -> Eigenvector:
    def once(pair: Pair, _: Array) -> tuple[Pair, None]:
        unit = pair[1] / xp.linalg.norm(pair[1])
        return (unit, solve(unit)), None

    x, following = scan(once, (x, x), xp.arange(roots.INVERSE_ITERATIONS))[0]
    # Rounding splits a repeated eigenvalue, so that each solve shifts the mixture of its vectors
    # by the same small amount. The last solve measures that drift, to take it back.
    drift = following / (x.conj() @ following) - x
    drift = xp.where(abs(drift).max() <= roots.LARGEST_DRIFT, drift, 0)
    return x - (roots.INVERSE_ITERATIONS - 1) * drift


@jax.custom_jvp
def following_eigenvectors(
    pair: tuple[Eigenvector, Eigenvector], J: Dense
) -> tuple[Eigenvector, Eigenvector]:
    """A known pair from `eigenvectors`, with its derivatives by J."""
    return pair


@following_eigenvectors.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    J = primals[1]
    dJ = tangents[1]
    u, v = following_eigenvectors(*primals)
    shifted = J - (u @ J @ v) * jnp.eye(len(J))

    def change(A: Dense, dA: Dense, right: Eigenvector, left: Eigenvector) -> Eigenvector:
        matrix = linear.bordered(A, right, jnp.append(left, 0))
        return linear.solve(matrix, jnp.append(-dA @ right, 0))[:-1]

    return (u, v), (change(shifted.T, dJ.T, u, v), change(shifted, dJ, v, u))
