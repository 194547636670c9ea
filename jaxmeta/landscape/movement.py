"""The three rules that turn link weights into rates of movement.

Each moves x by (C - diag(column sums)) (s x), ignoring the diagonal of C, and so conserves mass on
any directed, weighted graph. They differ in the scale s of the patch being left.
"""

from collections.abc import Callable

import jax.numpy as jnp

from jaxmeta.landscape.links import Links, PerPatch


def _emigration(links: Links) -> PerPatch:
    """Emigrants divide among the links by weight. A patch with no way out keeps its own."""
    outflow = links.outflow()
    return 1 / jnp.where(outflow > 0, outflow, 1)


def _diffusion(links: Links) -> PerPatch:
    return jnp.ones(links.patches)


def _mixing(links: Links) -> PerPatch:
    return jnp.full(links.patches, 1 / links.patches)


RULES: dict[str, Callable[[Links], PerPatch]] = {
    "emigration": _emigration,
    "diffusion": _diffusion,
    "mixing": _mixing,
}
