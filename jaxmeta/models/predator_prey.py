"""Predator and prey under enrichment."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.models import responses
from jaxmeta.models.base.functions import held
from jaxmeta.models.base.metacommunity import Densities, Metacommunity
from jaxmeta.models.base.model import Parameter, Requirement, parameter

_ONE = ("1", lambda total: abs(total - 1) < 1e-4)


class PredatorPrey(Metacommunity):
    """The Rosenzweig-MacArthur metacommunity of Hauzy et al. (2013), PLoS ONE 8:e82969.

        dN/dt = r N (1 - N / K) - a N P / (1 + a t_h N) + movement at rate d_N
        dP/dt = e a N P / (1 + a t_h N) - m P           + movement at rate d_P

    On M patches, the regional enrichment E gives K = K0 + E ((1 - alpha) / M + alpha share).
    `share` sums to 1, and unless it is given the last patch has all of it.

    `response` replaces the type II functional response: by "holling1", "holling3", "ivlev",
    "beddington_deangelis" with its `interference`, or a function of (N), (N, P) or (N, P, model).
    `crowding` adds crowding * P to the mortality m, and a function `mortality` of (P) or (P, model)
    replaces m.

    >>> model = jm.models.PredatorPrey(jm.Landscape.complete(2), E=10, alpha=0.5)
    >>> print(model.K)
    [20.8 25.8]
    """

    r: Parameter = parameter(10.0)
    e: Parameter = parameter(0.1)
    a: Parameter = parameter(5.0)
    t_h: Parameter = parameter(0.01)
    m: Parameter = parameter(1.0)
    K0: Parameter = parameter(18.3, "positive")
    E: Parameter = parameter(0.0, "real")
    alpha: Parameter = parameter(1.0, "fraction")
    d_N: Parameter = parameter(1.0)
    d_P: Parameter = parameter(1.0)
    share: Parameter = parameter(None)
    response: str | Callable[..., Any] = eqx.field(default="holling2", converter=held)
    interference: Parameter = parameter(None)
    crowding: Parameter = parameter(None)
    mortality: Callable[..., Any] | None = eqx.field(default=None, converter=held)

    compartments = ("N", "P")
    movement = "emigration"

    def __check_init__(self) -> None:
        responses.check(self)

    @property
    def K(self) -> Float[Array, " patch"]:
        """The carrying capacity of each patch."""
        uniform = (1 - self.alpha) / self.landscape.patches
        return self.K0 + self.E * (uniform + self.alpha * self._share())

    def reaction(self, t: Any, y: Densities) -> Densities:
        N, P = y
        eaten = responses.intake(self, N, P) * P
        dying = responses.death_rate(self, P) * P
        return jnp.stack([self.r * N * (1 - N / self.K) - eaten, self.e * eaten - dying])

    def dispersal(self) -> tuple[Array, Array]:
        return self.d_N, self.d_P

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        yield "The sum of share over the patches", self._share().sum(), _ONE
        yield "The carrying capacity K, from K0 and E,", self.K, "positive"

    def _share(self) -> Float[Array | np.ndarray, " patch"]:
        patches = self.landscape.patches
        if self.share is None:
            return np.eye(1, patches, patches - 1, jnp.result_type(float))[0]
        return self.share * np.ones(patches, jnp.result_type(float))
