"""A host and its parasitoid, in generations."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxmeta.models.base.discrete_metacommunity import DiscreteMetacommunity
from jaxmeta.models.base.model import Parameter, parameter
from jaxmeta.models.base.spatial import Densities


class HostParasitoid(DiscreteMetacommunity):
    """Nicholson and Bailey's model with a Ricker host, as in Beddington, Free & Lawton (1975).

        H' = H exp(r (1 - H / K)) f,    and then a fraction d_H disperses
        P' = c H (1 - f),               and then a fraction d_P disperses

    A host escapes with the chance f = exp(-a P). If attacks are clumped, with the parameter `k` of
    a negative binomial, f = (1 + a P / k)^-k (May 1978).

    >>> model = jm.models.HostParasitoid(jm.Landscape.complete(2), K=[10, 20], d_P=0.3)
    >>> onset = jm.threshold(model, "a", (0.1, 0.5))
    >>> print(f"{onset.kind} at a = {onset.value:.6f}")
    torus at a = 0.203546
    """

    r: Parameter = parameter(1.0)
    K: Parameter = parameter(10.0, "positive")
    a: Parameter = parameter(0.2)
    c: Parameter = parameter(1.0)
    d_H: Parameter = parameter(0.1, "fraction")
    d_P: Parameter = parameter(0.1, "fraction")
    k: Parameter = parameter(None, "positive")

    compartments = ("H", "P")

    def growth(self, t: Any, y: Densities) -> tuple[Array, Array]:
        H, P = y
        risk = self.a * P if self.k is None else self.k * jnp.log1p(self.a * P / self.k)
        return H * jnp.exp(self.r * (1 - H / self.K) - risk), -self.c * H * jnp.expm1(-risk)

    def dispersal(self) -> tuple[Array, Array]:
        return self.d_H, self.d_P
