"""The compartments' own landscapes, joined to the model's by the names of their patches."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmeta.landscape import Landscape
from jaxmeta.landscape.links import DenseLinks, SparseLinks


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
    numbers = {patch: i for i, patch in enumerate(main.names)}
    links = landscape.links
    places = np.array([numbers[patch] for patch in landscape.names], np.int32)
    if isinstance(links, DenseLinks):
        order = np.argsort(places)
        return Landscape(DenseLinks(links.weights[order][:, order]), main.names)
    ends = (jnp.asarray(places)[x] for x in (links.sources, links.targets))
    return Landscape(SparseLinks(*ends, links.weights, links.patches), main.names)  # pyright: ignore[reportCallIssue]
