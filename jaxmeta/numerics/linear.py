"""Dense linear algebra that copes with singular matrices and never raises."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxmeta.numerics.small import batched, elimination
from jaxmeta.numerics.sparse import Entries, Operator

T = TypeVar("T")
Matrix = Inexact[Array, "n n"]
Vector = Inexact[Array, " n"]


def epsilon() -> float:
    """The rounding unit of the precision that the user has set."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def noise() -> float:
    """Below this fraction of the largest, a pivot, singular value or eigenvalue is rounding."""
    return epsilon() * (100 if epsilon() < 1e-10 else 10)


def when(needed: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where needed. Under `vmap` it runs only if some member of the batch needs it."""
    computed = jax.lax.cond(eqxi.unvmap_any(needed), compute, lambda: otherwise)
    return select(needed, computed, otherwise)


def select(condition: Any, new: T, old: T) -> T:
    """`where`, for whole pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def finite(x: Array) -> Array:
    """`x` with zero for what is not finite, which LAPACK's iterations must never see."""
    return jnp.where(jnp.isfinite(x), x, 0)


class Factors(NamedTuple):
    """The pivoted LU factors of a matrix whose rows were scaled to a largest entry of 1."""

    lu: Matrix
    pivots: Int[Array, " n"]
    order: Int[Array, " n"]
    weights: Float[Array, " n"]

    @classmethod
    def of(cls, A: Matrix) -> "Factors":
        largest = jnp.abs(A).max(axis=1)
        weights = 1 / jnp.where(largest > 0, largest, 1)
        return cls(*cls._decomposed(weights[:, None] * A), weights)

    @staticmethod
    def _decomposed(A: Matrix) -> tuple[Matrix, Array, Array]:
        return jax.lax.linalg.lu(A)

    def solve(self, b: Vector) -> Vector:
        return _substituted(self.lu, self.order, self.weights * b)

    def pseudo_inverse(self, A: Matrix) -> Matrix:
        """That of the matrix `A` which these are the factors of."""
        return jnp.linalg.pinv(finite(self.weights[:, None] * A), rtol=noise()) * self.weights

    def solve_transposed(self, b: Vector) -> Vector:
        x = solve_triangular(self.lu, b, trans="T")
        x = solve_triangular(self.lu, x, trans="T", lower=True, unit_diagonal=True)
        return self.weights * jnp.zeros_like(x).at[self.order].set(x)

    @property
    def suspect(self) -> Bool[Array, ""]:
        """Whether the matrix may be singular, which two small pivots can show between them."""
        return jnp.abs(jnp.diagonal(self.lu)).min() <= epsilon() ** 0.45

    @property
    def positive_determinant(self) -> Bool[Array, ""]:
        swaps = self.pivots != jnp.arange(len(self.pivots))
        return (swaps.sum() + (jnp.diagonal(self.lu) < 0).sum()) % 2 == 0


def _substituted(lu: Matrix, order: Int[Array, " n"], b: Vector) -> Vector:
    return solve_triangular(lu, solve_triangular(lu, b[order], lower=True, unit_diagonal=True))


class _SmallFactors(Factors):
    @staticmethod
    def _decomposed(A: Matrix) -> tuple[Matrix, Array, Array]:
        return batched(lambda A: tuple(jax.lax.linalg.lu(A)), elimination.lu)(A)

    def solve(self, b: Vector) -> Vector:
        return batched(_substituted, elimination.substituted)(self.lu, self.order, self.weights * b)


def _fixed_factors(A: Float[Array, "n n"]) -> Factors:
    """Factors for solves that need no derivative, which makes them faster in a large batch."""
    return (_SmallFactors if len(A) <= elimination.LARGEST else Factors).of(A)


def shifted(diagonal: Vector, J: Matrix | Operator, units: Vector) -> Factors | Operator:
    """diag(`diagonal`) - J, ready to be solved for unknowns in these units, with no derivative."""
    if isinstance(J, Operator):
        return (J * -1.0 + Entries.diagonal(diagonal)) * units
    return _fixed_factors((jnp.diag(diagonal) - J) * units)


def gauss_jordan(
    matrix: Float[Array, "n n *lanes"], fence: Callable[[Array], Array]
) -> tuple[Float[Array, "n n *lanes"], Float[Array, "n *lanes"]]:
    """The inverse and the pivots, with no exchange of rows. `fence` marks what is to be stored."""
    n, pivots = len(matrix), []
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
    n, pivots = len(matrix), []
    places = np.arange(n).reshape(n, *[1] * (matrix.ndim - 2))
    for first in range(0, n, 4):
        updates: list[tuple[Array, Array]] = []
        for k in range(first, min(first + 4, n)):
            here, done = places == k, (places >= first) & (places < k)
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


def solve(A: Matrix | Operator, b: Vector) -> Vector:
    """The solution of A x = b; the shortest one if A is dense, and singular to within rounding."""
    if isinstance(A, Operator):
        return A.solve(b)
    fixed = jax.lax.stop_gradient(A)
    factors = Factors.of(fixed)
    singular = factors.suspect
    inverse = functools.partial(factors.pseudo_inverse, fixed)
    return jax.lax.custom_linear_solve(
        lambda x: A @ x,
        b,
        lambda _, b: when(singular, lambda: inverse() @ b, factors.solve(b)),
        lambda _, b: when(singular, lambda: b @ inverse(), factors.solve_transposed(b)),
    )


def fixed_solve(A: Matrix | Operator, b: Vector) -> Vector:
    """`solve` for real numbers, with no derivative."""
    if isinstance(A, Operator):
        return A.solve(b)
    A, b = jax.lax.stop_gradient((A, b))
    factors = _fixed_factors(A)
    return when(factors.suspect, lambda: factors.pseudo_inverse(A) @ b, factors.solve(b))


def nullity(A: Float[Array, "n m"]) -> Int[Array, ""]:
    """How many independent combinations of the rows of A vanish."""
    # Without full_matrices=False, room is taken for all the vectors even though none is computed.
    values = jnp.linalg.svd(finite(jax.lax.stop_gradient(A)), full_matrices=False, compute_uv=False)
    return len(A) - (values > noise() * values[0]).sum(dtype=jnp.int32)


@jax.custom_jvp
def null_projector(A: Float[Array, "n m"], count: Int[Array, ""]) -> Float[Array, "n n"]:
    """The orthogonal projector on the `count` vectors u for which u A is least."""
    U = jnp.linalg.svd(finite(A), full_matrices=A.shape[0] > A.shape[1])[0]
    return jnp.where(jnp.arange(len(A)) >= len(A) - count, U, 0) @ U.T


@null_projector.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The derivative at constant rank (Golub & Pereyra 1973). That of the SVD itself is not finite
    # where singular values repeat.
    (A, count), P = primals, null_projector(*primals)
    inverse = jnp.linalg.pinv(finite(jnp.c_[A - P @ A, P]), rtol=epsilon())[: A.shape[1]]
    half = jnp.where(count > 0, P @ tangents[0] @ inverse, 0)
    return P, -half - half.T
