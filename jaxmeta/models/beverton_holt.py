"""Competitors with one generation a year, in patches that suit them differently."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmeta.models.base.discrete_metacommunity import DiscreteMetacommunity
from jaxmeta.models.base.model import Parameter, parameter
from jaxmeta.models.base.spatial import Densities

_BY_SPECIES = ["", "species", "species patch"]


class BevertonHolt(DiscreteMetacommunity):
    """Beverton-Holt competition, with a growth that depends on each patch's `environment` E.

        N_i' = R_i exp(-((E - optimum_i) / breadth_i)^2 / 2) N_i / (1 + sum_j a_ij N_j),
        and then a fraction d_i disperses

    `R`, `optimum`, `breadth` and `d` are scalars, one value per species, or (species, patch).
    `a[i, j]` is the effect of j on i, and may have a last axis of patches.

    >>> model = jm.models.BevertonHolt(jm.Landscape.complete(1), a=[[1, 0.5], [0.5, 1]], R=4)
    >>> print(jm.equilibrium(model).y.ravel().round(6))
    [2. 2.]
    """

    a: Parameter = parameter(shapes=["species species", "species species patch"])
    R: Parameter = parameter(2.0, shapes=_BY_SPECIES)
    environment: Parameter = parameter(0.0, "real")
    optimum: Parameter = parameter(0.0, "real", _BY_SPECIES)
    breadth: Parameter = parameter(1.0, "positive", _BY_SPECIES)
    d: Parameter = parameter(0.1, "fraction", _BY_SPECIES)

    @property
    def compartments(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return tuple(f"N{i + 1}" for i in range(self.sizes()["species"]))

    def sizes(self) -> dict[str, int]:
        return {"species": (*np.shape(self.a), 1)[0], **super().sizes()}

    def growth(self, t: Any, y: Densities) -> Densities:
        mismatch = (self.environment - _by_species(self.optimum)) / _by_species(self.breadth)
        fecundity = _by_species(self.R) * jnp.exp(-(mismatch**2) / 2)
        crowding = (jnp.atleast_3d(self.a) * y).sum(axis=1)
        return fecundity * y / (1 + crowding)

    def dispersal(self) -> list[Array]:
        return list(self.d) if self.d.ndim else [self.d] * len(self.a)


def _by_species(value: Array) -> Array:
    return value[:, None] if value.ndim == 1 else value
