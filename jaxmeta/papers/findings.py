"""What a paper's module hands to the report, and the helpers that the modules share."""

from collections.abc import Callable, Iterable
from string import ascii_lowercase
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxmeta as jm


class Claim(NamedTuple):
    """A statement of the paper in our words, what the paper gives for it, and what we find."""

    statement: str
    paper: str
    ours: str
    holds: bool


class Exhibit(NamedTuple):
    """A figure, numbered as in the paper, and the numbers behind it."""

    number: str
    caption: str
    figure: Figure
    data: xarray.Dataset


class Findings(NamedTuple):
    exhibits: list[Exhibit]
    claims: list[Claim]


def claim(statement: str, paper: str, ours: str, holds: Any) -> Claim:
    """A claim that holds only if `holds` has entries and all are true."""
    return Claim(statement, paper, ours, bool(np.size(holds) and np.all(holds)))


def agrees(statement: str, paper: Any, ours: Any, rtol: float) -> Claim:
    """A claim that numbers are equal, to this relative tolerance."""
    return claim(
        statement, show(paper), show(ours), np.isclose(np.asarray(ours), np.asarray(paper), rtol, 0)
    )


def complete(what: str, *datasets: xarray.Dataset) -> Claim:
    """A claim that no point of these sweeps failed, so that none is left out unseen."""
    good, total = (sum(int(count(data["ok"])) for data in datasets) for count in (np.sum, np.size))
    return claim(
        f"{what} at every point of the figures.", "yes", f"{good} of {total}", good == total
    )


def show(numbers: Any, digits: int = 6) -> str:
    return ", ".join(f"{x:.{digits}g}" for x in np.ravel(numbers))


def axis(name: str, values: Any, label: str | None = None) -> xarray.DataArray:
    """Values along a new dimension of this name."""
    return xarray.DataArray(
        values, {name: (name, values, {"long_name": label or name})}, [name], name
    )


def named(values: xarray.DataArray, label: str) -> xarray.DataArray:
    return values.assign_attrs(long_name=label)


def panels(
    rows: int, columns: int, width: float = 3.7, height: float = 2.8, **options: Any
) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def letter(axes: Iterable[Axes], letters: Iterable[str] = ()) -> None:
    """Mark panels, or the first of each row, as the paper does: by default (a), (b) and so on."""
    for ax, text in zip(axes, letters or (f"({x})" for x in ascii_lowercase), strict=False):
        ax.set_title(text, loc="left", size=11, weight="bold")


def threshold_with_gradient(model: Any, parameter: str, bounds: Any) -> tuple[Any, dict[str, Any]]:
    """A threshold and its derivatives, which a sweep names by_<parameter>."""

    def onset(model: Any) -> tuple[Any, Any]:
        found = jm.threshold(model, parameter, bounds)
        return found.value, found

    gradient, found = eqx.filter_grad(onset, has_aux=True)(model)
    return found, {"by": gradient}


def over(function: Callable[..., Any], chunk_size: int, /, **arguments: Any) -> xarray.Dataset:
    """Sweep over labelled arrays that are broadcast against each other.

    All points go through as rows of one table, so a function compiles once for every figure.
    """
    names = sorted(arguments)
    arrays = dict(
        zip(arguments, xarray.broadcast(*map(xarray.DataArray, arguments.values())), strict=True)
    )
    rows = np.stack([arrays[name].values.ravel() for name in names], axis=1)
    flat = jm.sweep(
        lambda row: function(**dict(zip(names, row, strict=True))),
        {"row": rows},
        chunk_size=chunk_size,
        progress=False,
    ).drop_vars("row_values")
    grid = arrays[names[0]]
    variables = {
        name: ((*grid.dims, *x.dims[1:]), x.values.reshape(grid.shape + x.shape[1:]))
        for name, x in flat.items()
    }
    coordinates = {
        name: x.coords[name] for x in map(xarray.DataArray, arguments.values()) for name in x.dims
    }
    return xarray.Dataset(variables, {**flat.coords, **coordinates})
