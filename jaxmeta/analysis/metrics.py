"""Diversity and variability, as plain functions that work under `jit`, `vmap` and `grad`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxmeta import display
from jaxmeta.analysis.long_run.measures import Attractor, Measures
from jaxmeta.analysis.rates import invasion_rate, metapopulation_capacity, reactivity, resilience
from jaxmeta.analysis.simulate import Trajectory
from jaxmeta.numerics import checks, linear
from jaxmeta.numerics.tolerances import attractors as limits

if TYPE_CHECKING:
    import matplotlib.axes

__all__ = [
    "amplitude",
    "diversity",
    "hill",
    "invasion_rate",
    "metapopulation_capacity",
    "reactivity",
    "regional_minimum",
    "resilience",
    "richness",
    "spatial_covariance",
    "synchrony",
    "variability",
]

Biomass = Float[Array, "*batch species patch"]


class Scales(NamedTuple):
    """A measure within patches, averaged by their biomass, and over the whole region."""

    local: Float[Array, "*batch"]
    regional: Float[Array, "*batch"]

    def plot(
        self, *, ax: "matplotlib.axes.Axes | None" = None, **options: Any
    ) -> "matplotlib.axes.Axes":
        """Draw a bar for each scale."""
        return display.picture(self, ax, options)

    def _repr_html_(self) -> str:
        return display.table(type(self).__name__, self._asdict().items())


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


def hill(biomass: Any, q: Any = 1.0) -> Scales:
    """The effective number of species, of order `q`: richness at 0, exp(`diversity`) at 1.

    Patches are weighted by their biomass as in Tuomisto (2010), so regional / local is at least 1.

    >>> print(jnp.array(jm.metrics.hill([[1, 0], [0, 1]], q=2)))
    [1. 2.]
    """
    q = checks.as_scalar("q", q, checks.Domain("0 or more", lambda x: x >= 0))
    biomass = _as_biomass(biomass)

    def effective(biomass: Biomass) -> Array:
        shares = _shares(biomass, axis=-2)
        weights = _shares(biomass, axis=(-2, -1))
        logs = jnp.log(jnp.where(shares == 0, 1, shares))
        u = q - 1
        top = jnp.log(shares.max(axis=(-2, -1)))
        mean = (weights * logs).sum(axis=(-2, -1))
        near = jnp.abs(u) < limits.near_shannon()
        spread = (weights * logs**2).sum(axis=(-2, -1)) - mean**2
        power = jnp.where(near | jnp.isinf(u), 1, u)
        terms = jnp.where(shares == 0, -jnp.inf, (power + 1) * logs)
        patches = weights.sum(axis=-2, keepdims=True)
        general = logsumexp(terms, axis=(-2, -1), b=patches) / power
        exponent = jnp.where(near, mean + jnp.where(near, u, 0) * spread / 2, general)
        number = jnp.exp(-jnp.where(jnp.isinf(q), top, exponent))
        return jnp.where(biomass.sum(axis=(-2, -1)) == 0, 0, jnp.where(q >= 0, number, jnp.nan))

    return Scales(effective(biomass), effective(biomass.sum(axis=-1, keepdims=True)))


def _shares(x: Array, axis: Any) -> Array:
    total = x.sum(axis=axis, keepdims=True)
    return x / jnp.where(total == 0, 1, total)


def _as_biomass(biomass: Any) -> Biomass:
    # NaN stands for a result that was not obtained, and passes through.
    biomass = checks.as_floats(
        "biomass", biomass, checks.Domain("not negative", lambda x: ~(x < 0))
    )
    if biomass.ndim < 2:
        raise ValueError(
            f"biomass must have shape (species, patch), but got shape {biomass.shape}."
        )
    return jnp.where(biomass < 0, jnp.nan, biomass)


def _at_both_scales(measure: Callable[[Biomass], Array], biomass: Any) -> Scales:
    biomass = _as_biomass(biomass)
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


class Variability(NamedTuple):
    """Squared coefficients of variation: within patches, of the region, and `beta`, their ratio."""

    alpha: Float[Array, "*compartment"]
    beta: Float[Array, "*compartment"]
    gamma: Float[Array, "*compartment"]

    def plot(
        self, *, ax: "matplotlib.axes.Axes | None" = None, **options: Any
    ) -> "matplotlib.axes.Axes":
        """Draw a bar for each scale."""
        return display.picture(self, ax, options)

    def _repr_html_(self) -> str:
        return display.table(type(self).__name__, self._asdict().items())


def variability(run: Any, *, total: bool = False) -> Variability:
    """Wang & Loreau's (2014) partition, for each compartment or for their `total` in each patch.

    >>> print(jnp.array(jm.metrics.variability([[[1, 2]], [[3, 2]]], total=True)))
    [0.0625 1.     0.0625]
    """
    parts, whole, mean = _deviations(run, lambda y: y.sum(axis=-2) if total else y)
    return Variability((parts / mean) ** 2, parts**2 / whole, whole / mean**2)


def synchrony(run: Any, among: str = "patches") -> Float[Array, " group"]:
    """Loreau & de Mazancourt's (2008) index, from 0 to 1; NaN if nothing varies.

    It is taken among "patches" for each compartment, or among "species" for each patch.
    """
    checks.require_known("value of among", among, ("patches", "species"))
    parts, whole, _ = _deviations(run, lambda y: y if among == "patches" else y.swapaxes(-1, -2))
    return whole / parts**2


def _deviations(run: Any, function: Callable[[Array], Array]) -> tuple[Array, Array, Array]:
    """Along the last axis: the sum of the standard deviations, and the sum's variance and mean."""
    measures = _over_time(run, function)
    shape = measures.mean.shape
    batch = run.period.ndim if isinstance(run, Attractor) else 0
    rows = jnp.einsum("...cicj->...cij", measures.covariance) if len(shape) - batch == 2 else None
    covariance = measures.covariance if rows is None else rows
    variances = jnp.diagonal(covariance, axis1=-2, axis2=-1)
    still = variances <= (limits.STILL * linear.noise() * measures.mean) ** 2
    deviations = jnp.where(still, 0, jnp.sqrt(jnp.where(still, 1, variances)))
    whole = jnp.where(still.all(axis=-1), 0, jnp.maximum(covariance.sum(axis=(-2, -1)), 0))
    return deviations.sum(axis=-1), whole, measures.mean.sum(axis=-1)
