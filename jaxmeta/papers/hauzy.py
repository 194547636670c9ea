"""Hauzy, Nadin, Canard, Gounand, Mouquet & Ebenman (2013), PLoS ONE 8:e82969."""

import equinox as eqx
import numpy as np
import xarray
from jaxtyping import Array
from matplotlib.figure import Figure

from jaxmeta import plot
from jaxmeta.analysis.threshold import Threshold, threshold
from jaxmeta.landscape import Landscape
from jaxmeta.models import PredatorPrey
from jaxmeta.models.model import Model
from jaxmeta.sweep import sweep


def enrichment_thresholds() -> xarray.Dataset:
    """E_thr on two patches by unevenness and dispersal, with its derivative by each parameter."""
    base = PredatorPrey(Landscape.complete(2))

    def onset(model: PredatorPrey) -> tuple[Array, Threshold]:
        found = threshold(model, "E", (0, 30))
        return found.value, found

    def point(alpha: Array, d: Array) -> tuple[Threshold, dict[str, Model]]:
        model = base.replace(alpha=alpha, d_N=d, d_P=d)
        gradient, found = eqx.filter_grad(onset, has_aux=True)(model)
        return found, {"by": gradient}

    # For so few points, compiling for a batch would cost more than it saves.
    data = sweep(point, {"alpha": np.linspace(1, 0, 5), "d": np.logspace(-4, 4, 81)}, chunk_size=1)
    data["value"].attrs["long_name"] = "enrichment threshold $E_{thr}^d$"
    data["alpha"].attrs["long_name"] = r"$\alpha$"
    data["d"].attrs["long_name"] = "dispersal rate $d_N = d_P$"
    return data.drop_vars("by_E")


def figure_1(thresholds: xarray.Dataset) -> Figure:
    """Where enrichment destabilises the equilibrium."""
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    ax = plot.threshold_curve(thresholds, ax=figure.add_subplot())
    ax.set_title("Dispersal buffers uneven enrichment (after Hauzy et al. 2013, figure 1)", size=10)
    ax.text(0.42, 0.9, "cycles", transform=ax.transAxes, style="italic")
    ax.text(0.75, 0.15, "stable", transform=ax.transAxes, style="italic")
    return figure
