"""A bioenergetic food web, whose rates follow from body masses."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmeta.landscape import Landscape, labels
from jaxmeta.models.base.metacommunity import Densities, Metacommunity
from jaxmeta.models.base.model import Parameter, Requirement, parameter
from jaxmeta.models.niche import niche_web
from jaxmeta.numerics.xla.extension import safe_power

_TRAIT = ["", "species", "species patch"]
_HABITAT = ["", "patch", "species patch"]
_AT_LEAST_ONE = ("at least 1", lambda x: x >= 1)
_EFFICIENCY = ("above 0 and at most 1", lambda x: (x > 0) & (x <= 1))
_FED = (
    "finite, so each consumer needs a chain of links to a producer",
    lambda x: (x > 0.5) & (x < 1e6),
)


def _as_names(names: Iterable[object] | None) -> tuple[str, ...] | None:
    return None if names is None else tuple(map(str, names))


def _feeding() -> Any:
    """A rectangular table with labels becomes square."""
    declared = parameter(shapes=["species species"])
    return eqx.field(converter=labels.squared, metadata=declared.metadata)


def _row_names(feeding: Any) -> tuple[str, ...] | None:
    return _as_names(feeding.index) if hasattr(feeding, "iloc") else None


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

    feeding: Parameter = _feeding()
    consumers: str | None = eqx.field(default=None, static=True)
    names: Sequence[str] | None = eqx.field(default=None, static=True, converter=_as_names)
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

    def __check_init__(self) -> None:
        if self.consumers not in ("row", "column"):
            raise ValueError(
                'consumers must be "row" (feeding[i, j] means that i eats j) or "column" (j eats '
                f"i), but got {self.consumers!r}. The direction is never guessed."
            )
        if self.names is None:
            object.__setattr__(self, "names", _row_names(self.feeding))

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters changed. A table for `feeding` names unnamed species."""
        if "feeding" in changes and changes.get("names", self.names) is None:
            changes["names"] = _row_names(labels.squared(changes["feeding"]))
        return super().replace(**changes)

    @staticmethod
    def from_niche(
        landscape: Landscape, species: int, connectance: float, seed: int = 0, **parameters: Any
    ) -> "FoodWeb":
        """A random web from the niche model of Williams & Martinez (2000)."""
        return FoodWeb(landscape, niche_web(species, connectance, seed), "row", **parameters)

    @property
    def compartments(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        species = self.sizes()["species"]
        if self.names is None:
            return tuple(f"B{i + 1}" for i in range(species))
        if not len(set(self.names)) == len(self.names) == species:
            raise ValueError(f"names must be {species} different names, but got {self.names}.")
        return tuple(self.names)

    @property
    def preferences(self) -> Float[Array, "consumer resource"]:
        """Each consumer's diet, as shares that sum to 1."""
        return _shares(self.feeding if self.consumers == "row" else self.feeding.T)

    @property
    def producers(self) -> Bool[Array, " species"]:
        return ~self.preferences.any(axis=1)

    @property
    def trophic_levels(self) -> Float[Array, " species"]:
        """One more than the mean level of each species' diet."""
        return _trophic_levels(self.preferences)

    @property
    def body_masses(self) -> Float[Array, " species"]:
        return self.Z ** (self.trophic_levels - 1) if self.masses is None else self.masses

    def reaction(self, t: Any, y: Densities) -> Densities:
        B = y
        w = self.preferences
        plant = self.producers[:, None]
        pace = self.body_masses[:, None] ** self.exponent
        r = jnp.where(plant, self.r * pace, 0)
        x = jnp.where(plant, 0, _each(self.a_x) * pace)
        waste = 1 / jnp.where(plant, self.e_plant, self.e_animal)
        seen = safe_power(B, self.h)
        food = _product(w, seen)
        effort = x * _each(self.y_max) * B / (self.B0**self.h * (1 + self.c * B) + food)

        growth = B * (r - r / self.K * B)
        assimilation = effort * food
        respiration = x * B
        predation = seen * _product(w.T, effort) * waste
        return growth + assimilation - respiration - predation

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


# Under jit, the checks of a new model compile one program for each of these, not one for each step.
@functools.partial(jax.jit, inline=True)
def _shares(diet: Array) -> Array:
    total = diet.sum(axis=1, keepdims=True)
    return jnp.where(total > 0, diet / jnp.where(total > 0, total, 1), 0)


@functools.partial(jax.jit, inline=True)
def _trophic_levels(w: Array) -> Array:
    return jnp.linalg.solve(jnp.eye(len(w)) - w, jnp.ones(len(w)))


def _each(trait: Array) -> Array:
    return trait[:, None] if trait.ndim == 1 else trait


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)
