"""Labelled values put in the order of the patches: pandas and xarray objects, and dictionaries."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxmeta.numerics.nullable import as_array

Labels = list[str] | None
Axes = Sequence[tuple[str, Sequence[Any] | None]]

_BRACKETS = re.compile(r"\(.*\)|\[.*\]")
# A stem of one or two letters, as in t_h or K_m, is a symbol with a subscript.
_LAST_UNIT = re.compile(
    r"(?<=[^\W_]{3})[\s_.,]+(?:in[\s_.])?"
    r"(?:[kcm]?m(?:\^?2|²)?|ha|[km]?g|m?l|days?|y(?:ea)?rs?|pct|%)\.?$"
    r"|[\s,]+(?:\S+/\S+|per .+)$",
    re.IGNORECASE,
)


def without_brackets(heading: str) -> str:
    """A heading without what stands in brackets."""
    return _BRACKETS.sub("", heading).strip()


def without_unit(heading: str) -> str:
    """A heading without its unit.

    >>> [without_unit(x) for x in ("N (ind/ml)", "area_ha", "algae cells/ml", "t_h")]
    ['N', 'area', 'algae', 't_h']
    """
    return _LAST_UNIT.sub("", without_brackets(heading))


def matching(wanted: str, headings: Sequence[str]) -> list[int]:
    """The headings that are `wanted`: as written, in any letter case, or without their unit."""
    for tier in (str, str.casefold):
        if found := [i for i, x in enumerate(headings) if tier(x) == tier(wanted)]:
            return found
    key = without_brackets(wanted).casefold()
    for bare in (without_brackets, without_unit):
        if found := [i for i, x in enumerate(headings) if bare(x).casefold() == key]:
            return found
    return []


def squared(table: Any) -> Any:
    """`over_all_names` for a labelled table that is not square. Anything else is kept."""
    if not hasattr(table, "columns") or table.shape[0] == table.shape[1]:
        return table
    return over_all_names(table) if all(map(are_names, labels_of(table))) else table


def over_all_names(table: Any) -> Any:
    """A data frame made square: first the names of its rows, then those only of its columns."""
    rows = _text(table.index)
    across = as_spelled_in(_text(table.columns), rows)
    names = list(dict.fromkeys([*rows, *across]))
    table = table.set_axis(rows).set_axis(across, axis=1)
    return table.reindex(index=names, columns=names, fill_value=0)


def as_spelled_in(names: Sequence[str], others: Sequence[str]) -> list[str]:
    """Each name as `others` spell it, if just one differs from it only in case and punctuation.

    R writes the column of "Salmo trutta" as Salmo.trutta, and that of 12 as X12.
    """

    def key(name: str) -> str:
        return re.sub(r"[\W_]+", " ", re.sub(r"^[XV](?=[\d.])", "", name)).strip().casefold()

    known = {*others}
    spellings: dict[str, list[str]] = {}
    for other in known - {*names}:
        spellings.setdefault(key(other), []).append(other)
    found = (() if name in known else spellings.get(key(name), ()) for name in names)
    return [same[0] if len(same) == 1 else name for name, same in zip(names, found, strict=True)]


def labels_of(value: Any) -> list[Labels]:
    """The labels along each axis of a pandas or xarray object. Anything else has no axes."""
    if hasattr(value, "iloc"):
        return [_text(axis) for axis in value.axes]
    if hasattr(value, "isel"):
        return [_text(value.indexes[x]) if x in value.indexes else None for x in value.dims]
    return []


def are_names(labels: Sequence[Any] | None) -> bool:
    """Whether the labels do more than count."""
    return labels is not None and _text(labels) != _text(range(len(labels)))


def by_patch_name(name: str, table: Any, patches: Sequence[Any], axis: int) -> Any:
    """A labelled object with this axis in the order of `patches`, if its labels are their names."""
    labels = labels_of(table)[axis] or []
    names = _text(patches)
    if labels == names:
        return table
    if sorted(labels) == sorted(names):
        position = {label: i for i, label in enumerate(labels)}
        order = [position[x] for x in names]
        if hasattr(table, "isel"):
            return table.isel({table.dims[axis]: order})
        return table.take(order, axis=axis % table.ndim)
    if len(labels) == len(names) and _loosely(labels) & _loosely(names):
        raise _mismatch(name, "patch", labels, names)
    return table


def by_patch_names(name: str, table: Any, patches: Sequence[Any]) -> Any:
    """`by_patch_name`, for both the rows and the columns of a square table."""
    return by_patch_name(name, by_patch_name(name, table, patches, 0), patches, 1)


def wherever_named(name: str, value: Any, patches: Sequence[Any], *, last: bool = False) -> Any:
    """A value of any shape, with each axis that names the patches in their order.

    A table's only column stands for itself. With `last`, an axis of patch names becomes the last.
    """
    if isinstance(value, Mapping):
        return _listed(name, value, _text(patches))
    if type(value) in (list, tuple) and any(map(labels_of, value)):
        return [wherever_named(name, x, patches) for x in value]
    if hasattr(value, "columns") and value.shape == (len(patches), 1) and len(patches) > 1:
        value = value.iloc[:, 0]
    if not (own := labels_of(value)):
        return value
    names = _text(patches)
    named = [i for i, x in enumerate(own) if x is not None and sorted(x) == sorted(names)]
    for axis in named or [-1]:
        value = by_patch_name(name, value, patches, axis)
    if last and len(named) == 1 and (are_names(names) or hasattr(value, "isel")):
        return np.moveaxis(as_array(value), named[0], -1)
    return as_array(value)


def along(name: str, value: Any, axes: Axes) -> Any:
    """A value that must lie along these axes, turned and ordered so that its labels are theirs."""
    own = labels_of(value)
    if len(own) != len(axes):
        return wherever_named(name, value, axes[0][1] or ()) if len(axes) == 1 else value
    if len(axes) == 2 and _agreement(value.T, axes) > _agreement(value, axes):
        value = value.T
        own = own[::-1]
    for i, (labels, (axis, wanted)) in enumerate(zip(own, axes, strict=True)):
        if labels is None or wanted is None or len(labels) != len(wanted):
            continue
        if sorted(labels) != sorted(_text(wanted)) and are_names(labels) and are_names(wanted):
            raise _mismatch(name, axis, labels, _text(wanted))
        value = by_patch_name(name, value, wanted, i)
    return as_array(value)


def _listed(name: str, entries: Mapping[Any, Any], names: list[str]) -> Any:
    """A dictionary's values in the order of the patches, if it is one by patch."""
    if not entries.keys() & {*names}:
        return entries
    if entries.keys() != {*names}:
        raise _mismatch(name, "patch", _text(entries), names)
    return [entries[patch] for patch in names]


def _agreement(value: Any, axes: Axes) -> int:
    """On how many axes the labels, or xarray's name for the axis, are the expected ones."""
    dims = value.dims if hasattr(value, "isel") else [None] * len(axes)
    return sum(
        dim == axis or (are_names(labels) and {*(labels or ())} == {*_text(wanted or ())})
        for dim, labels, (axis, wanted) in zip(dims, labels_of(value), axes, strict=True)
    )


def _text(labels: Any) -> list[str]:
    return [str(x) for x in labels]


def _loosely(labels: list[str]) -> set[str]:
    return {x.strip().casefold() for x in labels}


def _mismatch(name: str, axis: str, labels: list[str], names: list[str]) -> ValueError:
    plural = axis + ("es" if axis == "patch" else "s")
    odd = sorted({*labels} ^ {*names}) or sorted({x for x in labels if labels.count(x) > 1})
    return ValueError(f"{name} and the {plural} differ in the names {odd}.")
