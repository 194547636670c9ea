"""The model in each recycling regime: its thresholds, attractors and time courses."""

from typing import Any

import numpy as np
import xarray
from jaxtyping import Array

import jaxmeta as jm
from jaxmeta.papers.findings import (
    axis,
    over,
    threshold_with_gradient,
)

# E_N, eps_A and eps_C
REGIMES = {
    "closed": (0, 1, 1),
    "full recycling": (0.4, 1, 1),
    "half recycling": (0.4, 0.5, 0.5),
    "no recycling": (0.4, 0, 0),
    "autotrophs recycle": (0.4, 1, 0),
    "consumers recycle": (0.4, 0, 1),
}


def diffusion_thresholds(stocks: int = 81) -> xarray.Dataset:
    """d_N,crit on two patches by regime and stock, with its derivatives at fixed stock."""
    base = make_model()

    def point(regime: Array, S: Array) -> tuple[object, dict[str, object]]:
        model = base.replace(S=S, E_N=regime[0], eps_A=regime[1], eps_C=regime[2])
        return threshold_with_gradient(model, "d_N", (0, 50))

    axes = {"regime": list(REGIMES.values()), "S": np.linspace(4, 14, stocks)}
    data = jm.sweep(point, axes)
    data = data.drop_vars(["regime_values", "by_d_N"]).assign_coords(regime=list(REGIMES))
    data["value"].attrs["long_name"] = "critical diffusion $d_{N,crit}$"
    data["S"].attrs["long_name"] = "nutrient stock per patch $S^*$"
    return data


def make_model(**parameters: Any) -> Any:
    return jm.models.NutrientChain.with_stock(jm.Landscape.complete(2), **parameters)


def regime_parameters(*names: str) -> dict[str, xarray.DataArray]:
    regime = axis("regime", list(names))
    columns = np.transpose([REGIMES[name] for name in names])
    return {
        key: regime.copy(data=x) for key, x in zip(("E_N", "eps_A", "eps_C"), columns, strict=True)
    }


def _ending(**parameters: Array) -> tuple[object, dict[str, Array]]:
    model = make_model(**parameters)
    end = jm.attractor(model)

    def fluxes(y: Array) -> list[Array]:
        N, A, C = y
        growth = model.reaction(0, y)[1, 0]
        local = (
            model.eps_A * model.delta_A * A
            + model.eps_C * model.delta_C * C
            + model.I_N
            - model.E_N * N
        )
        return [growth, model.d_N * (N[1] - N[0]), local[0]]

    coupling = end.measure(fluxes).covariance[0, 1:]
    synchrony = jm.metrics.spatial_covariance(end)[:, 0, 1]
    return end, {
        "synchrony": synchrony,
        "regional": jm.metrics.regional_minimum(end),
        "coupling": coupling,
    }


def find_attractors(**parameters: Any) -> xarray.Dataset:
    data = over(
        _ending, 1, **parameters, **{name: 0.0 for name in ("d_A", "d_C") if name not in parameters}
    )
    for name in ("synchrony", "regional"):
        data[name] = data[name].rename({f"{name}_dim_0": "compartment"})
    return data.rename(coupling_dim_0="flow").assign_coords(flow=["diffusion", "local supply"])


def time_courses(start: Any, end: float, **parameters: Any) -> xarray.Dataset:
    """Time series from the flat equilibrium multiplied by `start`."""

    def run(end: Array, **parameters: Array) -> object:
        model = make_model(**parameters)
        return jm.simulate(model, end * np.linspace(0, 1, 1501), model.equilibrium_guess() * start)

    return over(run, 1, **parameters, end=end)
