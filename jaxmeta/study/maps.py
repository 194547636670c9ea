"""The outputs of a command that are maps: files for a GIS, and figures."""

from collections.abc import Sequence
from pathlib import Path

import xarray

from jaxmeta.io.writing import maps
from jaxmeta.io.writing.output import FIGURES
from jaxmeta.landscape import Landscape
from jaxmeta.landscape.map_values import layers_of
from jaxmeta.landscape.origin import layout_of
from jaxmeta.numerics.storage import atomic

_MOST_PANELS = 12
_PANELS_ACROSS = 3
# What a figure shows where the main variable is one number for the whole landscape.
_BY_PATCH = {"chi": "patch_elasticity"}


def _maps_among(paths: Sequence[Path]) -> list[Path]:
    return [path for path in paths if path.suffix.lower() in (*maps.SUFFIXES, *FIGURES)]


def check(paths: Sequence[Path], landscape: Landscape | None, several: bool = False) -> None:
    """Raise before any work is done if one of these is a map that cannot be made."""
    for path in _maps_among(paths):
        if landscape is None:
            raise ValueError(f"{path} would be a map, but the model has no landscape.")
        if several:
            raise ValueError(f"{path} would be a map, but the grid has several landscapes.")
        layout_of(landscape)
        if path.suffix.lower() in maps.SUFFIXES:
            maps.require_possible(path, landscape)


def save(
    data: xarray.Dataset,
    paths: Sequence[Path],
    main: str,
    landscape: Landscape | None,
    *,
    force: bool,
) -> list[Path]:
    """Write those of the files that are maps, and return them. A figure shows `main`."""
    paths = _maps_among(paths)
    if landscape is None:
        return []
    for path in paths:
        if path.suffix.lower() in maps.SUFFIXES:
            maps.write_map(path, landscape, data, force=force)
        else:
            _draw(data, path, _BY_PATCH.get(main, main), landscape, force)
    return paths


def _draw(data: xarray.Dataset, path: Path, main: str, landscape: Landscape, force: bool) -> None:
    from matplotlib.figure import Figure

    from jaxmeta.plot import on_map

    by_patch = [
        str(name) for name, x in data.data_vars.items() if "patch" in x.dims and x.dtype.kind == "f"
    ]
    shown = data[[main] if main in by_patch else by_patch[:1]]
    if "time" in shown.dims:
        shown = shown.isel(time=-1)
    layers = layers_of(landscape, shown)
    if len(layers) > _MOST_PANELS:
        raise ValueError(
            f"{path} would need {len(layers):,} maps, but a figure holds {_MOST_PANELS}. "
            "Write a .gpkg or .tif, or use a smaller grid."
        )
    across = min(len(layers), _PANELS_ACROSS)
    down = -(-len(layers) // across)
    figure = Figure((6.4 * across, 5.2 * down), layout="constrained")
    for i, (name, values) in enumerate(layers.items(), 1):
        on_map(landscape, {name: values}, ax=figure.add_subplot(down, across, i))
    with atomic(path, force) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=200, bbox_inches="tight")
