"""Whatever is to go on a map, as named layers with one number for each patch."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmeta.landscape import Landscape, labels

Layers = dict[str, Float[np.ndarray, " patch"]]

# A GeoPackage holds 2,000 columns.
_MOST_LAYERS = 1000


def layers_of(landscape: Landscape, values: Any) -> Layers:
    """From a result, a Dataset, a table, a dictionary of such things, or one value a patch."""
    if hasattr(values, "to_xarray") and not hasattr(values, "iloc"):
        values = values.to_xarray()
    if hasattr(values, "data_vars") and "place" in values.coords:
        values = _elasticities(landscape, values)
    elif hasattr(values, "data_vars"):
        values = {name: x for name, x in values.data_vars.items() if "patch" in x.dims}
    elif hasattr(values, "columns"):
        values = dict(values.select_dtypes(["number", "bool"]).items())
    elif not isinstance(values, Mapping) or all(map(np.isscalar, values.values())):
        values = {getattr(values, "name", None) or "value": values}
    layers: Layers = {}
    for name, value in values.items():
        for title, part in _parts(str(name), value).items():
            layers[title] = _by_patch(landscape, title, part)
    if not layers:
        raise ValueError("Nothing here has a value for each patch, so there is nothing to map.")
    return layers


def _elasticities(landscape: Landscape, data: Any) -> dict[str, Any]:
    """Those of a sensitivity's parameters that have an entry for each patch."""
    found = {}
    for name in dict.fromkeys(data["parameter"].values):
        part = data["elasticity"].isel(entry=data["parameter"].values == name)
        if sorted(part["place"].values) == sorted(landscape.names):
            order = {place: i for i, place in enumerate(part["place"].values)}
            found[f"elasticity_{name}"] = part.values[..., [order[x] for x in landscape.names]]
    if not found:
        raise ValueError(
            'No parameter here differs by patch. Give sensitivity a name, as in per_patch="K".'
        )
    return found


def _parts(name: str, value: Any) -> dict[str, Any]:
    """A labelled array's further dimensions, such as stages, each give a layer of their own."""
    if not hasattr(value, "isel") or "patch" not in value.dims:
        return {name: value}
    if value.dtype.kind not in "biuf":
        return {}
    value = value.squeeze([x for x in value.dims if x != "patch" and value.sizes[x] == 1])
    others = [x for x in value.dims if x != "patch"]
    if value.size > _MOST_LAYERS * value.sizes["patch"]:
        raise ValueError(
            f"{name} would make more than {_MOST_LAYERS:,} layers. Choose along {others} first."
        )
    parts = {}
    for index in np.ndindex(*(value.sizes[x] for x in others)):
        place = dict(zip(others, index, strict=True))
        title = "_".join([name, *(str(value[x].values[i]) for x, i in place.items())])
        parts[title] = value.isel(place)
    return parts


def _by_patch(landscape: Landscape, name: str, value: Any) -> Float[np.ndarray, " patch"]:
    numbers = np.asarray(labels.along(name, value, [("patch", landscape.labels)]))
    if numbers.dtype.kind not in "biuf" or numbers.size != landscape.patches:
        raise ValueError(
            f"{name} must have one number for each of {landscape.patches:,} patches, but got "
            f"{numbers.dtype} of shape {numbers.shape}."
            + " Choose one row, as with [0]."
            * (numbers.shape[1:] == (landscape.patches,))
        )
    return numbers.ravel().astype(float)
