"""Random networks, as pairs of patch numbers."""

import numpy as np
from jaxtyping import Int

Pairs = Int[np.ndarray, "pair 2"]


def small_world(patches: int, neighbours: int, rewiring: float, rng: np.random.Generator) -> Pairs:
    """A ring whose links each move one end to a random patch by chance (Watts & Strogatz)."""
    if neighbours % 2 or neighbours >= patches:
        raise ValueError(f"neighbours must be even and below {patches}, but got {neighbours}.")
    first = np.tile(np.arange(patches), neighbours // 2)
    pairs = np.c_[first, (first + 1 + np.arange(len(first)) // patches) % patches]
    linked: list[set[int]] = [{i} for i in range(patches)]
    for a, b in pairs.tolist():
        linked[a].add(b)
        linked[b].add(a)
    for k in np.flatnonzero(rng.random(len(pairs)) < rewiring):
        a, old = new = pairs[k].tolist()
        while len(linked[a]) < patches and (new := [a, int(rng.integers(patches))])[1] in linked[a]:
            pass
        for end, change in ((old, set.remove), (new[1], set.add)):
            change(linked[a], end)
            change(linked[end], a)
        pairs[k] = new
    return pairs


def scale_free(patches: int, links: int, rng: np.random.Generator) -> Pairs:
    """Each new patch links to older ones in proportion to their links (Barabási & Albert)."""
    if links >= patches:
        raise ValueError(f"links must be below the number of patches, {patches}, but got {links}.")
    ends = [end for other in range(1, links + 1) for end in (other, 0)]
    for new in range(links + 1, patches):
        chosen: dict[int, None] = {}
        while len(chosen) < links:
            chosen[ends[int(rng.random() * len(ends))]] = None
        ends += [end for other in chosen for end in (new, other)]
    return np.reshape(ends, (-1, 2))


def river(patches: int, branching: float, rng: np.random.Generator) -> Pairs:
    """(patch, the one below it). The tree grows from the outlet, 0, at random headwaters."""
    # A patch is listed once for each stream that has yet to join it.
    open_ends = [0]
    below = []
    for new, (pick, fork) in enumerate(rng.random((patches - 1, 2)).tolist(), start=1):
        k = int(pick * len(open_ends))
        below.append(open_ends[k])
        open_ends[k] = new
        if fork < branching:
            open_ends.append(new)
    return np.c_[np.arange(1, patches), below].astype(int)
