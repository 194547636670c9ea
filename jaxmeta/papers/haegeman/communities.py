"""Equilibrium communities over both dispersal rates, and the maps that show them."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray
from jaxtyping import Array
from matplotlib.figure import Figure

import jaxmeta as jm
from jaxmeta import plot
from jaxmeta.papers.findings import axis, letter, named, over, panels

SCALES = ["local", "regional"]


def rates(count: int, decades: int = 3) -> dict[str, xarray.DataArray]:
    values = np.logspace(-decades, decades, count)
    return {
        "alpha": axis("alpha", values, r"consumer dispersal $\alpha$"),
        "beta": axis("beta", values, r"resource dispersal $\beta$"),
    }


def communities(model: jm.models.ConsumerResource, **dispersal: Any) -> xarray.Dataset:
    """Each species' regional biomass, the measures of diversity, and the slowest rate of return."""

    def community(alpha: Array, beta: Array) -> dict[str, Any]:
        rest = jm.equilibrium(model.replace(alpha=alpha, beta=beta))
        N = rest.y[:-1]
        measures = {
            "diversity": jm.metrics.diversity(N),
            "richness": jm.metrics.richness(N),
            "abundant": jm.metrics.richness(N, 0.05),
        }
        return {
            **{name: jnp.array(pair) for name, pair in measures.items()},
            "biomass": N.sum(axis=1),
            "dominant": rest.eigenvalues[0].real,
            "stable": rest.stable,
            "ok": rest.ok,
        }

    data = over(community, 1, **dispersal).rename(biomass_dim_0="species")
    for name in ("diversity", "richness", "abundant"):
        data[name] = data[name].rename({f"{name}_dim_0": "scale"})
    return data.assign_coords(scale=SCALES)


def stack(cases: Mapping[str, xarray.Dataset]) -> xarray.Dataset:
    return xarray.concat(list(cases.values()), axis("case", list(cases)))


def map_grid(values: xarray.DataArray, column: str, label: str) -> Figure:
    """Maps over both rates, with a row for each case and one colour scale in each row."""
    figure, grid = panels(values.sizes["case"], values.sizes[column], 3.6, 2.6, squeeze=False)
    for row, case in zip(grid, values, strict=True):
        for i, ax in enumerate(row):
            part = case.isel({column: i})
            plot.parameter_map(
                named(part, label), ax=ax, vmin=0, vmax=case.max().item(), legend=ax is row[-1]
            )
            words = [case["case"].item(), part[column].item()]
            # Some cases have no other name than their letter.
            ax.set_title(": ".join(x for x in words if not x.startswith("(")), size=10)
    letter(grid[:, 0])
    return figure
