"""A landscape as patches and arrows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import FancyArrowPatch
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Bbox

from jaxmeta.landscape import Landscape, labels
from jaxmeta.landscape.links import SparseLinks
from jaxmeta.landscape.map_values import layers_of
from jaxmeta.landscape.origin import Shapes, origin_of
from jaxmeta.numerics.checks import require_known
from jaxmeta.plot import geography, placement, style

MOST_NAMED = 40
_MOST_LINKS = 500
_MOST_LINES = 20_000
_FEW_NAMED = 5
_MOST_CELLS_WITH_NAMES = 1000
# About the height of a letter, as a share of the picture.
_LETTER = 0.06
# A name of so many letters fits in the margin.
_SHORT_NAME = 2


def network(
    landscape: Landscape,
    values: Any = None,
    *,
    positions: Any = None,
    dashed: Any = None,
    label: str = "value",
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Draw the patches, coloured by `values`, and the 500 strongest links, as wide as their weight.

    Patches lie on a circle unless `positions` gives (x, y) for each. Links marked in `dashed`, a
    list like a result's `lonely`, are dashed. A ring round a patch is a self-link. `options`
    such as `cmap` and `vmax` go to Matplotlib's `scatter`.
    """
    ax = style.axes(ax)
    listed = landscape.links.listed()
    count = landscape.patches
    sources, targets, weights = map(np.asarray, (listed.sources, listed.targets, listed.weights))
    patches = "patch", landscape.labels
    values = labels.along("values", values, [patches])
    if isinstance(positions, Mapping):
        positions = labels.wherever_named("positions", positions, landscape.labels)
    positions = labels.along("positions", positions, [patches, ("coordinate", None)])
    points = placement.on_circle(count) if positions is None else np.asarray(positions)
    for name, given, shape in (
        ("positions", points, (count, 2)),
        ("values", values, (count,)),
        ("dashed", dashed, weights.shape),
    ):
        if given is not None and np.shape(given) != shape:
            raise ValueError(f"{name} must have shape {shape}, but got shape {np.shape(given)}.")
    size = options.pop("s", min(300, 6000 / count))
    between = np.where(sources == targets, 0, weights)
    for link in np.argsort(-between)[: min(_MOST_LINKS, np.count_nonzero(between))]:
        source = sources[link]
        target = targets[link]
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
    _dots(ax, points, values, label, s=size, **options)
    _names(ax, landscape, points, values, 0.55 * size**0.5)
    ax.set(aspect="equal", xlabel="x", ylabel="y", xmargin=0.2, ymargin=0.2)
    if positions is None:
        ax.set_axis_off()
    return ax


def in_place(
    landscape: Landscape,
    values: Any,
    ax: Axes,
    label: str | None = None,
    layer: str | None = None,
    **options: Any,
) -> None:
    """Draw a landscape on its map if it has one, and otherwise with linked patches close."""
    if values is not None:
        name, values = _one_layer(landscape, values, layer)
        label = label or name.replace("_", " ")
        options = style.suitable_colours(values, options)
    layout = origin_of(landscape).layout
    if layout is not None:
        geography.on_map(landscape, values, label=label, ax=ax, **options)
        if isinstance(layout, Shapes):
            points = geography.in_one_piece(layout)
            _lines(ax, landscape, points)
            _names(ax, landscape, points, values, 4)
        elif values is not None and landscape.patches <= _MOST_CELLS_WITH_NAMES:
            _names(ax, landscape, layout.points, values, 0)
        return
    points = placement.by_links(landscape.links.to_scipy())
    label = label or "value"
    if landscape.patches <= MOST_NAMED:
        options.setdefault("s", min(300, 1200 / landscape.patches))
        network(landscape, values, positions=points, label=label, ax=ax, **options)
    else:
        _lines(ax, landscape, points)
        size = np.clip(6000 / len(points), 2, 60)
        _dots(ax, points, values, label, s=size, linewidths=min(0.5, size / 40), **options)
    ax.set_aspect("equal", "datalim")
    ax.set_axis_off()


def _one_layer(landscape: Landscape, values: Any, layer: str | None) -> tuple[str, np.ndarray]:
    layers = layers_of(landscape, values)
    if layer is None and len(layers) > 1:
        raise ValueError(
            f"A picture shows one value for each patch. Choose with layer= from {list(layers)}."
        )
    name = next(iter(layers)) if layer is None else layer
    # "K" serves for "elasticity_K", and "N" for "y_N".
    endings = [whole for whole in layers if whole.partition("_")[2] == name]
    name = endings[0] if name not in layers and len(endings) == 1 else name
    require_known("layer", name, layers)
    return name, layers[name]


def of_links(
    names: Sequence[str],
    sources: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    dashed: np.ndarray,
    values: np.ndarray,
    label: str,
    ax: Axes,
) -> None:
    """Draw the network that a result lists."""
    links = SparseLinks(sources, targets, weights, len(names))  # pyright: ignore[reportArgumentType]
    in_place(Landscape(links, tuple(names)), values, ax, label, dashed=dashed)


def _names(ax: Axes, landscape: Landscape, points: np.ndarray, values: Any, offset: float) -> None:
    """As many as fit, those of the largest `values` first. Of many patches, only a few such."""
    sizes = np.zeros(len(points)) if values is None else np.nan_to_num(np.abs(values))
    order = np.argsort(-sizes, kind="stable")
    if landscape.patches > MOST_NAMED:
        order = order[: _FEW_NAMED * bool(np.ptp(sizes))]
    places = (points - points.mean(axis=0)) / (np.ptp(points, axis=0).max() or 1)
    taken: list[Bbox] = []
    for patch in map(int, order):
        name = str(landscape.labels[patch])
        inwards = -1 if places[patch, 0] > 0 and len(name) > _SHORT_NAME else 1
        for across, up in ((inwards, 1), (inwards, -1), (-inwards, 1), (-inwards, -1)):
            extent = _LETTER * np.array([across * len(name) / 2, up])
            box = Bbox(np.sort([places[patch], places[patch] + extent], axis=0)).padded(-1e-9)
            if not box.count_overlaps(taken):
                taken.append(box)
                ax.annotate(
                    style.plain(name),
                    tuple(points[patch]),
                    xytext=(across * offset, up * offset),
                    textcoords="offset points",
                    ha="left" if across > 0 else "right",
                    va="baseline" if up > 0 else "top",
                    size="small",
                    path_effects=[withStroke(linewidth=2.5, foreground="white")],
                )
                break


def _dots(ax: Axes, points: np.ndarray, values: Any, label: str, **options: Any) -> None:
    fill = {"color": "white"} if values is None else {"c": values, "cmap": style.COLOUR_MAP}
    look: Any = {"edgecolor": "black", "zorder": 3, "plotnonfinite": True, **fill, **options}
    dots = ax.scatter(points[:, 0], points[:, 1], **look)
    if values is not None:
        ax.figure.colorbar(dots, ax=ax, label=label)


def _lines(ax: Axes, landscape: Landscape, points: np.ndarray) -> None:
    """The strongest links, and each patch's own strongest, as dark as their weight."""
    matrix = landscape.links.to_scipy()
    links = scipy.sparse.triu(matrix + matrix.T, 1).tocoo()
    order = np.argsort(-links.data)[: links.count_nonzero()]
    firsts = np.unique(np.c_[links.row[order], links.col[order]], return_index=True)[1] // 2
    strongest = order[np.union1d(np.arange(len(order))[: 6 * len(points)], firsts)][:_MOST_LINES]
    if len(strongest):
        ends = np.stack([points[links.row[strongest]], points[links.col[strongest]]], axis=1)
        darkness = 0.1 + 0.5 * links.data[strongest] / links.data.max()
        ax.add_collection(LineCollection([*ends], color="black", alpha=darkness, lw=0.6, zorder=0))
