"""Local biology, repeated in every patch of a landscape and coupled by dispersal."""

import abc
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmeta.models.base import dispersal
from jaxmeta.models.base.functions import explaining_slips
from jaxmeta.models.base.spatial import (
    Densities,
    Spatial,
    as_densities,
    as_state,
    local_reaction,
)
from jaxmeta.numerics.patterns import irregular


class Metacommunity(Spatial):
    """The base class of spatial models: dy/dt = reaction(t, y) + movement.

    A subclass declares its parameters as fields and its `compartments` by name, and defines
    `reaction` and `dispersal`. It may set `movement` to a default rule other than "diffusion".

    Any such model takes `landscapes`, a landscape of their own for some compartments, and
    `dispersal_loss`, the fraction of emigrants that never arrive. `responds_to` gives a cue for
    some compartments, which multiplies their rates by exp(`responsiveness` cue): "density", another
    compartment, or "fitness" for minus the per-capita growth. A function of `y` is the factor.

    >>> class Logistic(jm.Metacommunity):
    ...     r: float = 1.0
    ...     K: float = 10.0
    ...     d: float = 0.1
    ...     compartments = ("N",)
    ...
    ...     def reaction(self, t, y):
    ...         return self.r * y * (1 - y / self.K)
    ...
    ...     def dispersal(self):
    ...         return [self.d]
    >>> print(jm.equilibrium(Logistic(jm.Landscape.chain(2), K=[5, 10])).y.round(3))
    [[5.388 9.563]]
    """

    @abc.abstractmethod
    def reaction(self, t: Any, y: Densities) -> Densities | Sequence[Array]:
        """The local rates of change: an array shaped like `y`, or one row per compartment."""

    def vector_field(self, t: Any, y: Densities) -> Densities:
        y = as_state(self, y)
        now = self.at_time(t)
        return dispersal.local_change(now, t, y) + dispersal.movement(now, t, y)


def stiffness(model: object, y: Densities) -> Float[Array, ""]:
    """The fastest movement, relative to the fastest local change. It is zero for other models."""
    if not isinstance(model, Metacommunity):
        return jnp.zeros(())
    uneven = y * irregular(y.size).reshape(y.shape).astype(y.dtype)
    t = jnp.zeros(())
    local = jax.jvp(lambda y: dispersal.local_change(model, t, y), (y,), (y + uneven,))[1] / y
    moving = jax.jvp(lambda y: dispersal.movement(model, t, y), (y,), (uneven,))[1] / y
    fastest = jnp.abs(local).max()
    return jnp.where(fastest > 0, jnp.abs(moving).max() / fastest, 0)


@local_reaction.register
def _(model: Metacommunity, t: Any, y: Densities) -> Densities:
    with explaining_slips("reaction()"):
        change = model.reaction(t, y)
    return as_densities(model, "reaction()", change)
