"""The paper's claims, checked against what the figures show."""

import jax
import numpy as np
import xarray

from jaxmeta.papers.findings import (
    Claim,
    agrees,
    claim,
    show,
)
from jaxmeta.papers.marleau.runs import make_model


def resilience_claims(data: xarray.Dataset) -> list[Claim]:
    none, autotrophs, consumers, _ = data["dominant"]
    spread = (data["y"].max("regime") - data["y"].min("regime")).max().item()
    worse = (autotrophs > none).sel(S=slice(4, None))
    return [
        claim(
            "Recycling by autotrophs alone always lowers resilience (S* from 4).",
            "yes",
            f"at {worse.sum().item()} of {worse.size} stocks",
            worse,
        ),
        claim(
            "Recycling by consumers lowers resilience at low enrichment and raises it at high.",
            "yes",
            f"dominant real part at S* = 5 and 10: {show(consumers.sel(S=[5, 10]), 3)} against "
            f"{show(none.sel(S=[5, 10]), 3)}",
            [consumers.sel(S=5) > none.sel(S=5), consumers.sel(S=10) < none.sel(S=10)],
        ),
        claim(
            "At a given stock, recycling does not change how it divides among N, A and C "
            "(appendix B).",
            "identical",
            f"largest difference {spread:.1g}",
            spread < 1e-9,
        ),
    ]


def diffusion_claims(name: str, data: xarray.Dataset) -> list[Claim]:
    cycling = data["kind"] != "equilibrium"
    cycles = data.isel(d_N=cycling.values)
    first = cycles.isel(d_N=0)
    last = cycles.isel(d_N=-1)
    extrema = xarray.concat([cycles["maxima"], cycles["minima"]], "extremum").sel(patch=0)
    usual = cycles["d_N"][(extrema.count("extremum") == [4, 2, 2]).all("compartment")]
    against = cycles["d_N"][(cycles["coupling"] * [1, -1] <= 0).any("flow")]
    living = data["regional"].sel(compartment=["A", "C"])
    claims = [
        claim(
            "Above a critical diffusion rate the equilibrium gives way to cycles.",
            "yes",
            f"from d_N = {first['d_N']:.3g} on this grid",
            cycling == (data["d_N"] >= first["d_N"]),
        ),
        claim(
            "The cycles come to have four local extrema in N, and two in A and C.",
            "4, 2, 2",
            f"for d_N from {usual.min():.3g} to {usual.max():.3g}" if len(usual) else "never",
            len(usual) > 0,
        ),
        claim(
            "The first cycles are out of phase between the patches in N, A and C.",
            "negative covariances",
            show(first["synchrony"], 3),
            first["synchrony"] < 0,
        ),
        claim(
            "More diffusion brings the nutrient into phase, but not the organisms.",
            "signs +, −, −",
            show(last["synchrony"], 3),
            last["synchrony"] * [1, -1, -1] > 0,
        ),
        claim(
            "The cycles lower the least regional stocks of autotrophs and consumers.",
            "yes",
            f"from {show(living[0], 3)} to {show(living[-1], 3)}",
            living.isel(d_N=cycling.values) < living[0],
        ),
        claim(
            "Autotroph growth covaries positively with diffusion, and negatively with the "
            "local supply.",
            "signs +, −",
            f"{show(last['coupling'], 3)} at d_N = 5"
            + (f", but not up to d_N = {against.max():.3g}" if len(against) else ""),
            cycles["coupling"] * [1, -1] > 0,
        ),
    ]
    return [one._replace(statement=f"In the {name} system: {one.statement}") for one in claims]


def threshold_claims(data: xarray.Dataset) -> list[Claim]:
    closed, full, _, none, autotrophs, consumers = data["value"]
    found = data["ok"].values
    falling = data["by_S"].values[data["ok"].values] < 0
    weak, strong = (
        (none - full).sel(S=part).dropna("S") for part in (slice(4, 7), slice(8.01, None))
    )
    return [
        claim(
            "The instability is a Hopf bifurcation.",
            "yes",
            f"at {(data['kind'] == 'hopf').sum().item()} of {found.sum()} thresholds",
            data["kind"].values[found] == "hopf",
        ),
        claim(
            "Enrichment lowers the critical diffusion rate in every regime.",
            "yes",
            f"at {falling.sum()} of {falling.size} thresholds",
            falling,
        ),
        claim(
            "An open system with full recycling is less stable than a closed one.",
            "always",
            f"d_N,crit is lower by {(closed - full).min():.3g}",
            closed > full,
        ),
        claim(
            "Without recycling the system resists diffusion better at weak enrichment, and "
            "worse at strong.",
            "better for 4 < S* < 7, worse for S* > 8",
            f"worse than full recycling from S* = {strong['S'][strong < 0].min():.3g}",
            [(weak > 0).all(), strong[-1] < 0],
        ),
        claim(
            "Recycling by consumers alone raises d_N,crit, and by autotrophs alone lowers it.",
            "at every stock",
            f"by at least {(consumers - none).min():.2g} and {(none - autotrophs).min():.2g}",
            [(consumers - none).min() > 0, (none - autotrophs).min() > 0],
        ),
        claim(
            "At a fixed stock, d_N,crit falls with ε_A and rises with ε_C (C.12).",
            "signs −, +",
            f"at most {data['by_eps_A'].max():.3g}, and at least {data['by_eps_C'].min():.3g}",
            [data["by_eps_A"].max() < 0, data["by_eps_C"].min() > 0],
        ),
        agrees(
            "The root of the Routh–Hurwitz quadratic (C.10) is d_N,crit of the closed system "
            "with S = 10.",
            _routh_hurwitz(),
            closed.sel(S=10),
            1e-9,
        ),
    ]


def _routh_hurwitz() -> float:
    model = make_model(S=10, E_N=0, eps_A=1, eps_C=1)
    J = np.asarray(jax.jit(jax.jacfwd(lambda y: model.reaction(0, y)))(model.equilibrium_guess()))[
        :, 0, :, 0
    ]
    (a11, a12, a13), (a21, a22, a23), (_, a32, _) = J
    constant = (
        a11 * (a12 * a21 - a11 * a22) + a22 * (a23 * a32 - a11 * a22 + a12 * a21) + a13 * a21 * a32
    )
    return float(np.roots([-4 * a22, -2 * (a12 * a21 - 2 * a11 * a22 - a22**2), constant]).max())


def appendix_claims(mixed: xarray.Dataset, closed: xarray.Dataset) -> list[Claim]:
    S = mixed["S"]
    present = mixed["mean"].sel(patch=0) > 0
    limits = {"A": 0.4 * 10 / (10 - 0.4), "C": 0.4 * 10 / (10 - 0.4) + 6 * 2 / (6 - 2)}
    cycling = mixed["kind"] == "cycle"
    slow = closed["period"][-1]
    usual = mixed["period"].max()
    return [
        *(
            claim(
                f"{word} persist exactly when they can grow when rare (A.{i}).",
                f"S > {limits[name]:.4g}",
                f"from S = {S[present.sel(compartment=name)].min():.3g} on this grid",
                present.sel(compartment=name) == (limits[name] < S),
            )
            for i, (name, word) in enumerate((("A", "Autotrophs"), ("C", "Consumers")), 1)
        ),
        claim(
            "The well-mixed ecosystem cycles only at a stock above that at which diffusion "
            "destabilises two patches.",
            "S > 10",
            f"from S = {S[cycling].min():.3g} on this grid",
            S[cycling] > 10,
        ),
        claim(
            "Cycles caused by diffusion are slower than those of the well-mixed ecosystem.",
            "yes",
            f"period {slow:.3g} against at most {usual:.3g}",
            slow > usual,
        ),
    ]
