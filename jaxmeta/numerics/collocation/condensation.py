"""The Jacobian of the collocation equations, which is solved by condensation of the parameters.

Each interval's nodes are eliminated in terms of its start, and each segment's intervals in terms of
the first. What is left is a small dense system. Its blocks are the derivatives of the flow over
each segment, and so give the Floquet multipliers too.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.numerics import linear
from jaxmeta.numerics.backend import Scalar, Vector, on_numpy, pytree, scan, xp
from jaxmeta.numerics.collocation import mesh
from jaxmeta.numerics.tolerances import cycles

Blocks = Float[Array, "interval node n n"]
Columns = Float[Array, "interval node n column"]
Sides = Float[Array, "side unknown"]
Transitions = Float[Array, "segment n n"]


def _solved(matrices: Array, sides: list[Array]) -> list[Array]:
    """Each of a stack of systems, for several stacks of columns. It is linear in each."""
    if not on_numpy():
        factors = jax.scipy.linalg.lu_factor(matrices)
        return [jax.scipy.linalg.lu_solve(factors, b) for b in sides]
    whole = xp.concatenate(sides, axis=-1)
    try:
        whole = xp.linalg.solve(matrices, whole)
    except np.linalg.LinAlgError:
        whole = xp.nan * whole
    return xp.split(whole, np.cumsum([b.shape[-1] for b in sides[:-1]], dtype=int), axis=-1)


class Condensed(NamedTuple):
    """A change of the `nodes` and of the `ends` of each segment, for each of several causes."""

    nodes: Float[Array, "segment row cause"]
    ends: Float[Array, "segment n cause"]


def condensed(slopes: Array, blocks: Blocks, columns: Columns, *sides: Columns) -> list[Condensed]:
    """The response of each segment to its start and the extra unknowns, and then to any `sides`."""
    intervals, nodes, n, extras = columns.shape
    most = max(cycles.SEGMENTS, cycles.CONDENSED_SIZE // n)
    segments = max(k for k in range(1, most + 1) if intervals % k == 0)
    rows = nodes * n
    identity = xp.eye(n)
    coupling = slopes[:, None, :, None] * identity[:, None]
    diagonal = blocks[:, :, :, None] * xp.eye(nodes)[:, None, :, None]
    matrices = (coupling[:, :, 1:] + diagonal).reshape(intervals, rows, rows)
    by_start = xp.broadcast_to(coupling[:, :, 0], (intervals, nodes, n, n))
    causes = [-xp.concatenate([by_start, columns], axis=-1), *sides]
    local = _solved(matrices, [x.reshape(intervals, rows, x.shape[-1]) for x in causes])

    # Within each segment, an interval starts where the one before it ends.
    local = [x.reshape(segments, intervals // segments, *x.shape[1:]).swapaxes(0, 1) for x in local]
    of_extras = xp.asarray(np.arange(n + extras) >= n, float)

    def across(starts: list[Array], own: list[Array]) -> tuple[list[Array], list[Array]]:
        direct = [own[0] * of_extras, *own[1:]]
        changes = [own[0][..., :n] @ x + more for x, more in zip(starts, direct, strict=True)]
        return [x[:, -n:] for x in changes], changes

    first = [xp.broadcast_to(xp.eye(n, n + extras), (segments, n, n + extras))]
    first += [xp.zeros((segments, n, x.shape[-1])) for x in sides]
    ends, changes = scan(across, first, local)
    changes = [x.swapaxes(0, 1).reshape(segments, -1, x.shape[-1]) for x in changes]
    return list(map(Condensed, changes, ends))


def transitions(blocks: Blocks) -> Transitions:
    """The derivative of each segment's end by its start."""
    return condensed(xp.asarray(mesh.SLOPES, float), blocks, blocks[..., :0])[0].ends


@pytree
class CollocationMatrix:
    """The unknowns are the nodes and some extras, such as the period.

    A node's equation has its interval's `slopes`, its own entry of `blocks`, and `columns` for the
    extras. For each extra there is a dense row in `borders`. Entries are then multiplied by the
    factors of their row and their column.
    """

    slopes: Float[Array, "node node+1"]
    blocks: Blocks
    columns: Columns
    borders: Float[Array, "extra unknown"]
    row_factors: Vector
    column_factors: Vector

    @classmethod
    def of(cls, blocks: Blocks) -> Self:
        """With no extras."""
        ones = xp.ones(math.prod(blocks.shape[:-1]))
        slopes = xp.asarray(mesh.SLOPES, float)
        return cls(slopes, blocks, blocks[..., :0], xp.zeros((0, len(ones))), ones, ones)

    def __len__(self) -> int:
        return len(self.row_factors)

    @property
    def inner(self) -> int:
        """How many of the unknowns are nodes."""
        return len(self) - len(self.borders)

    def __abs__(self) -> Self:
        return jax.tree.map(abs, self)

    def __matmul__(self, x: Vector) -> Vector:
        x = self.column_factors * x
        u = x[: self.inner].reshape(self.blocks.shape[:-1])
        nodes = self.slopes @ mesh.with_starts(u) + xp.einsum("kjab,kjb->kja", self.blocks, u)
        nodes = nodes.ravel() + self.columns.reshape(self.inner, -1) @ x[self.inner :]
        return self.row_factors * xp.concatenate([nodes, self.borders @ x])

    def scaled(self, rows: Vector, columns: Vector) -> Self:
        return dataclasses.replace(
            self, row_factors=self.row_factors * rows, column_factors=self.column_factors * columns
        )

    def bordered(self, column: Vector, row: Float[Array, " n+1"]) -> Self:
        column = column / self.row_factors
        column_factors = xp.append(self.column_factors, xp.ones(1))
        inner = column[: self.inner].reshape(*self.blocks.shape[:-1], 1)
        return dataclasses.replace(
            self,
            columns=xp.concatenate([self.columns, inner], axis=-1),
            borders=linear.bordered(self.borders, column[self.inner :], row / column_factors),
            row_factors=xp.append(self.row_factors, xp.ones(1)),
            column_factors=column_factors,
        )

    def solve(self, b: Vector) -> Vector:
        """With derivatives."""
        return self._by_condensation(b[None], lambda A, b: linear.solve(A, b[0])[None])[0]

    def solutions(self, sides: Sides) -> Sides:
        return self._by_condensation(sides, linear.shortest_solutions)

    def _by_condensation(self, sides: Sides, solve: Callable[[Array, Sides], Sides]) -> Sides:
        sides = (sides / self.row_factors).T
        inner = sides[: self.inner].reshape(*self.blocks.shape[:-1], -1)
        free, forced = condensed(self.slopes, self.blocks, self.columns, inner)
        bordering = self.borders[:, : self.inner] @ forced.nodes.reshape(self.inner, -1)
        small = xp.concatenate(
            [forced.ends.reshape(-1, sides.shape[1]), sides[self.inner :] - bordering]
        )
        factors = self._at_starts(self.column_factors, free)
        matrix = self._reduced(free, 1.0) * factors
        x = factors[:, None] * solve(matrix, small.T).T
        nodes = (self._expanded(free, x) + forced.nodes).reshape(self.inner, -1)
        return xp.concatenate([nodes, x[len(x) - len(self.borders) :]]).T / self.column_factors

    def null_vector(self, twist: Scalar) -> Vector:
        """The change that comes nearest to solving it, if a period multiplies that by `twist`."""
        (free,) = condensed(self.slopes, self.blocks, self.columns)
        factors = self._at_starts(self.column_factors, free)
        x = factors * linear.null_vector(self._reduced(free, twist) * factors)
        nodes = self._expanded(free, x[:, None]).ravel()
        return xp.concatenate([nodes, x[len(x) - len(self.borders) :]]) / self.column_factors

    def _at_starts(self, x: Vector, free: Condensed) -> Vector:
        """The entries that belong to the segments' starts, and to the extras."""
        segments, n, _ = free.ends.shape
        starts = mesh.starts(x[: self.inner].reshape(segments, -1, n))
        return xp.concatenate([starts.ravel(), x[self.inner :]])

    def _reduced(self, free: Condensed, twist: Scalar | float) -> linear.Dense:
        """The matrix for those unknowns: each segment ends where the next starts."""
        segments, n, _ = free.ends.shape
        extras = len(self.borders)
        size = segments * n
        following = xp.eye(size, k=n) + twist * xp.eye(size, k=n - size)
        own = free.ends[:, :, None, :n] * xp.eye(segments)[:, None, :, None]
        gaps = [following - own.reshape(size, size), -free.ends[..., n:].reshape(size, extras)]
        rows = self.borders[:, : self.inner].reshape(extras, segments, -1).swapaxes(0, 1)
        rows = rows @ free.nodes
        borders = [
            rows[..., :n].swapaxes(0, 1).reshape(extras, size),
            rows[..., n:].sum(axis=0) + self.borders[:, self.inner :],
        ]
        return xp.concatenate([xp.concatenate(gaps, axis=1), xp.concatenate(borders, axis=1)])

    def _expanded(self, free: Condensed, x: Float[Array, "reduced side"]) -> Array:
        segments, n, _ = free.ends.shape
        starts = x[: segments * n].reshape(segments, n, -1)
        return free.nodes[..., :n] @ starts + free.nodes[..., n:] @ x[segments * n :]


class Monodromy(NamedTuple):
    """`growth` is the most that any part of the period magnifies a change, and so its rounding."""

    matrix: linear.Dense
    growth: Scalar

    @classmethod
    def of(cls, steps: Transitions) -> "Monodromy":
        """The product of these, with the first on the right."""
        growth = abs(steps).max()
        while len(steps) > 1:
            even = len(steps) // 2 * 2
            steps = xp.concatenate([steps[1:even:2] @ steps[:even:2], steps[even:]])
            growth = xp.maximum(growth, abs(steps).max())
        return cls(steps[0], growth)


def monodromy(steps: Transitions, velocities: Float[Array, "segment n"]) -> Monodromy:
    """The product of the transitions across the flow, which lacks the trivial multiplier.

    Removing the flow's direction at each segment's start stays accurate near a saddle, where
    removing it from the whole product does not.
    """
    n = velocities.shape[1]
    unit = velocities / abs(velocities).max(axis=1, keepdims=True)
    unit = unit / xp.sqrt((unit * unit).sum(axis=1, keepdims=True))
    # Householder's reflections, which take each velocity to the first axis.
    mirror = unit + xp.where(unit[:, :1] < 0, -1, 1) * xp.eye(1, n)
    outer = mirror[:, :, None] * mirror[:, None, 1:] / (mirror**2).sum(axis=1)[:, None, None]
    frames = xp.eye(n)[:, 1:] - 2 * outer
    across = xp.concatenate([frames[1:], frames[:1]]).swapaxes(1, 2) @ steps @ frames
    return Monodromy.of(across)
