"""Hauzy, Nadin, Canard, Gounand, Mouquet & Ebenman (2013), PLoS ONE 8:e82969."""

from typing import Any

import equinox as eqx
import numpy as np
import xarray
from jaxtyping import Array
from matplotlib.figure import Figure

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


def enrichment_thresholds() -> xarray.Dataset:
    """E_thr on two patches by unevenness and dispersal, with its derivative by each parameter."""
    base = _model()

    def onset(model: Any) -> tuple[Array, object]:
        found = jm.threshold(model, "E", (0, 30))
        return found.value, found

    def point(alpha: Array, d: Array) -> tuple[object, dict[str, object]]:
        model = base.replace(alpha=alpha, d_N=d, d_P=d)
        gradient, found = eqx.filter_grad(onset, has_aux=True)(model)
        return found, {"by": gradient}

    # For so few points, compiling for a batch would cost more than it saves.
    data = jm.sweep(
        point, {"alpha": np.linspace(1, 0, 5), "d": np.logspace(-4, 4, 81)}, chunk_size=1
    )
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


_NUMBERS = dict(r=10.0, e=0.1, a=5.0, t_h=0.01, m=1.0, K0=18.3, alpha=1.0, d_N=0.0, d_P=0.0)
_DISPERSAL = "prey dispersal $d_N$"
_EXAMPLES = {"A": (1e-3, 11.7), "B": (1e3, 11.7), "C": (1e3, 21.7)}


def _model(patches: int = 2, /, **parameters: Any) -> jm.models.PredatorPrey:
    return jm.models.PredatorPrey(jm.Landscape.complete(patches), **parameters)


def _thresholds(patches: int = 2, /, last: Any = 30.0, **parameters: Any) -> xarray.Dataset:
    def onset(last: Array, **parameters: Array) -> object:
        return jm.threshold(_model(patches, **parameters), "E", (0, last))

    data = over(
        onset,
        1,
        **parameters,
        last=last,
        **{k: x for k, x in _NUMBERS.items() if k not in parameters},
    )
    return data.assign(value=named(data["value"], "enrichment threshold $E_{thr}^d$"))


def _extremes(**parameters: Array) -> dict[str, object]:
    end = jm.attractor(_model(**parameters))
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
    curves = _thresholds(alpha=axis("alpha", np.linspace(1, 0, 5), r"$\alpha$"), d_N=d, d_P=d)
    borders = _thresholds(d_N=d, d_P=ratio * d)
    maps = over(_extremes, 1 if quick else 256, d_N=d, d_P=ratio * d, E=E)
    for name in ("minimum", "amplitude"):
        maps[name] = maps[name].rename({f"{name}_dim_0": "compartment", f"{name}_dim_1": "patch"})
    maps = maps.assign(threshold=borders["value"]).assign_coords(compartment=["N", "P"])
    draws, examples = _random_parameters(d, 10 if quick else 100), _examples()
    amplitude = "The range of each density, with {}. The line is the threshold."
    exhibits = [
        Exhibit(
            "1",
            "The equilibrium is stable below each line. With α = 1 one of two patches gets all "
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
        *_threshold_claims(curves["value"], borders["value"], draws.data),
        *_cycle_claims(maps),
        *_appendix_claims(),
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
    data = over(lambda d, E: jm.simulate(_model(d_N=d, d_P=d, E=E), ts), 1, d=d, E=E).isel(
        time=slice(1, None)
    )
    figure, grid = panels(3, 2, 4.5, 2.2, sharey="row")
    for row, (name, (d, E)) in zip(grid, _EXAMPLES.items(), strict=True):
        for patch, ax in enumerate(row):
            plot.time_series(data.sel(case=name, patch=patch), ax=ax)
            ax.legend(frameon=False, ncols=2, loc="upper right")
            ax.set_ylim(0, 1.35 * data["ys"].sel(case=name).max().item())
            ax.set_title(f"{name}: d = {d:g}, K = {18.3 + patch * E:g}", size=10)
    caption = (
        "Prey N and predator P in the poor patch (left) and the enriched one (right), "
        "after the transient."
    )
    return Exhibit("2", caption, figure, data)


def _map(number: str, caption: str, data: xarray.Dataset, quantity: str) -> Exhibit:
    figure, grid = panels(2, 2, 4.6, 3.2)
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
    rng, draw = np.random.default_rng(2013), axis("draw", np.arange(count))
    drawn = {
        name: draw.copy(data=rng.uniform(bounds[0], bounds[1], count))
        for name, bounds in ranges.items()
    }
    K_thr = draw.copy(
        data=jm.limits.K_thr(_model(count, **{name: x.values for name, x in drawn.items()}))
    )
    K0 = axis("share", [0.6, 0.8]) * K_thr
    data = _thresholds(K0=K0, last=20 * K_thr, d_N=d, d_P=d, **drawn).assign(drawn)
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


def _threshold_claims(
    curves: xarray.DataArray, borders: xarray.DataArray, draws: xarray.Dataset
) -> list[Claim]:
    model, even = _model(), _model(alpha=0)
    slow, fast, uniform = curves.isel(d=0), curves.isel(d=-1), curves.sel(alpha=0)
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


def _cycle_claims(maps: xarray.Dataset) -> list[Claim]:
    cycling = (maps["kind"] != "equilibrium") == (maps["E"] > maps["threshold"])
    prey = maps["amplitude"].sel(ratio=1, compartment="N")
    slow, fast = prey.sel(E=30).isel(d=0), prey.sel(E=30).isel(d=-1)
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


def _appendix_claims() -> list[Claim]:
    d, alpha = axis("d", [0, 1e6]), axis("alpha", [0, 1])
    found = _thresholds(3, 1e4, d_N=d, d_P=d, alpha=alpha)["value"]
    forms = [
        [form(_model(3, alpha=x)) for x in (0, 1)]
        for form in (jm.limits.E_thr_isolated, jm.limits.E_thr_mixed)
    ]
    poor = _thresholds(3, 1e4, d_N=d[1:], d_P=d[1:], K0=16.0)["status"].item()
    by_size = np.array([jm.limits.E_thr_mixed(_model(M, K0=22)) for M in (2, 3, 4, 5)])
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
