"""Values of patches on the map that their landscape was read from."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PathCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Affine2D

from jaxmeta.landscape import Landscape
from jaxmeta.landscape.map_values import layers_of
from jaxmeta.landscape.origin import Cells, Shapes, layout_of
from jaxmeta.numerics.checks import required
from jaxmeta.plot import style

# A raster with more cells than this along a side has more than the figure has pixels.
_MOST_PIXELS = 400
# A polygon narrower than this share of the map would not be seen, so it also gets a dot.
_SMALLEST_SHAPE = 0.012
_NOT_OBTAINED = "#BBBBBB"
_HABITAT = "#009E73"


def on_map(
    landscape: Landscape,
    values: Any = None,
    *,
    label: str | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Draw the patches in their real coordinates, coloured by one of the `values` for each.

    A patch whose value is NaN is grey. `options` are Matplotlib's `cmap`, `norm`, `vmin` and
    `vmax`. Where a pixel covers several cells, it shows their greatest value.
    """
    layout = layout_of(landscape)
    layers = layers_of(landscape, np.ones(landscape.patches) if values is None else values)
    if len(layers) > 1:
        raise ValueError(f"A map shows one value for each patch. Choose from {list(layers)}.")
    ((name, numbers),) = layers.items()
    ax = style.axes(ax)
    if values is not None:
        options = style.suitable_colours(numbers, options)
    usual = ListedColormap([_HABITAT]) if values is None else style.COLOUR_MAP
    colours = ScalarMappable(
        options.pop("norm", None) or Normalize(),
        colormaps.get_cmap(options.pop("cmap", usual)).with_extremes(bad=_NOT_OBTAINED),
    )
    colours.set_clim(options.pop("vmin", None), options.pop("vmax", None))
    if options:
        raise TypeError(f"on_map takes cmap, norm, vmin and vmax, but got {list(options)}.")
    colours.set_array(np.ma.masked_invalid(numbers))
    if isinstance(layout, Cells):
        _draw_cells(ax, layout, numbers, colours)
    else:
        _draw_shapes(ax, layout, numbers, colours)
    _label(ax, layout)
    if values is not None:
        bar = ax.inset_axes((1.04, 0, 0.04, 1))
        ax.figure.colorbar(colours, cax=bar, label=style.plain(label or name.replace("_", " ")))
    return ax


def _draw_cells(ax: Axes, layout: Cells, numbers: np.ndarray, colours: ScalarMappable) -> None:
    height, width = layout.patch.shape
    step = -(-max(height, width) // _MOST_PIXELS)

    def coarse(cells: np.ndarray) -> np.ndarray:
        rows = np.fmax.reduceat(cells, np.arange(0, height, step), axis=0)
        return np.fmax.reduceat(rows, np.arange(0, width, step), axis=1)

    pixels = colours.to_rgba(np.ma.masked_invalid(coarse(layout.painted(numbers))))
    pixels[coarse(layout.patch) < 0] = 0
    transform = Affine2D(np.vstack([layout.transform, [0, 0, 1]]))
    ax.imshow(
        pixels,
        extent=(0, step * pixels.shape[1], step * len(pixels), 0),
        origin="upper",
        interpolation="nearest",
        transform=transform + ax.transData,
    )
    x, y = transform.transform([[0, 0], [width, 0], [0, height], [width, height]]).T
    ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))


def in_one_piece(layout: Shapes) -> np.ndarray:
    """The patches' points, with those of a map across the date line all east of Greenwich."""
    x, y = layout.points.T
    crosses = layout.reference.geographic and np.ptp(x % 360) + 1 < np.ptp(x)
    return np.c_[x % 360 if crosses else x, y]


def _draw_shapes(ax: Axes, layout: Shapes, numbers: np.ndarray, colours: ScalarMappable) -> None:
    points = in_one_piece(layout)
    shifts = points - layout.points
    fills = colours.to_rgba(np.ma.masked_invalid(numbers))
    # The greatest values are drawn last, so that nothing hides them.
    order = np.argsort(np.nan_to_num(numbers, nan=-np.inf), kind="stable")
    if layout.geometries is not None:
        shapely = required("shapely", "gis")
        bounds = shapely.bounds(layout.geometries) + np.tile(shifts, 2)
        widths = (bounds[:, 2:] - bounds[:, :2]).max(axis=1)
        seen = widths > _SMALLEST_SHAPE * np.ptp(bounds.reshape(-1, 2), axis=0).max()
        seen &= shapely.area(layout.geometries) > 0
        large = order[seen[order]]
        order = order[~seen[order]]
        paths = [_path(layout.geometries[i], shifts[i]) for i in large]
        ax.add_collection(PathCollection(paths, fc=fills[large], ec="#444444", lw=0.3))
        ax.update_datalim(bounds.reshape(-1, 2))
    size = np.clip(3000 / len(points), 4, 40)
    ax.scatter(*points[order].T, s=size, c=fills[order], edgecolors="#444444", linewidths=0.3)
    ax.autoscale_view()


def _path(geometry: Any, shift: np.ndarray) -> Path:
    shapely = required("shapely", "gis")
    # Matplotlib leaves a hole open only if its ring runs the other way.
    parts = shapely.get_parts(shapely.get_parts(shapely.orient_polygons(geometry)))
    rings = (shapely.get_coordinates(ring) + shift for ring in shapely.get_rings(parts))
    return Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))


def _label(ax: Axes, layout: Shapes | Cells) -> None:
    reference = layout.reference
    if reference.geographic:
        latitude = np.clip(np.mean(ax.get_ylim()), -85, 85)
        ax.set(xlabel="longitude", ylabel="latitude", aspect=1 / np.cos(np.radians(latitude)))
    else:
        unit = f" ({reference.unit})" if reference.unit else ""
        ax.set(xlabel=f"x{unit}", ylabel=f"y{unit}", aspect="equal")
    ax.ticklabel_format(useOffset=False, style="plain")
    # A tall map is narrow, and has room for few numbers.
    breadth = np.ptp(ax.get_xlim()) / np.ptp(ax.get_ylim())
    ax.xaxis.set_major_locator(MaxNLocator(int(np.clip(4 * breadth, 2, 4))))
