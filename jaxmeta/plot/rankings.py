"""Sensitivities in order of size, and fits beside their data."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import xarray
from matplotlib.axes import Axes

from jaxmeta.analysis.sensitivity import Sensitivity
from jaxmeta.inference.fitted import Fit
from jaxmeta.numerics.tolerances import pictures
from jaxmeta.plot import style

TOP = 12


def sensitivity(
    found: Sensitivity | xarray.Dataset, *, top: int = TOP, ax: Axes | None = None
) -> Axes:
    """Draw the `top` elasticities of `sensitivity`, or Sobol indices of `global_sensitivity`."""
    ax = style.axes(ax)
    if isinstance(found, Sensitivity):
        if found.value.size != 1:
            raise ValueError(
                f"Only one number's elasticities can be ranked, "
                f"but the result has shape {found.value.shape}."
            )
        rows: Any = found.table().head(top)
        sizes = rows["elasticity"].abs()
        rows = rows[~(sizes < pictures.alike() * sizes.max())]
        labels = [
            f"{a} ({b})" if b else a for a, b in zip(rows["parameter"], rows["place"], strict=True)
        ]
        bars(labels, rows["elasticity"], ax)
        ax.set(xlabel="elasticity")
    else:
        rows = found.isel(parameter=np.argsort(-found["total"].values)[:top])
        labels = list(rows["parameter"].values)
        for i, name in enumerate(("first_order", "total")):
            places = np.arange(len(labels)) + 0.4 * i - 0.2
            look = style.COLOURS[5 + i]
            ax.barh(
                places,
                rows[name],
                0.38,
                color=look,
                hatch=style.HATCHES[i],
                label=name.replace("_", " "),
            )
            ax.hlines(places, *rows[f"{name}_interval"].values.T, color="black")
        ax.set(xlabel="Sobol index")
        _name_rows(labels, ax)
        style.legend(ax)
    ax.set(ylabel="parameter")
    return ax


def bars(labels: Sequence[Any], values: Any, ax: Axes) -> None:
    """Draw one bar for each label, from the top down."""
    ax.barh(np.arange(len(labels)), values, color=style.COLOURS[1])
    _name_rows(labels, ax)


def _name_rows(labels: Sequence[Any], ax: Axes) -> None:
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_yticks(np.arange(len(labels)), [style.plain(str(label)) for label in labels])
    ax.set_ylim(len(labels) - 0.4, -0.6)


def of_entry(found: Sensitivity, index: tuple[int, ...]) -> Sensitivity:
    """The sensitivity of one entry of a result that is an array."""
    shape = found.value.shape
    if len(index) != len(shape) or not all(-n <= i < n for i, n in zip(index, shape, strict=True)):
        raise ValueError(f"entry must be an index into the shape {shape}, but got {index}.")
    parts = {name: getattr(found, name) for name in ("value", "derivative", "elasticity")}
    return dataclasses.replace(found, **jax.tree.map(lambda x: x[index], parts))


def fit(found: Fit, replicate: int = 0, *, ax: Axes | None = None) -> Axes:
    """Draw one replicate's observations, and the fitted model through them."""
    ax = style.axes(ax)
    ts, values = found.observations.replicates[replicate]
    curves = found.predict(np.linspace(ts[0], ts[-1], max(600, 4 * len(ts))), replicate)
    for i, name in enumerate(found.observations.columns):
        look = style.line(i)
        marker = style.MARKERS[i % len(style.MARKERS)]
        ax.plot(curves.index, curves.iloc[:, i], **look)
        ax.plot(ts, values[:, i], marker, color=look["color"], markersize=3)
        ax.plot([], [], marker=marker, markersize=3, label=style.plain(name), **look)
    ax.set(xlabel="time", ylabel="observed and fitted")
    ax.legend(
        frameon=False,
        handlelength=3,
        fontsize="small",
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=max(1, min(4, 50 // (8 + max(map(len, found.observations.columns))))),
    )
    return ax
