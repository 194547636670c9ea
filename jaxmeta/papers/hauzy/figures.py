"""The paper's figures."""

import numpy as np
import xarray
from jaxtyping import Array
from matplotlib.figure import Figure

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
from jaxmeta.papers.hauzy.claims import appendix_claims, cycle_claims, threshold_claims
from jaxmeta.papers.hauzy.runs import find_thresholds, make_model

_DISPERSAL = "prey dispersal $d_N$"
_EXAMPLES = {"A": (1e-3, 11.7), "B": (1e3, 11.7), "C": (1e3, 21.7)}


def figure_1(thresholds: xarray.Dataset) -> Figure:
    """Where enrichment destabilises the equilibrium."""
    figure = Figure(figsize=(7.4, 4.4), layout="constrained")
    ax = plot.threshold_curve(thresholds, ax=figure.add_subplot())
    ax.set_title("Dispersal buffers uneven enrichment (after Hauzy et al. 2013, figure 1)", size=10)
    ax.text(0.42, 0.9, "cycles", transform=ax.transAxes, style="italic")
    ax.text(0.75, 0.15, "stable", transform=ax.transAxes, style="italic")
    return figure


def _extremes(**parameters: Array) -> dict[str, object]:
    end = jm.attractor(make_model(**parameters))
    return {
        "minimum": end.minimum,
        "amplitude": end.maximum - end.minimum,
        "kind": end.kind,
        "ok": end.ok,
    }


def reproduce(quick: bool) -> Findings:
    d = axis("d", np.logspace(-4, 4, 17 if quick else 65), _DISPERSAL)
    E = axis("E", np.linspace(0, 30, 16 if quick else 61), "enrichment $E$")
    ratio = axis("ratio", [1, 100, 0.01])
    curves = find_thresholds(alpha=axis("alpha", np.linspace(1, 0, 5), r"$\alpha$"), d_N=d, d_P=d)
    borders = find_thresholds(d_N=d, d_P=ratio * d)
    maps = over(_extremes, 1 if quick else 256, d_N=d, d_P=ratio * d, E=E)
    for name in ("minimum", "amplitude"):
        maps[name] = maps[name].rename({f"{name}_dim_0": "compartment", f"{name}_dim_1": "patch"})
    maps = maps.assign(threshold=borders["value"]).assign_coords(compartment=["N", "P"])
    draws = _random_parameters(d, 10 if quick else 100)
    examples = _examples()
    amplitude = "The range of each density, with {}. The line is the threshold."
    exhibits = [
        Exhibit(
            "1",
            "The equilibrium is stable below each line; d_P = d_N. With α = 1 one of two "
            "patches gets all "
            "the enrichment; with α = 0 they share it.",
            figure_1(curves),
            curves,
        ),
        examples,
        _map(
            "3",
            "Least densities. The line is the threshold, and A to C are figure 2's cases.",
            maps.sel(ratio=1),
            "minimum",
        ),
        _map("S1", amplitude.format("equal dispersal rates"), maps.sel(ratio=1), "amplitude"),
        draws,
        _map(
            "S3",
            amplitude.format("predators 100 times as mobile as prey"),
            maps.sel(ratio=100),
            "amplitude",
        ),
        _map(
            "S4",
            amplitude.format("prey 100 times as mobile as predators"),
            maps.sel(ratio=0.01),
            "amplitude",
        ),
    ]
    claims = [
        *threshold_claims(curves["value"], borders["value"], draws.data),
        *cycle_claims(maps),
        *appendix_claims(),
    ]
    return Findings(
        exhibits,
        [
            *claims,
            complete("A threshold or attractor was found", curves, borders, maps, draws.data),
        ],
    )


def _examples() -> Exhibit:
    case = axis("case", list(_EXAMPLES))
    d, E = (case.copy(data=values) for values in np.transpose(list(_EXAMPLES.values())))
    ts = np.r_[0, np.linspace(1000, 1015, 301)]
    data = over(lambda d, E: jm.simulate(make_model(d_N=d, d_P=d, E=E), ts), 1, d=d, E=E).isel(
        time=slice(1, None)
    )
    figure, grid = panels(3, 2, 4.5, 2.2, sharey="row")
    for row, (name, (d, E)) in zip(grid, _EXAMPLES.items(), strict=True):
        for patch, ax in enumerate(row):
            plot.time_series(data.sel(case=name, patch=patch), ax=ax)
            ax.set_title(f"d = {d:g}, K = {18.3 + patch * E:g}", size=10)
    letter(grid[:, 0], _EXAMPLES)
    caption = (
        "Prey N and predator P in the poor patch (left) and the enriched one (right), "
        "after the transient."
    )
    return Exhibit("2", caption, figure, data)


def _map(number: str, caption: str, data: xarray.Dataset, quantity: str) -> Exhibit:
    figure, grid = panels(2, 2, 4.6, 3.2)
    letter(grid[:, 0], "AB")
    for row, compartment in zip(grid, "PN", strict=True):
        for patch, ax in enumerate(row):
            values = data[quantity].sel(compartment=compartment, patch=patch)
            plot.parameter_map(named(values, f"{quantity} of {compartment}"), ax=ax)
            ax.plot(data["d"], data["threshold"], color="white", linewidth=3.5)
            ax.plot(data["d"], data["threshold"], color="black")
            ax.set_title(("poor patch", "enriched patch")[patch], size=10)
            for name, point in _EXAMPLES.items() if data["ratio"] == 1 else ():
                ax.text(
                    *point,
                    name,
                    ha="center",
                    va="center",
                    size=8,
                    bbox={"boxstyle": "circle", "fc": "white"},
                )
    return Exhibit(number, caption, figure, data)


def _random_parameters(d: xarray.DataArray, count: int) -> Exhibit:
    ranges = {"r": (1, 10), "e": (0.1, 1), "a": (1, 10), "t_h": (0.01, 0.1), "m": (0.1, 1)}
    rng = np.random.default_rng(2013)
    draw = axis("draw", np.arange(count))
    drawn = {
        name: draw.copy(data=rng.uniform(bounds[0], bounds[1], count))
        for name, bounds in ranges.items()
    }
    K_thr = draw.copy(
        data=jm.limits.K_thr(make_model(count, **{name: x.values for name, x in drawn.items()}))
    )
    K0 = axis("share", [0.6, 0.8]) * K_thr
    data = find_thresholds(K0=K0, last=20 * K_thr, d_N=d, d_P=d, **drawn).assign(drawn)
    data["gain"] = named((K0 + data["value"]) / K_thr - 1, r"relative gain $\Delta$ in $K_{thr}$")
    figure, row = panels(1, 2, 4.6, 3.4)
    for ax, gain in zip(row, data["gain"], strict=True):
        ax.plot(d, gain.T, color="grey", linewidth=0.5)
        plot.lines(gain.median("draw", keep_attrs=True), ax=ax).lines[-1].set(
            color="black", linestyle="-", linewidth=2
        )
        ax.set_title(f"$K_1$ = {gain['share'].item()} $K_{{thr}}$", size=10)
    caption = (
        f"How much richer than an isolated patch the enriched one can be, for {count} random sets "
        "of parameters from the paper's ranges, and their median. The two values of K₁ are ours."
    )
    return Exhibit("S2", caption, figure, data)
