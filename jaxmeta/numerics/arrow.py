"""Jacobians of many equal blocks that interact only through a few hubs.

Species that meet only at their resources have this shape. Such a Jacobian takes a few directional
derivatives, and its factors cost in proportion to the number of blocks.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.sparse.csgraph import connected_components

from jaxmeta.numerics import linear
from jaxmeta.numerics.backend import Vector
from jaxmeta.numerics.checks import is_traced
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.tolerances import networks as limits
from jaxmeta.numerics.xla.staging import Staged

# XLA would otherwise compute an array anew within each loop that reads it.
_stored = jax.lax.optimization_barrier


class Arrow(eqx.Module):
    """The unknowns by place in their block and then by block, followed by the hubs."""

    order: tuple[int, ...] = eqx.field(static=True)
    size: int = eqx.field(static=True)
    blocks: int = eqx.field(static=True)

    @classmethod
    def of(cls, function: Staged) -> "Arrow | None":
        """The shape of the Jacobian by the first argument, if it is an arrow worth using.

        It is read at one arbitrary point, so it serves only where a wrong Jacobian does no harm.
        """
        inputs = [*function.constants, *function.examples()]
        count = function.examples()[0].size
        unknown_indices = any(x.dtype.kind != "f" and is_traced(x) for x in inputs)
        if not limits.FEWEST_ARROW_STATES <= count <= limits.MOST_ARROW_STATES or unknown_indices:
            return None
        values: list[Any] = [
            (0.7 + irregular(x.size, offset=7 * i).reshape(x.shape) / 4).astype(x.dtype)
            if x.dtype.kind == "f"
            else x
            for i, x in enumerate(inputs)
        ]
        stand_in = Staged(function.program, tuple(values[: len(function.constants)]))
        evaluate = jax.jit(lambda f, *at: jax.jacfwd(f)(*at))
        with jax.core.eval_context():
            linked = np.asarray(evaluate(stand_in, *values[len(function.constants) :])) != 0
        linked |= linked.T
        degrees = linked.sum(axis=0)
        for least in np.unique(degrees)[::-1]:
            hubs = np.flatnonzero(degrees >= least)
            rest = np.flatnonzero(degrees < least)
            if len(hubs) > count // 4:
                break
            blocks, labels = connected_components(linked[np.ix_(rest, rest)])
            size = len(rest) // blocks
            if size <= limits.LARGEST_ARROW_BLOCK and (np.bincount(labels) == size).all():
                members = rest[np.argsort(labels, kind="stable")].reshape(blocks, size).T
                return cls(tuple(np.r_[members.ravel(), hubs].tolist()), size, blocks)
        return None

    def split(self, x: Array) -> tuple[Float[Array, "... place block"], Float[Array, "... hub"]]:
        x = _stored(_stored(x)[..., np.array(self.order)])
        inner = self.size * self.blocks
        return x[..., :inner].reshape(*x.shape[:-1], self.size, self.blocks), x[..., inner:]

    def join(self, blocks: Float[Array, "place block"], hubs: Float[Array, " hub"]) -> Vector:
        return _stored(_stored(jnp.r_[blocks.ravel(), hubs])[np.argsort(self.order)])

    def factorise(
        self, equations: Callable[[Vector], Vector], y: Vector, diagonal: Vector
    ) -> "ArrowFactors":
        """The factors of diag(`diagonal`) - J. Nothing is pivoted."""
        unit = np.eye(len(y), dtype=y.dtype)[list(self.order)]
        inner = self.size * self.blocks
        places = unit[:inner].reshape(self.size, self.blocks, -1).sum(axis=1)
        hubs = unit[inner:]

        def apply(v: Vector) -> Vector:
            return diagonal * v - jax.jvp(equations, (y,), (v,))[1]

        # One derivative finds the same column of every block, and the hubs' rows take reverse mode.
        columns = self.split(jax.vmap(apply)(jnp.asarray(np.r_[places, hubs])))[0]
        rows, corner = self.split(jax.vmap(jax.linear_transpose(apply, y))(hubs)[0])
        inverse, pivots = _inverted(columns[: self.size].swapaxes(0, 1))
        response = _apply(inverse, columns[self.size :])
        schur, last = _inverted(_stored(corner - _inner(rows[:, None], response))[..., None])
        negatives = (pivots < 0).sum() + (last < 0).sum()
        return ArrowFactors(self, inverse, rows, response, schur[..., 0], negatives % 2 == 0)


class ArrowFactors(NamedTuple):
    arrow: Arrow
    inverse: Float[Array, "place place block"]
    rows: Float[Array, "hub place block"]
    response: Float[Array, "hub place block"]
    schur_inverse: Float[Array, "hub hub"]
    positive_determinant: Bool[Array, ""]

    def solve(self, b: Vector) -> Vector:
        blocks, hubs = self.arrow.split(b)
        blocks = _apply(self.inverse, blocks)
        hubs = _combined(self.schur_inverse.T, _stored(hubs - _inner(self.rows, blocks)))
        return self.arrow.join(blocks - _combined(self.response, hubs), hubs)


def _apply(inverse: Float[Array, "place place block"], b: Float[Array, "... place block"]) -> Array:
    return _stored(sum(inverse[:, j] * b[..., j, None, :] for j in range(len(inverse))))


def _inner(a: Float[Array, "... place block"], b: Float[Array, "... place block"]) -> Array:
    """Written out, since XLA's call for so small a product costs more than the work."""
    return _stored(sum(a[..., j, :] * b[..., j, :] for j in range(a.shape[-2]))).sum(axis=-1)


def _combined(terms: Float[Array, "hub ..."], weights: Float[Array, " hub"]) -> Array:
    return _stored(sum(terms[h] * weights[h] for h in range(len(weights))))


def _inverted(matrices: Float[Array, "n n block"]) -> tuple[Array, Float[Array, "n block"]]:
    return linear.gauss_jordan(matrices, _stored)
