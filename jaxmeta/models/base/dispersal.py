"""A metacommunity's movement: who leaves at what rate, along which links, and who arrives.

The vector field is `local_change` plus `movement`. Those who die on the way count as a local loss,
so `movement` always conserves mass. The model's forcings must be held, by `at_time`.
"""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmeta.landscape import Landscape
from jaxmeta.landscape.links import DenseLinks, SparseLinks
from jaxmeta.landscape.movement import RULES
from jaxmeta.models.base.functions import arity, call
from jaxmeta.numerics import checks

if TYPE_CHECKING:
    from jaxmeta.models.base.metacommunity import Metacommunity

Densities = Float[Array, "compartment patch"]


def spread(model: "Metacommunity", value: Array) -> Densities:
    """A parameter that is given by compartment, in the shape of the state."""
    return jnp.broadcast_to(value[:, None] if value.ndim == 1 else value, model._shape)


def varies(model: "Metacommunity", compartment: str | None = None) -> bool:
    """Whether this compartment's rate, or any, may depend on the state."""
    cues = model.responds_to or {}
    return arity(model.dispersal) > 0 or (compartment in cues if compartment else bool(cues))


def rates(model: "Metacommunity", t: Any, y: Densities) -> Densities:
    """The per-capita rates of emigration."""
    basic = model._rates(t, y)
    if not model.responds_to:
        return basic
    strengths = spread(
        model, jnp.ones(()) if model.responsiveness is None else model.responsiveness
    )
    names, cues = list(model.compartments), model.responds_to
    signals = dict(zip(names, y, strict=True))
    # The growth rate of what is absent is its limit when rare.
    rare = jnp.finfo(y.dtype).tiny ** 0.2
    present = y + jnp.where(jnp.abs(y) < rare, rare - y, 0)
    growth = model._reaction(t, present) / present if "fitness" in cues.values() else y

    def factor(i: int, cue: Any) -> Any:
        if cue is None or callable(cue):
            return 1.0 if cue is None else call(cue, y, model)
        return jnp.exp(strengths[i] * ({"density": y[i], "fitness": -growth[i]} | signals)[cue])

    factors = [factor(i, cues.get(name)) for i, name in enumerate(names)]
    return basic * model._stack(model._rows("responds_to", factors))


def travellers(model: "Metacommunity", t: Any, y: Densities) -> Densities:
    """What leaves and also arrives, along links that carry it at rate 1."""
    leaving = rates(model, t, y) * y
    if model.dispersal_loss is None:
        return leaving
    return leaving * (1 - spread(model, model.dispersal_loss))


def routes(model: "Metacommunity") -> list[tuple[Landscape, Int[np.ndarray, " row"]]]:
    """Each landscape that is in use, with the compartments that move on it."""
    own, names = model.landscapes or {}, list(model.compartments)
    shared = np.flatnonzero([name not in own for name in names])
    others = [(landscape, np.array([names.index(name)])) for name, landscape in own.items()]
    return [(model.landscape, shared)] * bool(len(shared)) + others


def _on_routes(
    model: "Metacommunity", x: Densities, function: Callable[[Landscape, Array], Array]
) -> Densities:
    if not model.landscapes:
        return function(model.landscape, x)
    parts = [function(landscape, x[rows]) for landscape, rows in routes(model)]
    return jnp.concatenate(parts)[np.argsort(np.concatenate([rows for _, rows in routes(model)]))]


def moved(model: "Metacommunity", x: Densities) -> Densities:
    """The rate of change of `x`, if each compartment moves at rate 1."""
    return _on_routes(model, x, lambda landscape, x: landscape.move(x, str(model.movement)))


def movement(model: "Metacommunity", t: Any, y: Densities) -> Densities:
    """The part of the vector field that joins the patches."""
    return moved(model, travellers(model, t, y))


def local_change(model: "Metacommunity", t: Any, y: Densities) -> Densities:
    """The reaction, less the emigrants who never arrive."""
    if model.dispersal_loss is None:
        return model._reaction(t, y)

    def gone(landscape: Landscape, x: Array) -> Array:
        return x * landscape.links.outflow() * RULES[str(model.movement)](landscape.links)

    lost = spread(model, model.dispersal_loss) * rates(model, t, y) * y
    return model._reaction(t, y) - _on_routes(model, lost, gone)


def imbalance(model: "Metacommunity") -> Float[Array, ""]:
    """How fast movement at rate 1 changes a uniform state: 0 if it is balanced."""
    return jnp.abs(moved(model, jnp.ones(model._shape))).max()


def in_patch_order(landscapes: Any, main: Landscape) -> dict[str, Landscape]:
    """The compartments' own landscapes, with named patches put in the order of the main one."""
    if not (
        isinstance(landscapes, Mapping)
        and all(isinstance(x, Landscape) for x in landscapes.values())
    ):
        raise TypeError(
            'landscapes must give compartments a Landscape each, as {"P": jm.Landscape.ring(5)} '
            f"does, but got {landscapes!r}."
        )
    return {name: _reordered(name, landscape, main) for name, landscape in landscapes.items()}


def _reordered(name: str, landscape: Landscape, main: Landscape) -> Landscape:
    if landscape.patches != main.patches:
        raise ValueError(
            f"The landscape of {name} must have {main.patches} patches, not {landscape.patches}."
        )
    if isinstance(landscape.labels, range) or landscape.names == main.names:
        return landscape
    if unmatched := sorted(set(landscape.names) ^ set(main.names)):
        raise ValueError(
            f"The landscape of {name} must name the same patches as the model's, but only one of "
            f"them has {', '.join(map(repr, unmatched[:10]))}."
        )
    numbers, links = {patch: i for i, patch in enumerate(main.names)}, landscape.links
    places = np.array([numbers[patch] for patch in landscape.names], np.int32)
    if isinstance(links, DenseLinks):
        order = np.argsort(places)
        return Landscape(DenseLinks(links.weights[order][:, order]), main.names)
    ends = (jnp.asarray(places)[x] for x in (links.sources, links.targets))
    return Landscape(SparseLinks(*ends, links.weights, links.patches), main.names)  # pyright: ignore[reportCallIssue]


def check(model: "Metacommunity") -> None:
    """Raise for options of dispersal that name what the model does not have."""
    for name in in_patch_order(model.landscapes or {}, model.landscape):
        checks.require_known("compartment in landscapes", name, model.compartments)
    cues = model.responds_to or {}
    if not isinstance(cues, Mapping):
        raise TypeError(
            f'responds_to must give compartments a cue each, as {{"{model.compartments[0]}": '
            f'"density"}} does, but got {cues!r}.'
        )
    for name, cue in cues.items():
        checks.require_known("compartment in responds_to", name, model.compartments)
        if not callable(cue):
            checks.require_known("cue", cue, ["density", "fitness", *model.compartments])
    if model.responsiveness is not None and not cues:
        raise ValueError("responsiveness has no effect unless responds_to names a cue.")
