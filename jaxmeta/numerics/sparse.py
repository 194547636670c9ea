"""Sparse matrices, on NumPy or traced. SciPy does their solves and eigenvalues."""

import dataclasses
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from jaxmeta.numerics.backend import (
    NO,
    STATIC,
    at_once,
    on_numpy,
    pytree,
    segment_sum,
    stop_gradient,
    xp,
)
from jaxmeta.numerics.host import factors, on_host, rightmost
from jaxmeta.numerics.isolation import without_derivative
from jaxmeta.numerics.spectrum import Eigenvalues


@pytree
class Entries:
    """A square matrix as a list. Entries at one place add up."""

    rows: Int[Array, " entry"]
    columns: Int[Array, " entry"]
    values: Float[Array, " entry"]
    size: int = dataclasses.field(metadata=STATIC)

    def holding(self, values: Array) -> Self:
        return type(self)(self.rows, self.columns, values, self.size)

    def dense(self) -> Float[Array, "n n"]:
        empty = jnp.zeros((self.size, self.size), self.values.dtype)
        return empty.at[self.rows, self.columns].add(self.values)

    def __matmul__(self, x: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        return segment_sum(self.values * x[self.columns], self.rows, self.size)

    def __add__(self, other: "Entries") -> "Entries":
        lists = ((x.rows, x.columns, x.values) for x in (self, other))
        rows, columns, values = map(xp.concatenate, zip(*lists, strict=True))
        return Entries(rows, columns, values, max(self.size, other.size))

    @classmethod
    def of_blocks(
        cls, targets: Any, sources: Any, blocks: Float[Array, "link kind kind"], nodes: int
    ) -> "Entries":
        """A block for each link between nodes, on unknowns ordered by kind and then by node."""
        offsets = nodes * xp.arange(blocks.shape[1], dtype=xp.int32)
        rows = targets[:, None, None] + offsets[:, None]
        columns = sources[:, None, None] + offsets
        rows, columns = (xp.broadcast_to(x, blocks.shape).ravel() for x in (rows, columns))
        return cls(rows, columns, blocks.ravel(), nodes * blocks.shape[1])

    @classmethod
    def diagonal(cls, values: Float[Array, " n"]) -> "Entries":
        each = xp.arange(len(values), dtype=xp.int32)
        return cls(each, each, values, len(values))


@pytree
class Operator:
    """A sparse matrix plus the `product` of two, with what Newton's method asks of a matrix."""

    base: Entries
    product: tuple[Entries, Entries] | None = None

    def __len__(self) -> int:
        return self.base.size

    def __matmul__(self, x: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        further = 0 if self.product is None else self.product[0] @ (self.product[1] @ x)
        return self.base @ x + further

    def __abs__(self) -> "Operator":
        return jax.tree.map(lambda x: abs(x) if eqx.is_inexact_array(x) else x, self)

    def __mul__(self, columns: Any) -> "Operator":
        return self.scaled(1.0, columns)

    def __add__(self, entries: Entries) -> "Operator":
        """The sum, as large as the larger."""
        base = self.base + entries
        grown = [Entries(x.rows, x.columns, x.values, base.size) for x in self.product or ()]
        return Operator(base, (grown[0], grown[1]) if grown else None)

    def scaled(self, rows: Any, columns: Any) -> "Operator":
        """With each row and each column multiplied by its own factor."""
        rows, columns = (xp.broadcast_to(x, len(self)) for x in (rows, columns))
        base = self.base.holding(
            self.base.values * rows[self.base.rows] * columns[self.base.columns]
        )
        if self.product is None:
            return Operator(base)
        U, V = self.product
        return Operator(
            base, (U.holding(U.values * rows[U.rows]), V.holding(V.values * columns[V.columns]))
        )

    def plus_diagonal(self, values: Float[Array, " n"]) -> "Operator":
        return self + Entries.diagonal(values)

    def bordered(self, column: Float[Array, " n"], row: Float[Array, " n+1"]) -> "Operator":
        """With one more column, and then one more row."""
        return self.with_line(len(self), column, row=False).with_line(len(self), row, row=True)

    def with_line(self, index: int, values: Float[Array, " m"], *, row: bool) -> "Operator":
        """With these values added along a row or a column, which may be a new one."""
        lists = xp.full(len(values), index, xp.int32), xp.arange(len(values), dtype=xp.int32)
        rows, columns = lists if row else lists[::-1]
        return self + Entries(rows, columns, values, max(index + 1, len(values)))

    def solve(self, b: Float[Array, " n"]) -> Float[Array, " n"]:
        fixed = stop_gradient(self)

        def forwards(_: object, b: Array) -> Array:
            return on_host(partial(factors.solve, transposed=False), b, fixed, b)

        def backwards(_: object, b: Array) -> Array:
            return on_host(partial(factors.solve, transposed=True), b, fixed, b)

        if on_numpy():
            return forwards(None, b)
        return jax.lax.custom_linear_solve(lambda x: self @ x, b, forwards, backwards)

    def solutions(self, sides: Float[Array, "side n"]) -> Float[Array, "side n"]:
        return at_once(self.solve, sides)

    @property
    def positive_determinant(self) -> Bool[Array, ""]:
        return on_host(factors.positive_determinant, NO, stop_gradient(self))

    def eigenvectors(self, value: Complex[Array, ""], pace: Array) -> tuple[Array, Array]:
        """Left and right, with left @ right = 1. Their derivatives are NaN."""
        like = xp.zeros(len(self), value.dtype)
        pair = on_host(rightmost.eigenvectors, (like, like), *stop_gradient((self, value, pace)))
        return without_derivative(pair, NO, self)


def leading_eigenvalues(
    A: Operator, pace: Array, expected: Eigenvalues | None, count: int, discrete: bool
) -> Eigenvalues:
    """Those of greatest real part, whose frequencies `pace` bounds; or the furthest from -1.

    The former are sought only near those that are `expected`, if any are.
    """
    return (_leading if on_numpy() else _differentiable_leading)(A, pace, expected, count, discrete)


def _leading(
    A: Operator, pace: Array, expected: Eigenvalues | None, count: int, discrete: bool
) -> Eigenvalues:
    like = xp.zeros(count, complex)
    if discrete:
        return on_host(partial(rightmost.outermost, count=count), like, A)

    def search(A: Operator, pace: Any, expected: Any) -> rightmost.Values:
        return rightmost.rightmost(A, pace, count, expected)

    return on_host(search, like, A, pace, expected)


_differentiable_leading = jax.custom_jvp(_leading, nondiff_argnums=(3, 4))


@_differentiable_leading.defjvp
def _(count: int, discrete: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    values = _differentiable_leading(*primals, count, discrete)
    left, right = jax.vmap(primals[0].eigenvectors, (0, None))(values, primals[1])
    moved = jax.jvp(lambda A: jax.vmap(A.__matmul__)(right), primals[:1], tangents[:1])[1]
    return values, (left * moved).sum(axis=1)
