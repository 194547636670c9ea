"""Lotka-Volterra competitors."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmeta.models.base.metacommunity import Densities, Metacommunity
from jaxmeta.models.base.model import Parameter, parameter

_BY_SPECIES = ["", "species", "species patch"]


class Competition(Metacommunity):
    """The competition model of Haegeman & Loreau (2014), Ecology Letters 17:175, equation 5.

        dN_i/dt = r_i N_i (1 - sum_j a_ij N_j / K_i) + movement at rate alpha

    `r` and `K` are scalars, one value per species, or (species, patch). `a[i, j]` is the effect of
    j on i, and may have a last axis of patches.
    """

    r: Parameter = parameter(shapes=_BY_SPECIES)
    K: Parameter = parameter(domain="positive", shapes=_BY_SPECIES)
    a: Parameter = parameter(domain="real", shapes=["species species", "species species patch"])
    alpha: Parameter = parameter(1.0)

    movement = "mixing"

    @property
    def compartments(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return tuple(f"N{i + 1}" for i in range(self.sizes()["species"]))

    def sizes(self) -> dict[str, int]:
        return {"species": (*np.shape(self.a), 1)[0], **super().sizes()}

    def reaction(self, t: Any, y: Densities) -> Densities:
        r, K = (x[:, None] if x.ndim == 1 else x for x in (self.r, self.K))
        crowding = (jnp.atleast_3d(self.a) * y).sum(axis=1)
        return r * y * (1 - crowding / K)

    def dispersal(self) -> list[Array]:
        return [self.alpha] * len(self.a)
