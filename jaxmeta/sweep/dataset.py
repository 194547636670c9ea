"""Whatever a swept function returned, as one labelled Dataset."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from jaxmeta.analysis.shared.labels import Label
from jaxmeta.analysis.shared.result import Result
from jaxmeta.models.base.model import Parameterised

if TYPE_CHECKING:
    import xarray


def assemble(result: Any, axes: Sequence[str], arguments: Sequence[str]) -> "xarray.Dataset":
    """Name the parts of a result whose arrays all begin with the sweep's axes."""
    import xarray

    # Stand-in names keep the axes apart from the result's own names until those are known.
    batch = [f"axis {i}" for i in range(len(axes))]
    parts = []
    for path, part in _parts(result, ()):
        if isinstance(part, Result):
            data = part.to_xarray(batch)
            data = data.rename({name: "_".join([*path, str(name)]) for name in data.data_vars})
        else:
            name = "_".join(path) or "value"
            values = np.asarray(part)
            data = xarray.Dataset({name: ([*batch, *_own(name, values.ndim - len(batch))], values)})
        if repeated := [name for name in data.data_vars if any(name in other for other in parts)]:
            raise ValueError(f"The swept function returns two things named {repeated[0]!r}.")
        parts.append(_kept_apart(data, parts, "_".join(path)))
    dataset = xarray.merge(parts, join="exact", compat="equals")
    taken = dict.fromkeys([*axes, *arguments])
    dataset = dataset.rename(
        {name: f"result_{name}" for name in taken if name in dataset.data_vars}
    )
    for name in taken:
        if name in dataset.variables or name in dataset.dims:
            raise ValueError(
                f"The axis {name!r} has the name of a part of the result. Rename the axis."
            )
    return dataset.rename(dict(zip(batch, axes, strict=True)))


def _own(name: str, count: int) -> list[str]:
    return [f"{name}_dim_{i}" for i in range(count)]


def _kept_apart(
    data: "xarray.Dataset", others: list["xarray.Dataset"], prefix: str
) -> "xarray.Dataset":
    """Rename the dimensions that an earlier part has too, but with other labels."""
    differing = [
        name
        for name in data.dims
        if any(name in other.dims and not other[name].equals(data[name]) for other in others)
    ]
    return data.rename({name: f"{prefix}_{name}" for name in differing})


def _parts(value: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    """The results and arrays in a nest of containers, with the keys that lead to each."""
    if isinstance(value, Result | Label) or eqx.is_array(value):
        yield path, value
        return
    if isinstance(value, Parameterised):
        children = value.parameters
    elif isinstance(value, Mapping):
        children = value
    elif hasattr(value, "_asdict"):
        children = value._asdict()
    elif dataclasses.is_dataclass(value):
        children = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif isinstance(value, list | tuple):
        # One result and one dictionary side by side need no prefix to tell their names apart.
        kinds = [isinstance(item, Result) or type(item) for item in value]
        for i, (item, kind) in enumerate(zip(value, kinds, strict=True)):
            named = kind in (True, dict) and kinds.count(kind) == 1
            yield from _parts(item, path if named else (*(path or ["value"]), str(i)))
        return
    else:
        return
    for key, child in children.items():
        yield from _parts(child, (*path, str(key)))
