"""The paper's claims, checked against what the figures show."""

import numpy as np
import xarray

import jaxmeta as jm
from jaxmeta.papers.findings import (
    Claim,
    agrees,
    axis,
    claim,
    show,
)
from jaxmeta.papers.hauzy.runs import find_thresholds, make_model


def threshold_claims(
    curves: xarray.DataArray, borders: xarray.DataArray, draws: xarray.Dataset
) -> list[Claim]:
    model = make_model()
    even = make_model(alpha=0)
    slow = curves.isel(d=0)
    fast = curves.isel(d=-1)
    uniform = curves.sel(alpha=0)
    rising = curves.drop_sel(alpha=0).diff("d") > 0
    dip = borders.sel(ratio=100).diff("d").min().item()
    return [
        agrees(
            "With even enrichment, dispersal does not move the threshold (its least and greatest).",
            jm.limits.E_thr_isolated(even),
            [uniform.min(), uniform.max()],
            1e-8,
        ),
        claim(
            "With slow dispersal, more uneven enrichment destabilises sooner.",
            "yes",
            f"from α = 1 to 0: {show(slow, 4)}",
            slow.diff("alpha") > 0,
        ),
        claim(
            "With fast dispersal, more uneven enrichment destabilises later.",
            "yes",
            f"from α = 1 to 0: {show(fast, 4)}",
            fast.diff("alpha") < 0,
        ),
        claim(
            "With uneven enrichment and equal rates, more dispersal raises the threshold.",
            "yes",
            f"in {rising.sum().item()} of {rising.size} steps",
            rising,
        ),
        claim(
            "When predators move far faster than prey, the threshold also falls in places.",
            "yes",
            f"by up to {-dip:.3g} in one step",
            dip < 0,
        ),
        agrees(
            "Whatever the ratio of the rates, slow dispersal gives the isolated patch's "
            "threshold, to 5%.",
            jm.limits.E_thr_isolated(model),
            borders.isel(d=0),
            0.05,
        ),
        agrees(
            "Whatever the ratio of the rates, fast dispersal gives the well-mixed threshold, "
            "to 0.1%.",
            jm.limits.E_thr_mixed(model),
            borders.isel(d=-1),
            1e-3,
        ),
        claim(
            "For other parameters too, dispersal lets the enriched patch be richer than an "
            "isolated one.",
            "yes",
            f"Δ from {draws['gain'].min():.2g} to {draws['gain'].max():.2g}",
            draws["gain"] > 0,
        ),
    ]


def cycle_claims(maps: xarray.Dataset) -> list[Claim]:
    cycling = (maps["kind"] != "equilibrium") == (maps["E"] > maps["threshold"])
    prey = maps["amplitude"].sel(ratio=1, compartment="N")
    slow = prey.sel(E=30).isel(d=0)
    fast = prey.sel(E=30).isel(d=-1)
    changes = prey.sel(E=30).diff("d")
    cycles = (maps["kind"] == "cycle").sel(ratio=1)
    lowest = maps["minimum"].sel(ratio=1, compartment="N", patch=1).diff("E")
    lowest = lowest.values[cycles.isel(E=slice(1, None)).transpose(*lowest.dims).values]
    return [
        claim(
            "Densities fluctuate exactly above the threshold.",
            "yes",
            f"at {cycling.sum().item()} of {cycling.size} points",
            cycling,
        ),
        claim(
            "With slow dispersal the poor patch hardly fluctuates.",
            "very small amplitude",
            f"prey range {show(slow, 3)} at E = 30",
            slow[0] < slow[1] / 100,
        ),
        agrees(
            "With fast dispersal the poor patch fluctuates like the enriched one (prey range).",
            fast[1],
            fast[0],
            1e-3,
        )._replace(paper="equal", ours=show(fast, 5)),
        claim(
            "Fast dispersal leaves the enriched patch with smaller cycles than slow dispersal.",
            "yes",
            f"prey range {fast[1]:.3g} against {slow[1]:.3g}",
            fast[1] < slow[1],
        ),
        claim(
            "In both patches the amplitude is not monotonic in dispersal.",
            "yes",
            "rises and falls at E = 30"
            if (both := (changes > 0).any("d") & (changes < 0).any("d")).all()
            else "monotonic in a patch",
            both,
        ),
        claim(
            "Above the threshold, enrichment lowers the enriched patch's least prey density.",
            "yes",
            f"in {(lowest < 0).mean().item():.0%} of steps",
            lowest < 0,
        ),
    ]


def appendix_claims() -> list[Claim]:
    d = axis("d", [0, 1e6])
    alpha = axis("alpha", [0, 1])
    found = find_thresholds(3, 1e4, d_N=d, d_P=d, alpha=alpha)["value"]
    forms = [
        [form(make_model(3, alpha=x)) for x in (0, 1)]
        for form in (jm.limits.E_thr_isolated, jm.limits.E_thr_mixed)
    ]
    poor = find_thresholds(3, 1e4, d_N=d[1:], d_P=d[1:], K0=16.0)["status"].item()
    by_size = np.array([jm.limits.E_thr_mixed(make_model(M, K0=22)) for M in (2, 3, 4, 5)])
    return [
        agrees(
            "On three patches without dispersal, the appendix's thresholds hold for α = 0 and 1.",
            forms[0],
            found[0],
            1e-8,
        ),
        agrees(
            "On three patches with d = 10⁶, the harmonic mean of K sets the threshold for α = "
            "0 and 1.",
            forms[1],
            found[1],
            1e-4,
        ),
        claim(
            "If K₀ M / (M − 1) is below K_thr, no enrichment of one well-mixed patch destabilises.",
            "never",
            "stable up to E = 10⁴" if "stays stable" in poor else poor,
            "stays stable" in poor,
        ),
        claim(
            "The well-mixed threshold grows with the number of patches.",
            "yes",
            f"M = 2 to 5 with K₀ = 22: {show(by_size, 4)}",
            np.diff(by_size) > 0,
        ),
    ]
