"""Marleau, Guichard, Mallard & Loreau (2010), Journal of Theoretical Biology 266:162."""

import equinox as eqx
import numpy as np
import xarray
from jaxtyping import Array
from matplotlib.figure import Figure

from jaxmeta import plot
from jaxmeta.analysis.threshold import Threshold, threshold
from jaxmeta.landscape import Landscape
from jaxmeta.models import NutrientChain
from jaxmeta.models.model import Model
from jaxmeta.sweep import sweep

# E_N, eps_A and eps_C
REGIMES = {
    "closed": (0, 1, 1),
    "full recycling": (0.4, 1, 1),
    "half recycling": (0.4, 0.5, 0.5),
    "no recycling": (0.4, 0, 0),
    "autotrophs recycle": (0.4, 1, 0),
    "consumers recycle": (0.4, 0, 1),
}


def diffusion_thresholds() -> xarray.Dataset:
    """d_N,crit on two patches by regime and stock, with its derivatives at fixed stock."""
    base = NutrientChain.with_stock(Landscape.complete(2))

    def onset(model: Model) -> tuple[Array, Threshold]:
        found = threshold(model, "d_N", (0, 50))
        return found.value, found

    def point(regime: Array, S: Array) -> tuple[Threshold, dict[str, Model]]:
        model = base.replace(S=S, E_N=regime[0], eps_A=regime[1], eps_C=regime[2])
        gradient, found = eqx.filter_grad(onset, has_aux=True)(model)
        return found, {"by": gradient}

    # For so few points, compiling for a batch would cost more than it saves.
    data = sweep(
        point, {"regime": list(REGIMES.values()), "S": np.linspace(4, 14, 81)}, chunk_size=1
    )
    data = data.drop_vars(["regime_values", "by_d_N"]).assign_coords(regime=list(REGIMES))
    data["value"].attrs["long_name"] = "critical diffusion $d_{N,crit}$"
    data["S"].attrs["long_name"] = "nutrient stock per patch $S^*$"
    return data


def figure_6(thresholds: xarray.Dataset) -> Figure:
    """How recycling shifts the diffusion rate that destabilises the food chain."""
    figure = Figure(figsize=(9.6, 4.4), layout="constrained")
    panels = {
        "(a) How much is recycled": ["no recycling", "full recycling", "half recycling", "closed"],
        "(b) Who recycles": [
            "no recycling",
            "full recycling",
            "autotrophs recycle",
            "consumers recycle",
        ],
    }
    for ax, (title, regimes) in zip(
        figure.subplots(1, 2, sharey=True), panels.items(), strict=True
    ):
        plot.threshold_curve(thresholds.sel(regime=regimes), ax=ax).set_title(title, size=10)
    figure.suptitle(
        "Nutrient diffusion destabilises a food chain (after Marleau et al. 2010, figure 6)\n"
        "A line ends where the chain cycles even without diffusion.",
        size=10,
    )
    return figure
