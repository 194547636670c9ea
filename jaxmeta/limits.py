"""Models in the limits of no dispersal and of infinite dispersal, and the papers' closed forms."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmeta.analysis.equilibrium import equilibrium
from jaxmeta.models import ConsumerResource, PredatorPrey
from jaxmeta.models.base.dispersal import imbalance
from jaxmeta.models.base.metacommunity import Densities, Metacommunity
from jaxmeta.models.well_mixed import well_mixed
from jaxmeta.numerics import checks

__all__ = ["E_thr_isolated", "E_thr_mixed", "K_thr", "limiting_case", "well_mixed"]

_NO_SPREAD = checks.Domain(
    "0 for this closed form; use threshold on well_mixed instead", lambda x: x < 1e-12
)


def _require_published(model: Metacommunity) -> None:
    options = ("crowding", "mortality", "dispersal_loss", "responds_to", "landscapes")
    changed = [name for name in options if getattr(model, name, None) is not None]
    changed += ["response"] * (getattr(model, "response", "holling2") != "holling2")
    if changed := [*changed, *model.forcings]:
        raise ValueError(
            f"This closed form is for the model as published, but {changed[0]} has been changed. "
            "Use threshold or equilibrium."
        )


def K_thr(model: PredatorPrey) -> Float[Array, "*patch"]:
    """The carrying capacity above which an isolated patch cycles; NaN if no predator can live."""
    _require_published(model)
    surplus = model.e - model.m * model.t_h
    return jnp.where(
        surplus > 0, (model.e + model.m * model.t_h) / (model.a * model.t_h * surplus), jnp.nan
    )


def _gains(model: PredatorPrey) -> Float[Array, " patch"]:
    """What each patch's carrying capacity gains from one unit of enrichment."""
    return model.replace(E=1).K - model.K0


def E_thr_isolated(model: PredatorPrey) -> Float[Array, ""]:
    """The enrichment at which the first isolated patch cycles; negative if one does at 0."""
    return ((K_thr(model) - model.K0) / _gains(model)).min()


def E_thr_mixed(model: PredatorPrey) -> Float[Array, ""]:
    """The enrichment at which the harmonic mean of K reaches K_thr; infinite if it never does.

    That is the threshold at infinite dispersal (Hauzy et al. 2013, Appendix S1), for identical
    patches, balanced movement, and enrichment that favours at most one patch.
    """
    _require_published(model)
    M = model.landscape.patches
    gains = jnp.sort(_gains(model))
    differences = [jnp.ptp(x) for name, x in model.parameters.items() if name != "share"]
    uneven = jnp.array([*differences, imbalance(model), gains[max(M - 2, 0)] - gains[0]]).max()
    checks.require("The difference between patches", uneven, _NO_SPREAD)
    # (M - 1) / (K0 + low E) + 1 / (K0 + high E) = M / K_thr is a quadratic in E.
    K0 = model.K0.mean()
    K = K_thr(model).mean()
    low = gains[0]
    high = gains[-1]
    a = M * low * high
    c = M * K0 * (K0 - K)
    b = M * K0 * (low + high) - K * ((M - 1) * high + low)
    root = b + jnp.sqrt(b**2 - 4 * a * c)
    return jnp.where(
        _NO_SPREAD.contains(uneven), jnp.where(root <= 0, jnp.inf, -2 * c / root), jnp.nan
    )


def limiting_case(model: ConsumerResource, alpha: float, beta: float) -> Densities:
    """The equilibrium with each rate 0 or infinite (Haegeman & Loreau 2014, Appendix S4).

    Movement must be balanced. Three cases have one winner for each resource pool; of species that
    tie, the first is taken. Fast consumers on isolated resources have no closed form, so that case
    is the equilibrium of the reduced model.
    """
    if {alpha, beta} - {0, math.inf}:
        raise ValueError(f"alpha and beta must each be 0 or math.inf, but got {alpha} and {beta}.")
    _require_published(model)
    patches = model.landscape.patches
    checks.require("The imbalance of movement", imbalance(model), _NO_SPREAD)
    if alpha and not beta:
        reduced = well_mixed(model.replace(beta=0), model.compartments[:-1])
        return reduced.expand(equilibrium(reduced).y)

    c = model.c
    gain = model.e * model.c
    loss = jnp.broadcast_to(model.m, model.c.shape)
    if alpha:
        c, gain, loss = (x.mean(axis=1, keepdims=True) for x in (c, gain, loss))
    # Each column is one pool of resource, and each row a population that draws on it.
    need, uptake = ((loss / gain).reshape(-1, 1), c.reshape(-1, 1)) if beta else (loss / gain, c)
    renewal = jnp.broadcast_to(model.renewal, patches)
    empty = (
        jnp.average(model.fertility * jnp.ones(patches), weights=renewal)
        if beta
        else model.fertility
    )
    R = jnp.minimum(need.min(axis=0), empty)
    wins = (jnp.arange(len(need))[:, None] == need.argmin(axis=0)) & (need < empty)
    supply = model.supply(R * jnp.ones(patches))
    supply = (supply.mean() if alpha else supply.sum()) if beta else supply
    N = jnp.where(wins, supply / jnp.where(wins, uptake * R, 1), 0).reshape(c.shape)
    return jnp.vstack([N * jnp.ones(patches), R * jnp.ones(patches)])
