"""A landscape as patches and arrows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from jaxmeta.landscape import Landscape, labels
from jaxmeta.plot import style

_MOST_LINKS = 500


def network(
    landscape: Landscape,
    values: Any = None,
    *,
    positions: Any = None,
    dashed: Any = None,
    label: str = "value",
    ax: Axes | None = None,
) -> Axes:
    """Draw the patches, coloured by `values`, and the 500 strongest links, as wide as their weight.

    Patches lie on a circle unless `positions` gives (x, y) for each. Links marked in `dashed`, a
    list like a result's `lonely`, are dashed. A ring round a patch is a self-link.
    """
    ax, listed, count = style.axes(ax), landscape.links.listed(), landscape.patches
    sources, targets, weights = map(np.asarray, (listed.sources, listed.targets, listed.weights))
    patches = "patch", landscape.labels
    values = labels.along("values", values, [patches])
    if isinstance(positions, Mapping):
        positions = labels.wherever_named("positions", positions, landscape.labels)
    positions = labels.along("positions", positions, [patches, ("coordinate", None)])
    angles = 2 * np.pi * np.arange(count) / count
    points = np.c_[np.cos(angles), np.sin(angles)] if positions is None else np.asarray(positions)
    for name, given, shape in (
        ("positions", points, (count, 2)),
        ("values", values, (count,)),
        ("dashed", dashed, weights.shape),
    ):
        if given is not None and np.shape(given) != shape:
            raise ValueError(f"{name} must have shape {shape}, but got shape {np.shape(given)}.")
    size, between = min(300, 6000 / count), np.where(sources == targets, 0, weights)
    for link in np.argsort(-between)[: min(_MOST_LINKS, np.count_nonzero(between))]:
        source, target = sources[link], targets[link]
        arrow = FancyArrowPatch(
            tuple(points[source]),
            tuple(points[target]),
            arrowstyle="-|>",
            connectionstyle="arc3,rad=0.12",
            mutation_scale=12,
            shrinkA=0.7 * size**0.5,
            shrinkB=0.7 * size**0.5,
            linewidth=0.4 + 2 * between[link] / between.max(),
            linestyle="--" if dashed is not None and dashed[link] else "-",
            color="#555555",
        )
        ax.add_patch(arrow)
    ax.scatter(
        *points[sources[(sources == targets) & (weights > 0)]].T,
        s=1.8 * size,
        facecolor="none",
        edgecolor="#555555",
    )
    fill: dict[str, Any] = (
        {"color": "white"} if values is None else {"c": values, "cmap": style.COLOUR_MAP}
    )
    dots = ax.scatter(points[:, 0], points[:, 1], s=size, edgecolor="black", zorder=3, **fill)
    if values is not None:
        ax.figure.colorbar(dots, ax=ax, label=label)
    for name, point in zip(landscape.names if count <= 40 else (), points, strict=False):
        ax.annotate(style.plain(name), tuple(point), xytext=(12, 10), textcoords="offset points")
    ax.set(aspect="equal", xlabel="x", ylabel="y", xmargin=0.2, ymargin=0.2)
    if positions is None:
        ax.set_axis_off()
    return ax
