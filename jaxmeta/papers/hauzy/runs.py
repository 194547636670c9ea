"""The model and its thresholds."""

from typing import Any

import numpy as np
import xarray
from jaxtyping import Array

import jaxmeta as jm
from jaxmeta.papers.findings import named, over, threshold_with_gradient

_NUMBERS = dict(r=10.0, e=0.1, a=5.0, t_h=0.01, m=1.0, K0=18.3, alpha=1.0, d_N=0.0, d_P=0.0)


def enrichment_thresholds(rates: int = 81) -> xarray.Dataset:
    """E_thr on two patches by unevenness and dispersal, with its derivative by each parameter."""
    base = make_model()

    def point(alpha: Array, d: Array) -> tuple[object, dict[str, object]]:
        model = base.replace(alpha=alpha, d_N=d, d_P=d)
        return threshold_with_gradient(model, "E", (0, 30))

    axes = {"alpha": np.linspace(1, 0, 5), "d": np.logspace(-4, 4, rates)}
    data = jm.sweep(point, axes)
    data["value"].attrs["long_name"] = "enrichment threshold $E_{thr}^d$"
    data["alpha"].attrs["long_name"] = r"$\alpha$"
    data["d"].attrs["long_name"] = "dispersal rate $d_N = d_P$"
    return data.drop_vars("by_E")


def make_model(patches: int = 2, /, **parameters: Any) -> jm.models.PredatorPrey:
    return jm.models.PredatorPrey(jm.Landscape.complete(patches), **parameters)


def find_thresholds(patches: int = 2, /, last: Any = 30.0, **parameters: Any) -> xarray.Dataset:
    def onset(last: Array, **parameters: Array) -> object:
        return jm.threshold(make_model(patches, **parameters), "E", (0, last))

    data = over(
        onset,
        1,
        **parameters,
        last=last,
        **{k: x for k, x in _NUMBERS.items() if k not in parameters},
    )
    return data.assign(value=named(data["value"], "enrichment threshold $E_{thr}^d$"))
