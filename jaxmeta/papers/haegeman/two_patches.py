"""Two specialists and a generalist on two patches: figures 2, 3 and S2 to S6."""

import itertools
from math import inf
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray
from jaxtyping import Array

import jaxmeta as jm
from jaxmeta import plot
from jaxmeta.papers.findings import (
    Claim,
    Exhibit,
    Findings,
    axis,
    claim,
    complete,
    letter,
    over,
    panels,
    show,
)
from jaxmeta.papers.haegeman.communities import communities, map_grid, rates, stack

SPECIES = ["S1", "S2", "G"]
_C = np.array([[3, 0], [0, 2.6], [1.8, 1.6]])
# Whether the generalist is in the pool, and the two fertilities
_CASES: dict[str, tuple[bool, Any]] = {
    "(a)": (False, (1, 1)),
    "(b)": (False, (0.6, 1.4)),
    "(c)": (True, (1, 1)),
    "(d)": (True, (0.6, 1.4)),
}
_COMMUNITIES = ["none", "S1", "S2", "G", "S1 + S2", "S1 + G", "S2 + G", "S1 + S2 + G"]


def _model(generalist: Any, fertility: Any, resource: str = "biotic") -> jm.models.ConsumerResource:
    # A generalist that eats nothing is as good as absent, and keeps the model's shape.
    c = _C * jnp.array([1, 1, generalist], float)[:, None]
    return jm.models.ConsumerResource(jm.Landscape.complete(2), c, fertility, resource)


def reproduce(quick: bool) -> Findings:
    grid = rates(11 if quick else 49)
    biotic, abiotic = (
        stack(
            {name: communities(_model(*case, resource), **grid) for name, case in _CASES.items()}
        ).assign_coords(species=SPECIES)
        for resource in ("biotic", "abiotic")
    )
    cases = (
        "Rows (a) and (b) lack the generalist G. Fertilities are (1, 1) in (a) and (c), "
        "and (0.6, 1.4) in (b) and (d)."
    )
    exhibits = [
        _by_fertility(quick),
        _by_dispersal("S3", False, grid),
        _by_dispersal("S4", True, grid),
    ]
    for numbers, data, word in (
        (("2", "3"), biotic, "a biotic"),
        (("S5", "S6"), abiotic, "an abiotic"),
    ):
        exhibits += [
            Exhibit(
                numbers[0],
                f"Regional biomass with {word} resource. {cases}",
                map_grid(data["biomass"], "species", "biomass"),
                data,
            ),
            Exhibit(
                numbers[1],
                f"Shannon diversity with {word} resource. {cases}",
                map_grid(data["diversity"], "scale", "diversity"),
                data,
            ),
        ]
    return Findings(
        exhibits,
        [
            *_claims(biotic, abiotic),
            complete(
                "On two patches, an equilibrium was found",
                biotic,
                abiotic,
                *(x.data for x in exhibits[:3]),
            ),
        ],
    )


def _who(biomass: xarray.DataArray) -> xarray.DataArray:
    def name(present: np.ndarray) -> str:
        return " + ".join(itertools.compress(SPECIES, present)) or "none"

    return xarray.apply_ufunc(
        name, biomass > 0, input_core_dims=[["species"]], vectorize=True, output_dtypes=[object]
    )


def _mixed_consumers(generalist: Array, B1: Array, B2: Array) -> dict[str, Array]:
    N = jm.limits.limiting_case(_model(generalist, [B1, B2]), inf, 0)[:-1].sum(axis=1)
    return {"biomass": N, "ok": jnp.isfinite(N).all()}


def _by_fertility(quick: bool) -> Exhibit:
    values = np.linspace(0.031, 2.031, 25 if quick else 101)
    fertilities = {
        "B1": axis("B1", values, "fertility $B_1$"),
        "B2": axis("B2", values, "fertility $B_2$"),
    }
    data = over(_mixed_consumers, 1, generalist=axis("generalist", [0, 1]), **fertilities).rename(
        biomass_dim_0="species"
    )
    figure, row = panels(1, 2, 4.6, 3.8)
    letter(row)
    for ax, who, title in zip(row, _who(data["biomass"]), ("without G", "with G"), strict=True):
        plot.parameter_map(who, ax=ax, categories=_COMMUNITIES[:-1], legend=ax is row[1]).set_title(
            title, size=10
        )
        ax.plot([1, 0.6], [1, 1.4], "X", color="black", markeredgecolor="white", markersize=10)
    return Exhibit(
        "S2",
        "Who persists when consumers are well mixed and the resource stays put. Crosses mark "
        "figure 2's fertilities.",
        figure,
        data,
    )


def _by_dispersal(number: str, generalist: bool, grid: dict[str, xarray.DataArray]) -> Exhibit:
    pairs = itertools.product((1.4, 1.0, 0.6), (0.6, 1.0, 1.4))
    data = stack(
        {f"B = ({B1}, {B2})": communities(_model(generalist, (B1, B2)), **grid) for B2, B1 in pairs}
    )
    figure, axes = panels(3, 3, 3.3, 2.6)
    for ax, who in zip(axes.flat, _who(data["biomass"]), strict=True):
        plot.parameter_map(who, ax=ax, categories=_COMMUNITIES[:-1], legend=ax is axes[0, 2])
        ax.set_title(who["case"].item(), size=10)
    caption = (
        f"Who persists, {'with' if generalist else 'without'} the generalist G. The "
        f"nine pairs of fertilities are ours."
    )
    return Exhibit(number, caption, figure, data)


def _claims(biotic: xarray.Dataset, abiotic: xarray.Dataset) -> list[Claim]:
    who = _who(biotic["biomass"])
    corners = {
        "With both rates slow, the specialists coexist in the region.": (0, 0, ["S1 + S2"] * 4),
        "With only the resource fast, the best specialist wins.": (0, -1, ["S1"] * 4),
        "With both rates fast, the best generalist wins.": (-1, -1, ["S1", "S1", "G", "G"]),
        "With only consumers fast, the outcome depends on the fertilities.": (
            -1,
            0,
            ["S1 + S2", "S2", "G", "S2 + G"],
        ),
    }
    claims = []
    for statement, (i, j, expected) in corners.items():
        found = who.isel(alpha=i, beta=j).values
        claims.append(
            claim(
                f"{statement} (Cases a to d.)",
                "; ".join(expected),
                "; ".join(found),
                found == expected,
            )
        )

    gaps = []
    for alpha, beta in itertools.product((0, inf), repeat=2):
        if alpha and not beta:
            continue
        for case, resource in itertools.product(_CASES.values(), ("biotic", "abiotic")):
            model = _model(*case, resource)
            full = communities(model, alpha=axis("alpha", [min(alpha, 1e6)]), beta=min(beta, 1e6))[
                "biomass"
            ]
            gaps.append(
                np.abs(
                    full.values - jm.limits.limiting_case(model, alpha, beta)[:-1].sum(axis=1)
                ).max()
            )
    model = _model(True, (0.6, 1.4))
    reduced = over(_mixed_consumers, 1, generalist=1.0, B1=0.6, B2=1.4)["biomass"].values
    full = communities(model, alpha=axis("alpha", [1e2, 1e4, 1e6]), beta=0.0)["biomass"]
    errors = np.abs(full.values - reduced).max(axis=1)
    alike = np.corrcoef([data["diversity"].values.ravel() for data in (biotic, abiotic)])[0, 1]
    return [
        *claims,
        claim(
            "The closed forms of cases I, III and IV (reduced models 3 and 4) are the full "
            "model's limits.",
            "yes",
            f"biomass within {max(gaps):.1g} at rates of 10⁶",
            max(gaps) < 1e-4,
        ),
        claim(
            "The full model approaches reduced model 2 as consumer dispersal grows.",
            "yes",
            f"gap {show(errors, 2)} at α = 10², 10⁴, 10⁶",
            errors[1:] < errors[:-1] / 50,
        ),
        claim(
            "An abiotic resource gives much the same diversity as a biotic one.",
            "similar",
            f"correlation {alike:.3f}",
            alike > 0.9,
        ),
    ]
