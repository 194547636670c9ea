"""Linear solves that cope with singular matrices and never raise."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float, Inexact, Int
from scipy.linalg import lapack

from jaxmeta.numerics.backend import Count, Flag, at_once, on_numpy, select, when, xp
from jaxmeta.numerics.tolerances import epsilon, noise, roots

__all__ = ["epsilon", "noise", "select", "when"]

if TYPE_CHECKING:
    from typing_extensions import TypeIs

Dense = Inexact[Array, "n n"]
Vector = Inexact[Array, " n"]


class Structured(Protocol):
    """A square matrix that is not stored entry by entry, with what Newton's method asks of it."""

    def __len__(self) -> int: ...

    def __matmul__(self, x: Vector, /) -> Vector: ...

    def __abs__(self) -> Self: ...

    def scaled(self, rows: ArrayLike, columns: ArrayLike) -> Self: ...

    def bordered(self, column: Vector, row: Float[Array, " n+1"]) -> Self: ...

    def solve(self, b: Vector) -> Vector: ...

    def solutions(self, sides: Float[Array, "side n"]) -> Float[Array, "side n"]: ...


Matrix = Dense | Any
"""A dense matrix, or a `Structured` one."""


def is_dense(A: Matrix) -> "TypeIs[Dense]":
    return hasattr(A, "ndim")


def finite(x: Array) -> Array:
    """`x` with zero for what is not finite, which LAPACK's iterations must never see."""
    return xp.where(xp.isfinite(x), x, 0)


def scaled(A: Matrix, rows: Vector, columns: Vector) -> Matrix:
    """With each row and each column multiplied by its own factor."""
    return A * rows[:, None] * columns if is_dense(A) else A.scaled(rows, columns)


def plus_diagonal(A: Matrix, diagonal: Vector) -> Matrix:
    return A + xp.diag(diagonal) if is_dense(A) else A.plus_diagonal(diagonal)


def bordered(A: Matrix, column: Vector, row: Float[Array, " n+1"]) -> Matrix:
    """With one more column, and then one more row."""
    if not is_dense(A):
        return A.bordered(column, row)
    return xp.concatenate([xp.concatenate([A, column[:, None]], axis=1), row[None]])


class LU(NamedTuple):
    """The pivoted factors of a dense matrix whose rows were scaled to a largest entry of 1."""

    factors: Dense
    pivots: Int[Array, " n"]
    order: Int[Array, " n"] | None
    weights: Float[Array, " n"]

    @classmethod
    def of(cls, A: Dense) -> Self:
        largest = abs(A).max(axis=1)
        weights = 1 / xp.where(largest > 0, largest, 1)
        if not on_numpy():
            return cls(*jax.lax.linalg.lu(weights[:, None] * A), weights)
        factors, pivots, _ = _lapack("getrf", A)(weights[:, None] * A)
        return cls(factors, pivots, None, weights)

    def solve(self, b: Vector) -> Vector:
        if self.order is None:
            return _lapack("getrs", self.factors)(self.factors, self.pivots, self.weights * b)[0]
        return substituted(self.factors, self.order, self.weights * b)

    def solve_transposed(self, b: Vector) -> Vector:
        if self.order is None:
            x = _lapack("getrs", self.factors)(self.factors, self.pivots, b, trans=1)[0]
            return self.weights * x
        x = solve_triangular(self.factors, b, trans="T")
        x = solve_triangular(self.factors, x, trans="T", lower=True, unit_diagonal=True)
        return self.weights * jnp.zeros_like(x).at[self.order].set(x)

    def pseudo_inverse(self, A: Dense, error: ArrayLike = 0.0) -> Dense:
        """That of the matrix `A` which these are the factors of, and which has a relative error."""
        rtol = xp.clip(error, noise(), roots.suspect_pivot())
        return xp.linalg.pinv(finite(self.weights[:, None] * A), rtol=rtol) * self.weights

    @property
    def suspect(self) -> Flag:
        """Whether the matrix may be singular."""
        return abs(self.factors.diagonal()).min() <= roots.suspect_pivot()

    @property
    def positive_determinant(self) -> Flag:
        swaps = self.pivots != np.arange(len(self.pivots))
        return (swaps ^ (self.factors.diagonal() < 0)).sum() % 2 == 0


def substituted(factors: Dense, order: Int[Array, " n"], b: Vector) -> Vector:
    """The solution of A x = b, from the results of `jax.lax.linalg.lu`."""
    x = solve_triangular(
        factors,
        b.at[order].get(mode="promise_in_bounds", wrap_negative_indices=False),
        lower=True,
        unit_diagonal=True,
    )
    return solve_triangular(factors, x)


def _lapack(name: str, like: Array) -> Callable[..., Any]:
    return getattr(lapack, ("z" if like.dtype.kind == "c" else "d") + name)


def factorised(A: Matrix) -> LU | Any:
    """A real matrix, ready for solves that need no derivative."""
    return LU.of(A) if is_dense(A) else A


def shortest_solutions(
    A: Matrix, sides: Float[Array, "side n"], error: ArrayLike = 0.0
) -> Float[Array, "side n"]:
    """The solution of A x = b for each row b, with no derivative.

    It is the shortest where A is dense, and singular to within rounding or its relative `error`.
    """
    if not is_dense(A):
        return A.solutions(sides)
    factors = factorised(A)
    if on_numpy():
        regular = xp.asarray([factors.solve(b) for b in sides])
    else:
        regular = (
            factors.solve(sides[0])[None] if len(sides) == 1 else at_once(factors.solve, sides)
        )
    return when(factors.suspect, lambda: sides @ factors.pseudo_inverse(A, error).T, regular)


def solve(A: Matrix, b: Vector) -> Vector:
    """The same for one real or complex `b`, with derivatives."""
    if not is_dense(A):
        return A.solve(b)
    fixed = A if on_numpy() else jax.lax.stop_gradient(A)
    factors = LU.of(fixed)

    def forwards(_: object, b: Vector) -> Vector:
        return when(factors.suspect, lambda: factors.pseudo_inverse(fixed) @ b, factors.solve(b))

    def backwards(_: object, b: Vector) -> Vector:
        regular = factors.solve_transposed(b)
        return when(factors.suspect, lambda: b @ factors.pseudo_inverse(fixed), regular)

    if on_numpy():
        return forwards(None, b)
    return jax.lax.custom_linear_solve(lambda x: A @ x, b, forwards, backwards)


def solve_regular(A: Dense, b: Vector) -> Vector:
    """`solve` for a matrix that is regular by construction. Otherwise the result is not finite."""
    return LU.of(A).solve(b) if on_numpy() else jnp.linalg.solve(A, b)


def null_vector(A: Dense) -> Vector:
    """The unit vector that comes nearest to solving each equation, relative to its size."""
    return xp.linalg.svd(finite(A / abs(A).max(axis=1, keepdims=True)))[2][-1]


def null_projector(A: Float[Array, "n m"], count: Count) -> Dense:
    """The orthogonal projector on the `count` vectors u for which u A is least."""
    fixed = finite(A if on_numpy() else jax.lax.stop_gradient(A))
    U = xp.linalg.svd(fixed, full_matrices=A.shape[0] > A.shape[1])[0]
    projector = xp.where(np.arange(len(A)) >= len(A) - count, U, 0) @ U.T
    return projector if on_numpy() else following_null_space(projector, A)


@jax.custom_jvp
def following_null_space(projector: Dense, A: Float[Array, "n m"]) -> Dense:
    """A known orthogonal projector with `projector @ A = 0`, with its derivatives by A."""
    return projector


@following_null_space.defjvp
def _(primals: tuple[Dense, Array], tangents: tuple[Dense, Array]) -> tuple[Dense, Dense]:
    # The derivative at constant rank (Golub & Pereyra 1973). That of the SVD itself is not finite
    # where singular values repeat.
    A = primals[1]
    P = following_null_space(*primals)
    inverse = jnp.linalg.pinv(finite(jnp.c_[A - P @ A, P]), rtol=epsilon())[: A.shape[1]]
    half = jnp.where(jnp.trace(P) > 0.5, P @ tangents[1] @ inverse, 0)
    return P, -half - half.T


def gauss_jordan(
    matrix: Float[Array, "n n *blocks"], fence: Callable[[Array], Array]
) -> tuple[Float[Array, "n n *blocks"], Float[Array, "n *blocks"]]:
    """The inverse and the pivots, with no exchange of rows. `fence` marks what is to be stored."""
    n = len(matrix)
    pivots = []
    if n > 8:
        return _in_panels(matrix, fence)
    for k in range(n):
        here = (np.arange(n) == k).reshape(n, *[1] * (matrix.ndim - 2))
        pivots.append(matrix[k, k])
        row = jnp.where(here, 1, matrix[k]) * fence(1 / matrix[k, k])
        others = jnp.where(here, 0, matrix) - matrix[:, k, None] * row
        matrix = fence(jnp.where(here[:, None], row, others))
    return matrix, jnp.stack(pivots)


def _in_panels(matrix: Array, fence: Callable[[Array], Array]) -> tuple[Array, Array]:
    """`gauss_jordan`, passing over the whole matrix only once for every four pivots."""
    n = len(matrix)
    pivots = []
    places = np.arange(n).reshape(n, *[1] * (matrix.ndim - 2))
    for first in range(0, n, 4):
        updates: list[tuple[Array, Array]] = []
        for k in range(first, min(first + 4, n)):
            here = places == k
            done = (places >= first) & (places < k)
            column = fence(jnp.where(done, 0, matrix[:, k]) - sum(c * r[k] for c, r in updates))
            row = jnp.where(done, 0, matrix[k]) - sum(c[k] * r for c, r in updates)
            pivots.append(column[k])
            row = fence(jnp.where(here, 1, row) * fence(1 / column[k]))
            updates = [(jnp.where(here, 0, c), jnp.where(here, 0, r)) for c, r in updates]
            updates.append((jnp.where(here, -1, column), row))
        rest = (places < first) | (places >= first + 4)
        kept = jnp.where(rest & rest[:, None], matrix, 0)
        matrix = fence(kept - sum(fence(c)[:, None] * fence(r) for c, r in updates))
    return matrix, jnp.stack(pivots)
