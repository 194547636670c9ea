"""Datasets whose own dimensions differ, as for landscapes of several sizes, joined into one."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmeta.analysis.shared.labels import Status

if TYPE_CHECKING:
    import xarray

_BLANKS = {"f": np.nan, "c": complex(np.nan, np.nan), "b": False, "i": -1, "u": 0}


def joined(parts: Sequence["xarray.Dataset"], axis: str, order: np.ndarray) -> "xarray.Dataset":
    """One after another along `axis`, and then in this `order`.

    Other dimensions are matched by their labels if they have any. What a part lacks is blank.
    """
    import xarray

    if len(parts) == 1:
        return parts[0]
    layouts = [{name: x.dims for name, x in part.data_vars.items()} for part in parts]
    if any(layout != layouts[0] for layout in layouts):
        raise ValueError("The swept function must return the same parts for every landscape.")
    parts = [xarray.Dataset(part.data_vars, part.coords) for part in parts]
    for dimension in [name for name in parts[0].dims if name != axis]:
        parts = _alike(parts, dimension)
    whole = xarray.concat(parts, axis, "all", "different", compat="equals", join="exact")
    return whole.isel({axis: order})


def _alike(parts: list["xarray.Dataset"], dimension: Hashable) -> list["xarray.Dataset"]:
    labelled = all(dimension in part.indexes for part in parts)
    own = [
        part.indexes[dimension].tolist() if labelled else list(range(part.sizes[dimension]))
        for part in parts
    ]
    if all(labels == own[0] for labels in own):
        return parts
    if len({isinstance(x, str) for labels in own for x in labels}) > 1:
        own = [list(map(str, labels)) for labels in own]
    every = list(dict.fromkeys(x for labels in own for x in labels))
    wide = []
    for part, labels in zip(parts, own, strict=True):
        blanks = {name: _blank(str(name), x.dtype) for name, x in part.variables.items()}
        part = part.assign_coords({dimension: labels})
        part = part.reindex({dimension: every}, fill_value=blanks)
        wide.append(part if labelled else part.drop_vars([dimension]))
    return wide


def _blank(name: str, dtype: np.dtype) -> Any:
    if dtype.kind in _BLANKS:
        return _BLANKS[dtype.kind]
    return Status.vocabulary["unused"] if name.endswith("status") else ""
