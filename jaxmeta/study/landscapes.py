"""The axes of a [grid] that vary the landscape: by name, or by a key of [landscape]."""

import itertools
import math
from pathlib import Path

from jaxmeta.landscape import Landscape
from jaxmeta.study import sources
from jaxmeta.study.grid import LANDSCAPE, Axis
from jaxmeta.study.settings import Settings, within

_MOST = 100_000


def read_landscapes(
    section: Settings, grid: dict[str, Axis], folder: Path
) -> tuple[list[Landscape], list[Path]]:
    """One for each combination of those axes, the last varying fastest, and the files read."""
    axes = {name: axis for name, axis in grid.items() if axis.varies_landscape}
    if (count := math.prod(len(axis.values) for axis in axes.values())) > _MOST:
        raise ValueError(f"The grid has {count:,} landscapes, but the limit is {_MOST:,}.")
    landscapes = []
    files = []
    for places in itertools.product(*(range(len(axis.values)) for axis in axes.values())):
        pairs = list(zip(axes.values(), places, strict=True))
        own = dict(section)
        for axis, place in pairs:
            own |= axis.sections[place] if axis.sections else {}
        for axis, place in pairs:
            keys = [x.removeprefix(f"{LANDSCAPE}.") for x in axis.parameters if x != LANDSCAPE]
            own |= {key: axis.values[place].tolist() for key in keys}
        where = (f"{name} = {x.values[i]}" for name, (x, i) in zip(axes, pairs, strict=True))
        with within(f"[landscape] at {', '.join(where)}" if axes else "[landscape]"):
            landscape, read = sources.read_landscape(own, folder)
        landscapes.append(landscape)
        files += read
    return landscapes, list(dict.fromkeys(files))
