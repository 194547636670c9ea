"""Diversity and variability, as plain functions that work under `jit`, `vmap` and `grad`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmeta.analysis.attractor import Attractor, Measures
from jaxmeta.analysis.simulate import Trajectory
from jaxmeta.numerics import checks

__all__ = ["amplitude", "diversity", "regional_minimum", "richness", "spatial_covariance"]

Biomass = Float[Array, "*batch species patch"]


class Scales(NamedTuple):
    """A measure within patches, averaged by their biomass, and over the whole region."""

    local: Float[Array, "*batch"]
    regional: Float[Array, "*batch"]


def diversity(biomass: Any) -> Scales:
    """Shannon diversity, in nats, of a (species, patch) table (Haegeman & Loreau 2014, S16, S17).

    >>> print(jnp.array(jm.metrics.diversity([[1, 0], [0, 1]])).round(4))
    [0.     0.6931]
    """

    def shannon(biomass: Biomass) -> Array:
        shares = _shares(biomass, axis=-2)
        return (shares * jnp.log(1 / jnp.where(shares == 0, 1, shares))).sum(axis=-2)

    return _at_both_scales(shannon, biomass)


def richness(biomass: Any, threshold: Any = 0.0) -> Scales:
    """How many species' biomass exceeds `threshold` (Haegeman & Loreau 2014, S14, S15)."""
    least = checks.as_scalar("threshold", threshold, checks.NONNEGATIVE)
    return _at_both_scales(
        lambda x: jnp.where(jnp.isnan(x), jnp.nan, x > least).sum(axis=-2), biomass
    )


def _shares(x: Array, axis: int) -> Array:
    total = x.sum(axis=axis, keepdims=True)
    return x / jnp.where(total == 0, 1, total)


def _at_both_scales(measure: Callable[[Biomass], Array], biomass: Any) -> Scales:
    # NaN stands for a result that was not obtained, and passes through.
    biomass = checks.as_floats(
        "biomass", biomass, checks.Domain("not negative", lambda x: ~(x < 0))
    )
    if biomass.ndim < 2:
        raise ValueError(
            f"biomass must have shape (species, patch), but got shape {biomass.shape}."
        )
    biomass = jnp.where(biomass < 0, jnp.nan, biomass)
    local = (_shares(biomass.sum(axis=-2), axis=-1) * measure(biomass)).sum(axis=-1)
    return Scales(local, measure(biomass.sum(axis=-1, keepdims=True))[..., 0])


def _over_time(run: Any, function: Callable[[Array], Array]) -> Measures:
    if isinstance(run, Attractor):
        return run.measure(function)
    ys = run.ys if isinstance(run, Trajectory) else jnp.asarray(run, float)
    if ys.ndim != 3:
        raise ValueError(
            "Expected an attractor, a trajectory, or shape (time, compartment, patch), but "
            f"got shape {ys.shape}."
        )
    values = function(ys)
    # A user's samples may be too far apart to interpolate between.
    measures = Measures.of(values, jnp.array(False))
    return measures._replace(minimum=values.min(axis=0), maximum=values.max(axis=0))


def amplitude(run: Any) -> Float[Array, "compartment patch"]:
    """Maximum less minimum, over an attractor, a trajectory or its states."""
    measures = _over_time(run, lambda y: y)
    return measures.maximum - measures.minimum


def regional_minimum(run: Any) -> Float[Array, " compartment"]:
    """The least that each compartment's total over all patches ever is."""
    return _over_time(run, lambda y: y.sum(axis=-1)).minimum


def spatial_covariance(run: Any) -> Float[Array, "compartment patch patch"]:
    """Each compartment's covariance between patches. A trajectory's times count equally."""
    return jnp.einsum("...cicj->...cij", _over_time(run, lambda y: y).covariance)
