"""Marleau, Guichard, Mallard & Loreau (2010), Journal of Theoretical Biology."""

import itertools
from typing import Any

import equinox as eqx
import jax
import numpy as np
import xarray
from jaxtyping import Array
from matplotlib.figure import Figure
from scipy.optimize import brentq

import jaxmeta as jm
from jaxmeta import plot
from jaxmeta.papers.findings import (
    Claim,
    Exhibit,
    Findings,
    agrees,
    axis,
    claim,
    complete,
    named,
    over,
    panels,
    show,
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


def diffusion_thresholds() -> xarray.Dataset:
    """d_N,crit on two patches by regime and stock, with its derivatives at fixed stock."""
    base = _model()

    def onset(model: Any) -> tuple[Array, object]:
        found = jm.threshold(model, "d_N", (0, 50))
        return found.value, found

    def point(regime: Array, S: Array) -> tuple[object, dict[str, object]]:
        model = base.replace(S=S, E_N=regime[0], eps_A=regime[1], eps_C=regime[2])
        gradient, found = eqx.filter_grad(onset, has_aux=True)(model)
        return found, {"by": gradient}

    # For so few points, compiling for a batch would cost more than it saves.
    data = jm.sweep(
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


_DIFFUSION = "nutrient diffusion $d_N$"
_STOCK = "nutrient stock per patch $S^*$"


def _model(**parameters: Any) -> Any:
    return jm.models.NutrientChain.with_stock(jm.Landscape.complete(2), **parameters)


def _regimes(*names: str) -> dict[str, xarray.DataArray]:
    regime, columns = axis("regime", list(names)), np.transpose([REGIMES[name] for name in names])
    return {
        key: regime.copy(data=x) for key, x in zip(("E_N", "eps_A", "eps_C"), columns, strict=True)
    }


def _ending(**parameters: Array) -> tuple[object, dict[str, Array]]:
    model = _model(**parameters)
    end = jm.attractor(model)

    def fluxes(y: Array) -> list[Array]:
        (N, A, C), growth = y, model.reaction(0, y)[1, 0]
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


def _attractors(**parameters: Any) -> xarray.Dataset:
    data = over(
        _ending, 1, **parameters, **{name: 0.0 for name in ("d_A", "d_C") if name not in parameters}
    )
    for name in ("synchrony", "regional"):
        data[name] = data[name].rename({f"{name}_dim_0": "compartment"})
    return data.rename(coupling_dim_0="flow").assign_coords(flow=["diffusion", "local supply"])


def _run(start: Any, end: float, **parameters: Any) -> xarray.Dataset:
    """Time series from the flat equilibrium multiplied by `start`."""

    def run(end: Array, **parameters: Array) -> object:
        model = _model(**parameters)
        return jm.simulate(model, end * np.linspace(0, 1, 1501), model.equilibrium_guess() * start)

    return over(run, 1, **parameters, end=end)


def reproduce(quick: bool) -> Findings:
    d_N = axis("d_N", np.linspace(0.25, 5, 20 if quick else 96), _DIFFUSION)
    S_open = brentq(lambda S: float(_model(S=S, E_N=0.2).I_N) - 6, 4, 14)
    closed = _attractors(d_N=d_N, S=10.0, E_N=0.0, eps_A=1.0, eps_C=1.0)
    opened = _attractors(d_N=d_N, S=S_open, E_N=0.2, eps_A=0.0, eps_C=0.0)
    stock = axis("S", np.linspace(0.2, 20, 34 if quick else 199), "nutrient stock $S$")
    # Two patches that exchange everything fast are one well-mixed ecosystem.
    mixed = _attractors(S=stock, d_N=1e3, d_A=1e3, d_C=1e3, E_N=0.0, eps_A=1.0, eps_C=1.0)
    thresholds, resilience = diffusion_thresholds(), _resilience(quick)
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
        *_resilience_claims(resilience.data),
        *_diffusion_claims("closed", closed),
        *_diffusion_claims("open", opened),
        *_threshold_claims(thresholds),
        *_appendix_claims(mixed, closed),
        complete("An attractor was found", closed, opened, mixed),
    ]
    return Findings(exhibits, claims)


def _resilience(quick: bool) -> Exhibit:
    regimes = _regimes("no recycling", "autotrophs recycle", "consumers recycle", "full recycling")
    S = axis("S", np.linspace(3.5, 15, 24 if quick else 231), _STOCK)
    data = over(lambda **p: jm.equilibrium(_model(**p)), 1, **regimes, S=S, d_N=0.0)
    data["dominant"] = named(data["eigenvalues"].real.isel(mode=0), "dominant real part")
    runs = _run(
        np.array([[1, 1], [1.5, 1.5], [1, 1]]), 15, **regimes, S=axis("stock", [5, 10]), d_N=0.0
    )
    figure, row = panels(1, 3, 4, 3.4)
    plot.lines(data["dominant"], ax=row[0]).axhline(0, color="grey", linewidth=0.6)
    for ax, stock in zip(row[1:], (5, 10), strict=True):
        plot.lines(
            named(runs["ys"].sel(stock=stock, patch=0, compartment="A"), "autotrophs"), ax=ax
        )
        ax.set_title(f"$S^*$ = {stock}", size=10)
        ax.get_legend().remove()
    caption = (
        "Resilience of the open, well-mixed ecosystem, and its recovery after we raise "
        "the autotrophs by half."
    )
    return Exhibit("2", caption, figure, data.assign(recovery=runs["ys"]))


def _diffusion(number: str, caption: str, data: xarray.Dataset) -> Exhibit:
    figure, grid = panels(2, 2, 4.6, 3.1)
    plot.extrema_diagram(data.sel(patch=0), ax=grid[0, 0])
    labels = {
        "synchrony": "covariance between patches",
        "regional": "least regional stock",
        "coupling": "covariance with autotroph growth",
    }
    for ax, (name, label) in zip(grid.flat[1:], labels.items(), strict=True):
        plot.lines(named(data[name].T, label), ax=ax)
    return Exhibit(number, caption, figure, data.drop_vars("ys"))


def _departures() -> Exhibit:
    regimes = _regimes("closed", "no recycling")
    regimes["E_N"] = regimes["E_N"] / 2
    data = _run(
        np.array([[1, 1], [1.1, 0.9], [1, 1]]), 60, **regimes, d_N=axis("d_N", [2, 4]), S=10.0
    )
    figure, grid = panels(2, 2, 5.4, 2.9)
    for ax, (regime, d_N) in zip(
        grid.flat, itertools.product(data["regime"].values, (2, 4)), strict=True
    ):
        plot.time_series(data.sel(regime=regime, d_N=d_N, compartment=["N", "A"]), ax=ax)
        ax.set_title(f"{regime}, $d_N$ = {d_N}", size=10)
        ax.get_legend().remove()
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    caption = (
        "Nutrient and autotrophs leave the flat equilibrium with S* = 10, after we move "
        "a tenth of the autotrophs."
    )
    return Exhibit("5", caption, figure, data)


def _pulses(mixed: xarray.Dataset, closed: xarray.Dataset) -> Exhibit:
    cycles = {
        "well mixed, S = 20": mixed.isel(S=-1),
        "two patches, S = 10, $d_N$ = 5": closed.isel(d_N=-1),
    }
    figure, ax = panels(1, 1, 6.4, 3.6)
    ts = axis("time", np.linspace(0, 25, 1001))
    series = []
    for cycle in cycles.values():
        A, period = cycle["ys"].sel(compartment="A", patch=0).values, cycle["period"].item()
        series.append(
            ts.copy(data=np.interp(ts, np.arange(len(A)) * period / len(A), A, period=period))
        )
    values = xarray.concat(series, axis("case", list(cycles))).rename("autotrophs")
    plot.lines(values, ax=ax).margins(y=0.25)
    caption = (
        "A cycle of the well-mixed ecosystem, and the slower pulses that diffusion "
        "causes. The stocks are ours."
    )
    return Exhibit("C1", caption, figure, values.to_dataset())


def _resilience_claims(data: xarray.Dataset) -> list[Claim]:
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


def _diffusion_claims(name: str, data: xarray.Dataset) -> list[Claim]:
    cycling = data["kind"] != "equilibrium"
    cycles = data.isel(d_N=cycling.values)
    first, last = cycles.isel(d_N=0), cycles.isel(d_N=-1)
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


def _threshold_claims(data: xarray.Dataset) -> list[Claim]:
    closed, full, _, none, autotrophs, consumers = data["value"]
    found, falling = data["ok"].values, data["by_S"].values[data["ok"].values] < 0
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
    model = _model(S=10, E_N=0, eps_A=1, eps_C=1)
    J = np.asarray(jax.jit(jax.jacfwd(lambda y: model.reaction(0, y)))(model.equilibrium_guess()))[
        :, 0, :, 0
    ]
    (a11, a12, a13), (a21, a22, a23), (_, a32, _) = J
    constant = (
        a11 * (a12 * a21 - a11 * a22) + a22 * (a23 * a32 - a11 * a22 + a12 * a21) + a13 * a21 * a32
    )
    return float(np.roots([-4 * a22, -2 * (a12 * a21 - 2 * a11 * a22 - a22**2), constant]).max())


def _appendix_claims(mixed: xarray.Dataset, closed: xarray.Dataset) -> list[Claim]:
    S, present = mixed["S"], mixed["mean"].sel(patch=0) > 0
    limits = {"A": 0.4 * 10 / (10 - 0.4), "C": 0.4 * 10 / (10 - 0.4) + 6 * 2 / (6 - 2)}
    cycling = mixed["kind"] == "cycle"
    slow, usual = closed["period"][-1], mixed["period"].max()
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
