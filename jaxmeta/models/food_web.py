"""A bioenergetic food web, whose rates follow from body masses."""

from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmeta.landscape import Landscape, labels
from jaxmeta.models.base.metacommunity import Densities, Metacommunity
from jaxmeta.models.base.model import Parameter, Requirement, parameter
from jaxmeta.models.niche import niche_web
from jaxmeta.numerics import checks
from jaxmeta.numerics.xla.extension import safe_power

_TRAIT = ["", "species", "species patch"]
_HABITAT = ["", "patch", "species patch"]
_TRAITS = ("masses", "a_x", "y_max", "d")
_AT_LEAST_ONE = checks.Domain("at least 1", lambda x: x >= 1)
_EFFICIENCY = checks.Domain("above 0 and at most 1", lambda x: (x > 0) & (x <= 1))
_FED = checks.Domain(
    "finite, so each consumer needs a chain of links to a producer", lambda x: (x > 0.5) & (x < 1e6)
)


class FoodWeb(Metacommunity):
    """The model of Yodzis & Innes (1992), with the constants of Brose, Williams & Martinez (2006).

        dB_i/dt = r_i B_i (1 - B_i / K)                        for a producer
                  x_i B_i (y_max sum_j F_ij - 1)               for a consumer
                  - sum_j x_j y_max B_j F_ji / e_i + movement at rate d M_i^d_exponent

        F_ij = w_ij B_j^h / (B0^h (1 + c B_i) + sum_k w_ik B_k^h)

    with r_i = r M_i^exponent and x_i = a_x M_i^exponent. `consumers` says whether each "row" or
    "column" of `feeding` is a consumer. The preferences w are its entries, scaled to sum to 1, and
    what eats nothing is a producer. Unless `masses` are given, M = Z^(trophic level - 1). A vector
    `masses`, `a_x`, `y_max` or `d` has a value for each species, and any other one for each patch.

    >>> chain = [[0, 0, 0], [1, 0, 0], [0, 1, 0]]
    >>> web = jm.models.FoodWeb(jm.Landscape.ring(4), chain, consumers="row")
    >>> print(web.trophic_levels, web.body_masses)
    [1. 2. 3.] [  1.  10. 100.]
    """

    feeding: Parameter = parameter(shapes=["species species"])
    consumers: str | None = eqx.field(default=None, static=True)
    names: Sequence[str] | None = eqx.field(default=None, static=True)
    masses: Parameter = parameter(None, "positive", ["species"])
    Z: Parameter = parameter(10.0, "positive", [""])
    exponent: Parameter = parameter(-0.25, "real", [""])
    r: Parameter = parameter(1.0, shapes=_HABITAT)
    K: Parameter = parameter(1.0, "positive", _HABITAT)
    a_x: Parameter = parameter(0.314, shapes=_TRAIT)
    y_max: Parameter = parameter(8.0, shapes=_TRAIT)
    e_plant: Parameter = parameter(0.45, "fraction")
    e_animal: Parameter = parameter(0.85, "fraction")
    B0: Parameter = parameter(0.5, "positive", _HABITAT)
    h: Parameter = parameter(2.0, "positive", [""])
    c: Parameter = parameter(0.0, shapes=_HABITAT)
    d: Parameter = parameter(0.1, shapes=_TRAIT)
    d_exponent: Parameter = parameter(0.0, "real", [""])

    movement = "emigration"

    @staticmethod
    def from_niche(
        landscape: Landscape, species: int, connectance: float, seed: int = 0, **parameters: Any
    ) -> "FoodWeb":
        """A random web from the niche model of Williams & Martinez (2000)."""
        return FoodWeb(landscape, niche_web(species, connectance, seed), "row", **parameters)

    @property
    def compartments(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return tuple(self.names or (f"B{i + 1}" for i in range(self.sizes()["species"])))

    @property
    def preferences(self) -> Float[Array, "consumer resource"]:
        """Each consumer's diet, as shares that sum to 1."""
        diet = self.feeding if self.consumers == "row" else self.feeding.T
        total = diet.sum(axis=1, keepdims=True)
        return jnp.where(total > 0, diet / jnp.where(total > 0, total, 1), 0)

    @property
    def producers(self) -> Bool[Array, " species"]:
        return ~self.preferences.any(axis=1)

    @property
    def trophic_levels(self) -> Float[Array, " species"]:
        """One more than the mean level of each species' diet."""
        w = self.preferences
        return jnp.linalg.solve(jnp.eye(len(w)) - w, jnp.ones(len(w)))

    @property
    def body_masses(self) -> Float[Array, " species"]:
        return self.Z ** (self.trophic_levels - 1) if self.masses is None else self.masses

    def reaction(self, t: Any, y: Densities) -> Densities:
        B, w, plant = y, self.preferences, self.producers[:, None]
        pace = self.body_masses[:, None] ** self.exponent
        r, x = jnp.where(plant, self.r * pace, 0), jnp.where(plant, 0, _each(self.a_x) * pace)
        waste = 1 / jnp.where(plant, self.e_plant, self.e_animal)
        seen = safe_power(B, self.h)
        food = _product(w, seen)
        effort = x * _each(self.y_max) * B / (self.B0**self.h * (1 + self.c * B) + food)
        eaten = seen * _product(w.T, effort) * waste
        return B * (r - x - r / self.K * B) + effort * food - eaten

    def dispersal(self) -> Densities:
        return _each(self.d) * self.body_masses[:, None] ** self.d_exponent

    def initial_state(self) -> Densities:
        return super().initial_state() / 2

    def sizes(self) -> dict[str, int]:
        return {"species": (*np.shape(self.feeding), 1)[0]} | super().sizes()

    def requirements(self) -> Iterator[Requirement]:
        yield "Each trophic level", self.trophic_levels, _FED
        yield "h", self.h, _AT_LEAST_ONE
        yield "e_plant", self.e_plant, _EFFICIENCY
        yield "e_animal", self.e_animal, _EFFICIENCY
        yield from super().requirements()

    def _settle(self, changed: dict[str, Any]) -> None:
        if self.consumers not in ("row", "column"):
            raise ValueError(
                'consumers must be "row" (feeding[i, j] means that i eats j) or "column" (j eats '
                f"i), but got {self.consumers!r}. The direction is never guessed."
            )
        names = (
            self.feeding.index
            if self.names is None and hasattr(self.feeding, "iloc")
            else self.names
        )
        if names is not None:
            names, species = tuple(map(str, names)), self.sizes()["species"]
            if not len(set(names)) == len(names) == species:
                raise ValueError(f"names must be {species} different names, but got {names}.")
            object.__setattr__(self, "names", names)
        super()._settle(changed)

    def _aligned(self, name: str, value: Any) -> Any:
        try:
            if name == "feeding" and len(labels.labels_of(value)) == 2:
                return labels.by_patch_names(name, value, self.compartments)
            if name in _TRAITS and len(labels.labels_of(value)) == 1:
                value = labels.by_patch_name(name, value, self.compartments, axis=-1)
                if labels.labels_of(value) == [list(self.compartments)]:
                    return value
        except ValueError as error:
            raise ValueError(
                str(error).replace("patches", "species").replace("patch", "species")
            ) from None
        return super()._aligned(name, value)


def _each(trait: Array) -> Array:
    return trait[:, None] if trait.ndim == 1 else trait


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)
