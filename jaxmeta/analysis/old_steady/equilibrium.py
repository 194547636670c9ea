"""To be deleted once nothing uses it."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex

from jaxmeta.analysis.old_steady.family import Family, Gauge, Pinned, admission
from jaxmeta.analysis.shared.labels import Status
from jaxmeta.models.base.selection import with_value
from jaxmeta.numerics import linear
from jaxmeta.numerics.newton import Vector, implicit


def check_range(model: Any, parameter: Any, bounds: Any) -> Any:
    for end in bounds:
        with_value(model, parameter, end)
    return parameter, jnp.asarray(bounds, float)


def range_admission(model: Any, parameter: Any, bounds: Array, y0: Array | None) -> Status:
    return admission(with_value(model, parameter, bounds[0]), y0)


def differentiable(family: Family, gauge: Gauge, y: Vector) -> Vector:
    """An equilibrium that has been found, as a function of the model's parameters."""
    return implicit((family, gauge), y, family.magnitudes(y, gauge.scale), build=_steady)


def _steady(_: Vector, given: tuple[Family, Gauge]) -> Callable[[Vector, Any], Vector]:
    def steady(parameters: tuple[Family, Gauge]) -> Any:
        return Pinned.of(*parameters, jnp.zeros((), float)).steady

    def equations(y: Vector, parameters: tuple[Family, Gauge]) -> Vector:
        return steady(parameters)(y)

    return equations


def stability(pinned: Pinned, y: Vector) -> tuple[Complex[Array, " mode"], Bool[Array, ""]]:
    """The eigenvalues at an equilibrium, and whether none of its modes grows."""
    values, largest = pinned.spectrum(y)
    return values, values.real.max() <= linear.noise() * largest
