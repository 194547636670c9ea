"""A sparse Jacobian from one derivative for each group of columns that share no row.

The method is that of Curtis, Powell & Reid (1974).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.numerics.ode.system import State

Marks = Bool[np.ndarray, "n n"]


class Colouring(NamedTuple):
    """`sources` are the places of wanted entries among the derivatives, past whose end is zero."""

    seeds: Bool[np.ndarray, "colour n"]
    sources: Int[np.ndarray, "*entry"]

    @classmethod
    def of(cls, marks: Marks, multiple: int = 1) -> "Colouring":
        """For all entries. The number of colours is rounded up to a `multiple`."""
        n = len(marks)
        conflicts = marks.T.astype(np.float32) @ marks > 0
        colours = np.full(n, n)
        for j in range(n):
            colours[j] = np.bincount(colours[conflicts[j]], minlength=n + 1).argmin()
        count = -(-(colours.max() + 1) // multiple) * multiple
        sources = np.where(marks, colours * n + np.arange(n)[:, None], count * n)
        return cls(colours == np.arange(count)[:, None], sources.astype(np.int32))

    def entries(self, apply: Callable[[State], State], like: State) -> Float[Array, "*entry"]:
        """Those of the linear map `apply`."""
        derivatives = jax.vmap(apply)(jnp.asarray(self.seeds, like.dtype))
        flat = jnp.append(derivatives, jnp.zeros_like(like[:1]))
        flat = jax.lax.optimization_barrier(flat)
        return flat.at[self.sources].get(mode="promise_in_bounds", wrap_negative_indices=False)
