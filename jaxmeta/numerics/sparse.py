"""Sparse matrices that can be traced."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int


class Entries(eqx.Module):
    """A square matrix as a list. Entries at one place add up."""

    rows: Int[Array, " entry"]
    columns: Int[Array, " entry"]
    values: Float[Array, " entry"]
    size: int = eqx.field(static=True)

    def holding(self, values: Array) -> Self:
        return type(self)(self.rows, self.columns, values, self.size)

    def dense(self) -> Float[Array, "n n"]:
        empty = jnp.zeros((self.size, self.size), self.values.dtype)
        return empty.at[self.rows, self.columns].add(self.values)

    def __matmul__(self, x: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        return jax.ops.segment_sum(self.values * x[self.columns], self.rows, self.size)

    def __add__(self, other: "Entries") -> "Entries":
        lists = ((x.rows, x.columns, x.values) for x in (self, other))
        rows, columns, values = map(jnp.concatenate, zip(*lists, strict=True))
        return Entries(rows, columns, values, max(self.size, other.size))

    @classmethod
    def of_blocks(
        cls, targets: Any, sources: Any, blocks: Float[Array, "link kind kind"], nodes: int
    ) -> "Entries":
        """A block for each link between nodes, on unknowns ordered by kind and then by node."""
        offsets = nodes * jnp.arange(blocks.shape[1], dtype=jnp.int32)
        rows, columns = targets[:, None, None] + offsets[:, None], sources[:, None, None] + offsets
        rows, columns = (jnp.broadcast_to(x, blocks.shape).ravel() for x in (rows, columns))
        return cls(rows, columns, blocks.ravel(), nodes * blocks.shape[1])
