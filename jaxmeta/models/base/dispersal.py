"""A metacommunity's movement: who leaves at what rate, along which links, and who arrives.

The vector field is `local_change` plus `movement`. Those who die on the way count as a local loss,
so `movement` always conserves mass. The model's forcings must be held, by `at_time`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmeta.landscape import Landscape
from jaxmeta.landscape.links import Links, PerPatch
from jaxmeta.landscape.movement import RULES
from jaxmeta.models.base.functions import arity, call, explaining_slips
from jaxmeta.models.base.spatial import (
    Densities,
    Spatial,
    basic_rates,
    checked_rows,
    local_reaction,
    stacked,
    state_shape,
)
from jaxmeta.numerics.tolerances.stepping import RARE


def spread(model: Spatial, value: Array) -> Densities:
    """A parameter that is given by compartment, in the shape of the state."""
    return jnp.broadcast_to(value[:, None] if value.ndim == 1 else value, state_shape(model))


def varies(model: Spatial, compartment: str | None = None) -> bool:
    """Whether this compartment's rate, or any, may depend on the state."""
    cues = model.responds_to or {}
    return arity(model.dispersal) > 0 or (compartment in cues if compartment else bool(cues))


def rates(model: Spatial, t: Any, y: Densities) -> Densities:
    """The per-capita rates of emigration."""
    basic = stacked(basic_rates(model, t, y), model.landscape.patches)
    if not model.responds_to:
        return basic
    strengths = spread(
        model, jnp.ones(()) if model.responsiveness is None else model.responsiveness
    )
    names = list(model.compartments)
    cues = model.responds_to
    signals = dict(zip(names, y, strict=True))
    # The growth rate of what is absent is its limit when rare.
    rare = jnp.finfo(y.dtype).tiny ** RARE
    present = y + jnp.where(jnp.abs(y) < rare, rare - y, 0)
    growth = local_reaction(model, t, present) / present if "fitness" in cues.values() else y

    def factor(i: int, cue: Any) -> Any:
        if cue is None:
            return 1.0
        if callable(cue):
            with explaining_slips("A function in responds_to"):
                return call(cue, y, model)
        return jnp.exp(strengths[i] * ({"density": y[i], "fitness": -growth[i]} | signals)[cue])

    factors = [factor(i, cues.get(name)) for i, name in enumerate(names)]
    return basic * stacked(checked_rows(model, "responds_to", factors), model.landscape.patches)


def travellers(model: Spatial, t: Any, y: Densities) -> Densities:
    """What leaves and also arrives, along links that carry it at rate 1."""
    emigrants = rates(model, t, y) * y
    if model.dispersal_loss is None:
        return emigrants
    return emigrants * (1 - spread(model, model.dispersal_loss))


def routes(model: Spatial) -> list[tuple[Landscape, Int[np.ndarray, " row"]]]:
    """Each landscape that is in use, with the compartments that move on it."""
    own = model.landscapes or {}
    names = list(model.compartments)
    shared = np.flatnonzero([name not in own for name in names])
    others = [(landscape, np.array([names.index(name)])) for name, landscape in own.items()]
    return [(model.landscape, shared)] * bool(len(shared)) + others


def _on_routes(
    model: Spatial, x: Densities, function: Callable[[Landscape, Array], Array]
) -> Densities:
    if not model.landscapes:
        return function(model.landscape, x)
    parts = [function(landscape, x[rows]) for landscape, rows in routes(model)]
    return jnp.concatenate(parts)[np.argsort(np.concatenate([rows for _, rows in routes(model)]))]


def moved(model: Spatial, x: Densities) -> Densities:
    """The rate of change of `x`, if each compartment moves at rate 1."""
    return _on_routes(
        model, x, lambda landscape, x: _transport(landscape.links, x, str(model.movement))
    )


@functools.partial(jax.jit, static_argnames="rule", inline=True)
def _transport(links: Links, x: Array, rule: str) -> Array:
    """`Landscape.move`. JAX keeps its trace, which makes tracing a model again much quicker."""
    return links.transport(x, RULES[rule](links))


def movement(model: Spatial, t: Any, y: Densities) -> Densities:
    """The part of the vector field that joins the patches."""
    return moved(model, travellers(model, t, y))


@functools.partial(jax.jit, static_argnames="rule", inline=True)
def exit_weights(links: Links, rule: str) -> PerPatch:
    """The share of each patch that leaves it at a rate of 1."""
    return links.outflow() * RULES[rule](links)


def leaving(model: Spatial, t: Any, y: Densities) -> Densities:
    """The per-capita loss to emigration, over all of a patch's links."""

    def gone(landscape: Landscape, x: Array) -> Array:
        return x * exit_weights(landscape.links, str(model.movement))

    return _on_routes(model, rates(model, t, y), gone)


def arrivals(model: Spatial, x: Densities) -> Densities:
    """What each patch receives of the travellers `x`: the gains among what is `moved`."""
    return _on_routes(
        model, x, lambda landscape, x: _arriving(landscape.links, x, str(model.movement))
    )


@functools.partial(jax.jit, static_argnames="rule", inline=True)
def _arriving(links: Links, x: Array, rule: str) -> Array:
    return links.arrivals(x, RULES[rule](links))


def lost(model: Spatial, t: Any, y: Densities) -> Densities:
    """The emigrants who never arrive, in a model that has a `dispersal_loss`."""
    return spread(model, model.dispersal_loss) * leaving(model, t, y) * y


def local_change(model: Spatial, t: Any, y: Densities) -> Densities:
    """The reaction, less the emigrants who never arrive."""
    if model.dispersal_loss is None:
        return local_reaction(model, t, y)
    return local_reaction(model, t, y) - lost(model, t, y)


def imbalance(model: Spatial) -> Float[Array, ""]:
    """How fast movement at rate 1 changes a uniform state: 0 if it is balanced."""
    return jnp.abs(moved(model, jnp.ones(state_shape(model)))).max()
