"""The stages of a step, as a list if they are written out or as an array that a loop fills."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmeta.numerics.ode.system import State, Time
from jaxmeta.numerics.tolerances.stepping import FEW_STATES

Stages = list[State] | Float[Array, "stage n"]
Weights = Sequence[float] | Float[np.ndarray | Array, " stage"]


def padded(rows: Sequence[Sequence[float]], stages: int) -> Float[np.ndarray, "row stage"]:
    """Rows of a tableau, with their last zeros."""
    return np.array([[*entries, *[0.0] * (stages - len(entries))] for entries in rows])


def combine(weights: Weights, stages: Stages) -> State:
    """The weighted sum of the stages that there are. Weights known to be zero cost nothing."""
    if isinstance(stages, list) or stages[0].size > FEW_STATES:
        # XLA vectorises a written-out sum, but not a reduction over the first axis.
        pairs = zip(weights, stages, strict=False)
        if isinstance(weights, jax.Array):
            return functools.reduce(operator.add, (w * stage for w, stage in pairs))
        return functools.reduce(operator.add, (float(w) * stage for w, stage in pairs if w))
    column = jnp.asarray(weights, stages.dtype).reshape(-1, *[1] * (stages.ndim - 1))
    return (column * stages).sum(axis=0)


def with_stage(stages: Array, number: Int[Array, ""], new: State) -> Array:
    return jax.lax.dynamic_update_index_in_dim(stages, new, number, 0, allow_negative_indices=False)


def row(table: Float[np.ndarray, "stage ..."], number: Int[Array, ""], like: State) -> Array:
    """The coefficients of one stage of a loop."""
    coefficients = table.astype(like.dtype)
    return jax.lax.dynamic_index_in_dim(
        coefficients, number, 0, False, allow_negative_indices=False
    )


class Curve(NamedTuple):
    """The dense output of a step of either method."""

    start: State
    end: State
    bulge: Sequence[State]

    def at(self, fraction: Time) -> State:
        """The chord plus x (1 - x) (b0 + x (b1 + (1 - x) (b2 + x ...))), at the fraction x."""
        rest = 1 - fraction
        departure = 0
        for i in reversed(range(len(self.bulge))):
            departure = (fraction if i % 2 else rest) * (self.bulge[i] + departure)
        return rest * self.start + fraction * (self.end + departure)
