"""Link weights C[to, from], stored as a matrix or as a list, behind one operator interface."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from jaxmeta.numerics.checks import as_count, is_traced, owned

PerPatch = Float[Array, " patch"]
Amounts = Float[Array, "*compartment patch"]

_LARGEST_DENSE = 32
_MOST_PATCHES = 5_000_000


class DenseLinks(eqx.Module):
    """A weight for every ordered pair of patches."""

    weights: Float[Array, "to from"]

    @property
    def patches(self) -> int:
        return self.weights.shape[-1]

    def matrix(self) -> Float[Array, "to from"]:
        return self.weights

    def listed(self) -> "SparseLinks":
        """Every ordered pair, whatever its weight."""
        targets, sources = jnp.asarray(np.indices(self.weights.shape, np.int32).reshape(2, -1))
        return SparseLinks(sources, targets, self.weights.ravel(), self.patches)

    def carry(self, x: Amounts) -> Amounts:
        """What arrives if each link, self-links too, carries its weight times its source's x."""
        return jnp.matmul(x, self.weights.T, precision=jax.lax.Precision.HIGHEST)

    def to_scipy(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(np.asarray(self.weights, float))

    def outflow(self) -> PerPatch:
        """The total weight of the links from each patch to the others."""
        return self.between().sum(axis=0)

    def transport(self, x: Amounts, scale: PerPatch) -> Amounts:
        """The net change when each link carries its weight times `scale * x` of its source."""
        operator = (
            self.between() - np.eye(self.patches, dtype=self.weights.dtype) * self.outflow()
        ) * scale
        return jnp.matmul(x, operator.T, precision=jax.lax.Precision.HIGHEST)

    def arrivals(self, x: Amounts, scale: PerPatch) -> Amounts:
        """The gains of `transport`, without its losses."""
        return jnp.matmul(x, (self.between() * scale).T, precision=jax.lax.Precision.HIGHEST)

    def between(self) -> Float[Array, "to from"]:
        return jnp.where(np.eye(self.patches, dtype=bool), 0, self.weights)


class SparseLinks(eqx.Module):
    """A list of links, with the same methods as `DenseLinks`."""

    sources: Int[Array, " link"]
    targets: Int[Array, " link"]
    weights: Float[Array, " link"]
    patches: int = eqx.field(static=True)

    def matrix(self) -> Float[Array, "to from"]:
        empty = jnp.zeros((self.patches, self.patches), self.weights.dtype)
        return empty.at[self.targets, self.sources].add(self.weights)

    def listed(self) -> "SparseLinks":
        return self

    def carry(self, x: Amounts) -> Amounts:
        return jnp.zeros_like(x).at[..., self.targets].add(self.weights * x[..., self.sources])

    def to_scipy(self) -> scipy.sparse.csr_array:
        ends = np.asarray(self.targets), np.asarray(self.sources)
        return scipy.sparse.csr_array((np.asarray(self.weights, float), ends), (self.patches,) * 2)

    def outflow(self) -> PerPatch:
        return jax.ops.segment_sum(self.between(), self.sources, self.patches)

    def transport(self, x: Amounts, scale: PerPatch) -> Amounts:
        return self.arrivals(x, scale) - self.outflow() * scale * x

    def arrivals(self, x: Amounts, scale: PerPatch) -> Amounts:
        carried = self.between() * scale[self.sources] * x[..., self.sources]
        return jnp.zeros_like(x).at[..., self.targets].add(carried)

    def between(self) -> Float[Array, " link"]:
        return jnp.where(self.sources == self.targets, 0, self.weights)


Links = DenseLinks | SparseLinks


def check_patches(patches: Any) -> int:
    """A number of patches, if it is within the limit."""
    if as_count("patches", patches) > _MOST_PATCHES:
        raise ValueError(f"A landscape may have {_MOST_PATCHES:,} patches, but got {patches:,}.")
    return int(patches)


def is_sparse(patches: int, links: int) -> bool:
    """Whether a list of this many links is faster to apply than a matrix."""
    return patches > _LARGEST_DENSE and links <= patches**2 / 4


def from_list(
    sources: Int[np.ndarray, " link"],
    targets: Int[np.ndarray, " link"],
    weights: Float[Array, " link"],
    patches: int,
) -> Links:
    """Listed links, stored as a matrix where that is faster to apply."""
    check_patches(patches)
    links = SparseLinks(owned(sources, np.int32), owned(targets, np.int32), weights, patches)
    if is_sparse(patches, len(sources)):
        return links
    if is_traced(weights):
        return DenseLinks(links.matrix())
    return DenseLinks(owned(links.to_scipy().toarray(), weights.dtype))
