"""Artzy-Randrup & Stone (2010), Text S3: unequal patches."""

import jax.numpy as jnp
import numpy as np
import xarray
from jaxtyping import Array

import jaxmeta as jm
from jaxmeta import plot
from jaxmeta.papers.findings import Exhibit, Findings, agrees, axis, claim, named, over, panels

# The supplement gives no vital rates. These have a net reproductive rate of 1.
SURVIVAL = np.diag([0.5, 0.4], -1)
BIRTHS = np.outer([1, 0, 0], [0, 1, 2.5])


def _pair(inverse_alpha: Array, R1: Array, R2: Array) -> object:
    land = jm.Landscape.from_matrix(jnp.ones((2, 2)) / inverse_alpha, "column")
    return jm.persistence(jm.models.StageStructured(land, SURVIVAL, [R1 * BIRTHS, R2 * BIRTHS]))


def reproduce(quick: bool) -> Findings:
    case = axis("case", ["unequal patches", "two of the best", "two of the worst"])
    inverse = axis("inverse_alpha", np.linspace(3, 6, 31 if quick else 301), r"$1 / \alpha$")
    R1 = case.copy(data=[2.47, 2.47, 1.96])
    R2 = case.copy(data=[1.96, 2.47, 1.96])
    data = over(_pair, 64, R1=R1, R2=R2, inverse_alpha=inverse)
    figure, ax = panels(1, 1, 6, 4)
    plot.lines(named(data["growth_rate"], "growth rate per step"), ax=ax).axhline(
        1, color="grey", linewidth=0.6
    )
    caption = (
        "Growth on two patches with R = 2.47 and 1.96 lies between that on copies of either. Our "
        "survivals are 0.5 and 0.4, and our fecundities R (0, 1, 2.5)."
    )

    growth = data["growth_rate"]
    exact, best, worst = (data["chi"] * inverse).mean("inverse_alpha").values
    # The grid meets the thresholds themselves, where both are 1 to within rounding.
    agree = ((growth > 1) == data["persists"]) | (abs(growth - 1) + abs(data["chi"] - 1) < 1e-12)
    claims = [
        claim(
            "The population grows exactly when χ exceeds 1.",
            "yes",
            f"at {int(agree.sum())} of {growth.size} points",
            agree,
        ),
        claim(
            "Copies of the best and of the worst patch bound the growth rate.",
            "yes",
            f"the unequal pair's threshold is 1/α = {exact:.4g}",
            (growth[2] < growth[0]) & (growth[0] < growth[1]),
        ),
        agrees("With copies of the best patch, χ is this multiple of α.", 4.94, best, 1e-9),
        agrees("With copies of the worst patch, χ is this multiple of α.", 3.92, worst, 1e-9),
        claim(
            "As printed, extinction is certain below a value of 1/α. The inequality is "
            "reversed, and 4.97 is a misprint.",
            "1/α < 4.97",
            f"1/α > {best:.4g}",
            growth[0].sel(inverse_alpha=slice(None, 4.97)) < 1,
        ),
        claim(
            "As printed, persistence is certain above a value of 1/α. The inequality is reversed.",
            "1/α > 3.92",
            f"1/α < {worst:.4g}",
            growth[0].sel(inverse_alpha=slice(3.92, None)) > 1,
        ),
    ]
    return Findings([Exhibit("S3", caption, figure, data), _lonely_links()], claims)


def _lonely_links() -> Exhibit:
    links = [
        (0, 1, 0.8),
        (1, 2, 0.7),
        (2, 0, 0.9),
        (1, 0, 0.3),
        (2, 3, 1.0),
        (3, 4, 0.6),
        (5, 0, 1.0),
    ]
    land = jm.Landscape.from_edges(links)
    result = jm.persistence(jm.models.StageStructured(land, SURVIVAL, 2 * BIRTHS))
    figure, ax = panels(1, 1, 5.5, 4)
    plot.network(
        land, result.patch_elasticity, dashed=result.lonely, label="elasticity of χ", ax=ax
    )
    caption = "Our own example: links on no cycle (dashed) have no effect on χ, however strong."
    data: xarray.Dataset = result.to_xarray()
    return Exhibit("lonely", caption, figure, data)
