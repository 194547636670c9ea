"""Random food webs from the niche model of Williams & Martinez (2000), Nature 404:180."""

import numpy as np
from jaxtyping import Bool

from jaxmeta.numerics import checks

_CONNECTANCE = checks.Domain("above 0 and below 0.5", lambda x: (x > 0) & (x < 0.5))
_DRAWS = 100_000


def niche_web(species: int, connectance: float, seed: int) -> Bool[np.ndarray, "consumer resource"]:
    """A connected web in which all draw on a producer, within 3% or one link of the connectance."""
    from scipy.sparse.csgraph import connected_components

    species = checks.as_count("species", species, least=2)
    checks.require("connectance", connectance, _CONNECTANCE)
    random = np.random.default_rng(seed)
    wanted = connectance * species**2
    for _ in range(_DRAWS if wanted + 1 >= species - 1 else 0):
        niche = np.sort(random.random(species))
        breadth = niche * random.beta(1, 1 / (2 * connectance) - 1, species)
        breadth[0] = 0
        centre = random.uniform(breadth / 2, np.minimum(niche, 1 - breadth / 2))
        eats = np.abs(niche - centre[:, None]) < breadth[:, None] / 2
        close = abs(eats.sum() - wanted) <= max(0.03 * wanted, 1)
        if close and connected_components(eats, connection="weak")[0] == 1 and _all_fed(eats):
            return eats
    raise ValueError(
        f"No connected web of {species} species has been found at connectance {connectance:g}. "
        "Raise the connectance."
    )


def _all_fed(eats: Bool[np.ndarray, "consumer resource"]) -> bool:
    fed = ~eats.any(axis=1)
    for _ in eats:
        fed = fed | (eats & fed).any(axis=1)
    return bool(fed.all())
