"""Observed series in one form, and what of the model each column shows."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.analysis.shared import inputs
from jaxmeta.landscape import labels
from jaxmeta.models.base.model import Model, state_axes
from jaxmeta.numerics import checks
from jaxmeta.numerics.nullable import as_array

_CLOCKS = ("time", "t", "date", "year", "month", "week", "day", "days", "hour", "hours")


class Series(NamedTuple):
    """One replicate. Missing cells are NaN."""

    ts: Float[np.ndarray, " time"]
    values: Float[np.ndarray, "time column"]


class Sums(eqx.Module):
    """Each column is a sum of states: those that its row of `weights` marks."""

    weights: Float[Array, "column n"]

    def __call__(self, model: Model, y: Array) -> Array:
        return self.weights @ y.ravel()


class Observations(NamedTuple):
    replicates: list[Series]
    columns: tuple[str, ...]
    observe: Callable[[Any, Array], Any]

    @property
    def stacked(self) -> Float[np.ndarray, "time column"]:
        return np.concatenate([series.values for series in self.replicates])


def gather(model: Model, data: Any, observe: Any) -> Observations:
    """`data` is a DataFrame, a trajectory or a pair (ts, values); or a list of such replicates."""
    tables = data if isinstance(data, list) else [data]
    if not tables:
        raise ValueError("data is an empty list.")
    if isinstance(observe, Mapping) and hasattr(tables[0], "columns"):
        observe = {_heading(tables[0], name): state for name, state in observe.items()}
    for table in tables:
        _require_wide(table, observe)
    start = inputs.default_start(model)
    columns = list(getattr(tables[0], "columns", ()))
    if isinstance(observe, Mapping):
        if not columns:
            raise TypeError("observe can name columns only for a DataFrame. Give it as a list.")
        columns = list(observe)
        observe = list(observe.values())
    replicates = [_series(table, columns) for table in tables]
    width = replicates[0].values.shape[1]
    census = getattr(getattr(tables[0], "columns", None), "name", None) == "patch"
    if isinstance(observe, str) and columns and (census or len(columns) > 1):
        observe = [(observe, patch) for patch in _patches(model, tables[0].columns)]
    if observe is None and columns:
        observe = _states_named(model, tables[0].columns, census)
    if observe is None:
        observe = list(np.ndindex(start.shape))
    if not callable(observe):
        states = [observe] if isinstance(observe, str) else list(observe)
        columns = columns or [state_name(model, state) for state in states]
        observe = Sums(jnp.asarray([_marked(model, start.shape, state) for state in states], float))
    given = jax.eval_shape(lambda: jnp.asarray(observe(model, start)).ravel()).size
    if widths := {series.values.shape[1] for series in replicates} - {given}:
        raise ValueError(
            f"The data have {widths.pop()} columns, but {given} quantities are observed. Say with "
            "observe= which state each column shows, or mark what was not seen with NaN."
        )
    return Observations(replicates, tuple(map(str, columns or range(width))), observe)


def _require_wide(table: Any, observe: Any) -> None:
    """Raise for a table that is not yet indexed by time, with a column for each thing observed."""
    if isinstance(table, str | os.PathLike):
        raise TypeError(f"data must be a table. Read it first: jm.read_series({str(table)!r}).")
    if not hasattr(table, "columns"):
        return
    if table.index.dtype.kind in "Mm":
        raise TypeError(
            "The times must be numbers in the model's unit, but are dates. For days, use "
            "table.set_axis((table.index - table.index[0]).days)."
        )
    clocks = [x for x in table.columns if str(x).split(" ")[0].casefold() in _CLOCKS]
    if clocks and table.index.name is None and np.array_equal(table.index, range(len(table))):
        raise ValueError(
            "The table's index gives the times, but here it only counts the rows. Use "
            f"table.set_index({clocks[0]!r})."
        )
    for name in observe if isinstance(observe, Mapping) else table.columns:
        if name in table.columns and any(isinstance(x, str) for x in table[name]):
            raise ValueError(
                f"The column {name!r} holds text. If it names the patch of each row, give each "
                f"patch its own columns: table.pivot(columns={name!r})."
            )


def _series(table: Any, columns: Sequence[Any]) -> Series:
    if hasattr(table, "columns"):
        for column in columns:
            if column not in table.columns:
                checks.require_known("column", column, map(str, table.columns))
        ts = table.index
        values = table[list(columns or table.columns)]
    elif hasattr(table, "ts"):
        ts = table.ts
        values = table.ys
    elif isinstance(table, tuple) and len(table) == 2:
        ts, values = table
    else:
        raise TypeError(
            "data must be a DataFrame indexed by time, a pair (ts, values), or a list of these, "
            f"but got {type(table).__name__}."
        )
    checks.as_floats("The times", as_array(ts))
    ts = np.asarray(as_array(ts), float)
    values = np.asarray(as_array(values), float)
    if ts.ndim != 1 or values.shape[:1] != ts.shape or len(ts) < 2 or not np.ptp(ts) > 0:
        raise ValueError(
            "A series needs at least two times and a row for each, but the times have shape "
            f"{ts.shape} and the values {values.shape}."
        )
    checks.require("Each observation", np.where(np.isnan(values), 0, values), checks.REAL)
    order = np.argsort(ts, kind="stable")
    return Series(ts[order], values.reshape(len(ts), -1)[order])


def _heading(table: Any, name: Any) -> Any:
    """The column that a user means, whose heading may have a unit too."""
    if name in table.columns:
        return name
    found = labels.matching(str(name), [str(column) for column in table.columns])
    return table.columns[found[0]] if len(found) == 1 else name


def _states_named(model: Model, columns: Any, census: bool) -> list[tuple[Any, ...]]:
    """Columns are named for compartments, for patches, or for pairs of both as `pivot` gives."""
    axes = state_axes(model)
    compartments = [str(name) for name in (axes[0][1] if axes else None) or ()]
    spatial = [axis for axis, _ in axes[1:]] == ["patch"]
    if columns.nlevels == 2 and spatial:
        quantities = columns.get_level_values(0)
        alone = len(compartments) == len(set(quantities)) == 1
        names = (
            compartments * len(columns)
            if alone
            else [_compartment(x, compartments) for x in quantities]
        )
        return list(zip(names, _patches(model, columns.get_level_values(1)), strict=True))
    titles = {str(column) for column in columns}
    if spatial and not census and titles.isdisjoint(compartments):
        census = labels.are_names(axes[1][1]) and titles <= {*(axes[1][1] or ())}
    if not (census and spatial):
        return [(_compartment(column, compartments),) for column in columns]
    if len(compartments) > 1:
        raise ValueError(
            f"Each column is a patch, but the model has the compartments {compartments}. Say which "
            f"was counted, as in observe={compartments[0]!r}."
        )
    return [(compartments[0], patch) for patch in _patches(model, columns)]


def _compartment(column: Any, compartments: list[str]) -> str:
    """The one that a heading names, with or without a unit."""
    for bare in (str, labels.without_brackets, labels.without_unit):
        if len(found := labels.matching(bare(str(column)), compartments)) == 1:
            return compartments[found[0]]
    raise ValueError(
        f"The column {column!r} is not one of the compartments {compartments}. Say which state "
        f"each column shows with observe={{{column!r}: state}}, where a state is a compartment, a "
        "pair (compartment, patch) or an index."
    )


def _patches(model: Model, columns: Any) -> list[int]:
    """The patch of each column: by name, or where either side has no names, by number."""
    patches = dict(state_axes(model)).get("patch")
    if patches is None:
        raise ValueError(f"The data have {len(columns)} columns, but the model has no patches.")
    count = len(patches)
    # A census without names has its columns counted by a range.
    if hasattr(columns, "step") and list(columns) == list(range(count)):
        return list(range(count))
    # A column of numbered patches is read as floats.
    whole = all(isinstance(x, float) and x.is_integer() for x in columns)
    titles = [str(int(x) if whole else x) for x in columns]
    names = [str(patch) for patch in patches]
    from_one = [str(i + 1) for i in range(count)]
    if isinstance(patches, range) and set(titles) == set(from_one):
        names = from_one
    titles = labels.as_spelled_in(titles, names)
    index = {name: i for i, name in enumerate(names)}
    for title in titles:
        if title not in index:
            checks.require_known("patch", title, names)
    return [index[title] for title in titles]


def _index(model: Model, state: Any) -> tuple[int, ...]:
    index = []
    entries = state if isinstance(state, tuple) else (state,)
    for entry, (axis, known) in zip(entries, state_axes(model), strict=False):
        if isinstance(entry, str):
            checks.require_known(axis, entry, names := [str(label) for label in known or ()])
            entry = names.index(entry)
        index.append(int(entry))
    return tuple(index)


def _marked(model: Model, shape: tuple[int, ...], state: Any) -> np.ndarray:
    marks = np.zeros(shape)
    try:
        marks[_index(model, state)] = 1
    except IndexError:
        raise ValueError(f"observe names {state!r}, but the state has shape {shape}.") from None
    return marks.ravel()


def state_name(model: Model, state: Any) -> str:
    pairs = zip(_index(model, state), state_axes(model), strict=False)
    return ", ".join(str(names[i] if names else i) for i, (_, names) in pairs)
