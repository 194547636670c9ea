"""Nutrient, autotrophs and consumers in ecosystems joined by diffusion."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmeta.landscape import Landscape
from jaxmeta.models.base.metacommunity import Densities, Metacommunity
from jaxmeta.models.base.model import Parameter, parameter


class _Chain(Metacommunity):
    """The equations, whether the input I_N is given or follows from the stock."""

    E_N: Parameter = parameter(0.2)
    eps_A: Parameter = parameter(0.0, "fraction")
    eps_C: Parameter = parameter(0.0, "fraction")
    d_N: Parameter = parameter(1.0)
    d_A: Parameter = parameter(0.0)
    d_C: Parameter = parameter(0.0)
    alpha_A: Parameter = parameter(10.0)
    beta_A: Parameter = parameter(10.0, "positive")
    alpha_C: Parameter = parameter(6.0)
    beta_C: Parameter = parameter(6.0, "positive")
    delta_A: Parameter = parameter(0.4)
    delta_C: Parameter = parameter(2.0)

    I_N: eqx.AbstractVar[Array]  # pyright: ignore[reportGeneralTypeIssues]
    compartments = ("N", "A", "C")
    movement = "diffusion"

    def reaction(self, t: Any, y: Densities) -> Densities:
        N, A, C = y
        uptake = self.alpha_A * N / (self.beta_A + N) * A
        grazing = self.alpha_C * A / (self.beta_C + A) * C
        recycled = self.eps_A * self.delta_A * A + self.eps_C * self.delta_C * C
        return jnp.stack(
            [
                self.I_N - self.E_N * N + recycled - uptake,
                uptake - self.delta_A * A - grazing,
                grazing - self.delta_C * C,
            ]
        )

    def dispersal(self) -> tuple[Array, Array, Array]:
        return self.d_N, self.d_A, self.d_C

    def _uneven(self, stock: Array | float) -> Densities:
        """Each patch's stock, divided a little differently among the compartments."""
        shares = super().initial_state()
        return stock * shares / shares.sum(axis=0)


class NutrientChain(_Chain):
    """The meta-ecosystem of Marleau, Guichard, Mallard & Loreau (2010), J. Theor. Biol.

        dN/dt = I_N - E_N N + eps_A delta_A A + eps_C delta_C C - f_A(N) A + movement at rate d_N
        dA/dt = f_A(N) A - delta_A A - f_C(A) C                            + movement at rate d_A
        dC/dt = f_C(A) C - delta_C C                                       + movement at rate d_C

    with f_A(N) = alpha_A N / (beta_A + N) and f_C(A) = alpha_C A / (beta_C + A).

    >>> closed = jm.models.NutrientChain.closed(jm.Landscape.complete(2), S=10)
    >>> print(f"{jm.threshold(closed, 'd_N', (0, 10)).value:.6f}")
    1.977429
    """

    I_N: Parameter = parameter(6.0)  # pyright: ignore[reportIncompatibleVariableOverride]

    def initial_state(self) -> Densities:
        return self._uneven(3.0)

    def equilibrium_guess(self) -> Densities:
        # Without consumers there can be a continuum of equilibria. A flat start finds the flat one.
        return jnp.ones_like(self.initial_state())

    @staticmethod
    def with_stock(
        landscape: Landscape, S: Any = 10.0, **parameters: Any
    ) -> "StockedNutrientChain":
        """The chain whose input I_N is such that an isolated patch holds S at equilibrium."""
        return StockedNutrientChain(landscape, S=S, **parameters)

    @staticmethod
    def closed(landscape: Landscape, S: Any = 10.0, **parameters: Any) -> "StockedNutrientChain":
        """The chain with no input, no loss and full recycling. Each patch starts with S."""
        sealed = {"E_N": 0.0, "eps_A": 1.0, "eps_C": 1.0}
        if fixed := [name for name in ("I_N", *sealed) if name in parameters]:
            raise ValueError(
                f"A closed chain has I_N = E_N = 0 and eps_A = eps_C = 1, "
                f"but got {', '.join(fixed)}. "
                "For an open chain with a given stock, use NutrientChain.with_stock."
            )
        return NutrientChain.with_stock(landscape, S, **sealed, **parameters)


class StockedNutrientChain(_Chain):
    """A `NutrientChain` whose parameter is the stock S. Under `replace` and `grad`, I_N follows."""

    E_N: Parameter = parameter(0.4)
    S: Parameter = parameter(10.0)

    @property
    def I_N(self) -> Float[Array, "*patch"]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The input that makes up for all losses at the equilibrium with stock S."""
        N, A, C = self._isolated_equilibrium()
        return (
            self.E_N * N + (1 - self.eps_A) * self.delta_A * A + (1 - self.eps_C) * self.delta_C * C
        )

    def initial_state(self) -> Densities:
        return self._uneven(self.S)

    def equilibrium_guess(self) -> Densities:
        patches = self.landscape.patches
        return jnp.stack([jnp.broadcast_to(x, patches) for x in self._isolated_equilibrium()])

    def _isolated_equilibrium(self) -> tuple[Array, Array, Array]:
        """N, A and C with N + A + C = S, and as many trophic levels as that stock supports."""
        grows = self.alpha_A > self.delta_A
        grazes = self.alpha_C > self.delta_C
        N_least = self.delta_A * self.beta_A / jnp.where(grows, self.alpha_A - self.delta_A, 1)
        per_growth = self.beta_C / jnp.where(grazes, self.alpha_C - self.delta_C, 1)
        A_least = self.delta_C * per_growth
        autotrophs = grows & (N_least < self.S)
        consumers = autotrophs & grazes & (N_least + A_least < self.S)

        # C = per_growth (f_A(N) - delta_A) makes N + A + C = S a quadratic in N.
        rest = jnp.where(consumers, self.S - A_least + per_growth * self.delta_A, 1)
        half = (self.beta_A + per_growth * self.alpha_A - rest) / 2
        N_grazed = jnp.sqrt(half**2 + self.beta_A * rest) - half

        N = jnp.where(consumers, N_grazed, jnp.where(autotrophs, N_least, self.S))
        A = jnp.where(consumers, A_least, self.S - N)
        return N, A, jnp.where(consumers, self.S - N - A, 0)
