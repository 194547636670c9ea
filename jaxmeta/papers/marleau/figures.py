"""The paper's figures."""

import itertools

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.optimize import brentq

import jaxmeta as jm
from jaxmeta import plot
from jaxmeta.papers.findings import (
    Exhibit,
    Findings,
    axis,
    complete,
    letter,
    named,
    over,
    panels,
)
from jaxmeta.papers.marleau.claims import (
    appendix_claims,
    diffusion_claims,
    resilience_claims,
    threshold_claims,
)
from jaxmeta.papers.marleau.runs import (
    diffusion_thresholds,
    find_attractors,
    make_model,
    regime_parameters,
    time_courses,
)

_DIFFUSION = "nutrient diffusion $d_N$"
_STOCK = "nutrient stock per patch $S^*$"


def figure_6(thresholds: xarray.Dataset) -> Figure:
    """How recycling shifts the diffusion rate that destabilises the food chain."""
    figure = Figure(figsize=(11.6, 4.4), layout="constrained")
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


def reproduce(quick: bool) -> Findings:
    d_N = axis("d_N", np.linspace(0.25, 5, 20 if quick else 96), _DIFFUSION)
    S_open = brentq(lambda S: float(make_model(S=S, E_N=0.2).I_N) - 6, 4, 14)
    closed = find_attractors(d_N=d_N, S=10.0, E_N=0.0, eps_A=1.0, eps_C=1.0)
    opened = find_attractors(d_N=d_N, S=S_open, E_N=0.2, eps_A=0.0, eps_C=0.0)
    stock = axis("S", np.linspace(0.2, 20, 34 if quick else 199), "nutrient stock $S$")
    # Two patches that exchange everything fast are one well-mixed ecosystem.
    mixed = find_attractors(S=stock, d_N=1e3, d_A=1e3, d_C=1e3, E_N=0.0, eps_A=1.0, eps_C=1.0)
    thresholds = diffusion_thresholds()
    resilience = _resilience(quick)
    figure, ax = panels(1, 1, 6.4, 4)
    plot.extrema_diagram(mixed.sel(patch=0), ax=ax)
    exhibits = [
        resilience,
        _diffusion(
            "3",
            "The closed meta-ecosystem with S = 10, in which the local supply is recycling.",
            closed,
        ),
        _diffusion(
            "4",
            "The open meta-ecosystem with I_N = 6 and E_N = 0.2, in which the local supply is "
            "input less loss.",
            opened,
        ),
        _departures(),
        Exhibit(
            "6",
            "The flat equilibrium is unstable above each line. Open ecosystems have E_N = 0.4.",
            figure_6(thresholds),
            thresholds,
        ),
        Exhibit(
            "A1",
            "The closed, well-mixed ecosystem as its stock grows: nutrient alone, then "
            "autotrophs, then consumers, then cycles.",
            figure,
            mixed.drop_vars("ys"),
        ),
        _pulses(mixed, closed),
    ]
    claims = [
        *resilience_claims(resilience.data),
        *diffusion_claims("closed", closed),
        *diffusion_claims("open", opened),
        *threshold_claims(thresholds),
        *appendix_claims(mixed, closed),
        complete("An attractor was found", closed, opened, mixed),
    ]
    return Findings(exhibits, claims)


def _share_legend(figure: Figure, axes: list[Axes]) -> None:
    """One legend above panels that have the same lines."""
    entries = axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=4, frameon=False)
    for ax in axes:
        if legend := ax.get_legend():
            legend.remove()


def _resilience(quick: bool) -> Exhibit:
    regimes = regime_parameters(
        "no recycling", "autotrophs recycle", "consumers recycle", "full recycling"
    )
    S = axis("S", np.linspace(3.5, 15, 24 if quick else 231), _STOCK)
    data = over(lambda **p: jm.equilibrium(make_model(**p)), 1, **regimes, S=S, d_N=0.0)
    data["dominant"] = named(data["eigenvalues"].real.isel(mode=0), "dominant real part")
    runs = time_courses(
        np.array([[1, 1], [1.5, 1.5], [1, 1]]), 15, **regimes, S=axis("stock", [5, 10]), d_N=0.0
    )
    figure, row = panels(1, 3, 4, 3.4)
    letter(row)
    plot.lines(data["dominant"], ax=row[0]).axhline(0, color="grey", linewidth=0.6)
    for ax, stock in zip(row[1:], (5, 10), strict=True):
        plot.lines(
            named(runs["ys"].sel(stock=stock, patch=0, compartment="A"), "autotrophs"), ax=ax
        )
        ax.set_title(f"$S^*$ = {stock}", size=10)
    _share_legend(figure, row)
    caption = (
        "Resilience of the open, well-mixed ecosystem, and its recovery after we raise "
        "the autotrophs by half."
    )
    return Exhibit("2", caption, figure, data.assign(recovery=runs["ys"]))


def _diffusion(number: str, caption: str, data: xarray.Dataset) -> Exhibit:
    figure, grid = panels(2, 3, 4.2, 3.1)
    grid[1, 2].remove()
    axes = grid.flat[:5]
    plot.extrema_diagram(data.sel(patch=0), ax=axes[0])
    curves = {
        "covariance between patches": data["synchrony"].T,
        "least regional stock": data["regional"].T,
        **{
            f"covariance of {flow}\nwith autotroph growth": data["coupling"].sel(flow=flow)
            for flow in data["flow"].values
        },
    }
    for ax, (label, values) in zip(axes[1:], curves.items(), strict=True):
        plot.lines(named(values, label), ax=ax)
    letter(axes)
    return Exhibit(number, caption, figure, data.drop_vars("ys"))


def _departures() -> Exhibit:
    regimes = regime_parameters("closed", "no recycling")
    regimes["E_N"] = regimes["E_N"] / 2
    data = time_courses(
        np.array([[1, 1], [1.1, 0.9], [1, 1]]), 60, **regimes, d_N=axis("d_N", [2, 4]), S=10.0
    )
    figure, grid = panels(2, 2, 5.4, 2.9)
    for ax, (regime, d_N) in zip(
        grid.flat, itertools.product(data["regime"].values, (2, 4)), strict=True
    ):
        plot.time_series(data.sel(regime=regime, d_N=d_N, compartment=["N", "A"]), ax=ax)
        ax.set_title(f"{regime}, $d_N$ = {d_N}", size=10)
    letter(grid.flat)
    _share_legend(figure, [*grid.flat])
    caption = (
        "Nutrient and autotrophs leave the flat equilibrium with S* = 10, after we move "
        "a tenth of the autotrophs."
    )
    return Exhibit("5", caption, figure, data)


def _pulses(mixed: xarray.Dataset, closed: xarray.Dataset) -> Exhibit:
    cycles = {
        "well mixed, S = 20": mixed.isel(S=-1),
        "two patches, S = 10, diffusion 5": closed.isel(d_N=-1),
    }
    figure, ax = panels(1, 1, 8.6, 3.6)
    ts = axis("time", np.linspace(0, 25, 1001))
    series = []
    for cycle in cycles.values():
        A = cycle["ys"].sel(compartment="A", patch=0).values
        period = cycle["period"].item()
        series.append(
            ts.copy(data=np.interp(ts, np.arange(len(A)) * period / len(A), A, period=period))
        )
    values = xarray.concat(series, axis("case", list(cycles))).rename("autotrophs")
    plot.lines(values, ax=ax)
    caption = (
        "A cycle of the well-mixed ecosystem, and the slower pulses that diffusion "
        "causes. The stocks are ours."
    )
    return Exhibit("C1", caption, figure, values.to_dataset())
