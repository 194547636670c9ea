"""Consumers that compete for one resource."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.models.base.metacommunity import Densities, Metacommunity
from jaxmeta.models.base.model import Parameter, parameter
from jaxmeta.numerics.checks import require_known


class ConsumerResource(Metacommunity):
    """The metacommunity of Haegeman & Loreau (2014), Ecology Letters 17:175.

        dN_i/dt = e c_i R N_i - m N_i       + movement at rate alpha
        dR/dt   = g(R) - sum_i c_i R N_i    + movement at rate beta

    `c` is (species, patch). A "biotic" resource has g = renewal R (fertility - R), and an "abiotic"
    one g = renewal (fertility - R). The last row of the state is the resource.
    """

    c: Parameter = parameter(shapes=["species patch"])
    fertility: Parameter = parameter(1.0)
    resource: str = eqx.field(default="biotic", static=True)
    renewal: Parameter = parameter(1.0)
    e: Parameter = parameter(1.0)
    m: Parameter = parameter(1.0)
    alpha: Parameter = parameter(1.0)
    beta: Parameter = parameter(1.0)

    movement = "mixing"

    def __check_init__(self) -> None:
        require_known("resource", self.resource, ("biotic", "abiotic"))

    @property
    def compartments(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return *(f"N{i + 1}" for i in range(self.sizes()["species"])), "R"

    def sizes(self) -> dict[str, int]:
        return {"species": (1, 1, *np.shape(self.c))[-2], **super().sizes()}

    def supply(self, R: Float[Array, "*patch"]) -> Float[Array, "*patch"]:
        """The resource's growth g(R) without consumers."""
        return self.renewal * (self.fertility - R) * (R if self.resource == "biotic" else 1)

    def reaction(self, t: Any, y: Densities) -> Densities:
        N = y[:-1]
        R = y[-1]
        eaten = self.c * R * N
        return jnp.vstack([self.e * eaten - self.m * N, self.supply(R) - eaten.sum(axis=0)])

    def dispersal(self) -> list[Array]:
        return [self.alpha] * len(self.c) + [self.beta]
