"""Random pools on five patches, and seven specialists on seven: figures 4, S1 and S7 to S12."""

import jax
import numpy as np
import xarray
from matplotlib.axes import Axes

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
    letter,
    named,
    panels,
    show,
)
from jaxmeta.papers.haegeman.communities import communities, map_grid, rates, stack

_SECTIONS = ["consumers move", "both move", "the resource moves"]
_OURS = "The random draws are ours."


def _pool(
    seed: int, trade_off: str | None, total: float, resource: str
) -> jm.models.ConsumerResource:
    for_rates, for_fertility = jax.random.split(jax.random.key(seed))
    c = jm.models.species_pool(for_rates, 20, 5, trade_off, total)
    fertility = 2 * jax.random.exponential(for_fertility, (5,))
    return jm.models.ConsumerResource(jm.Landscape.complete(5), c, fertility, resource)


def reproduce(quick: bool) -> Findings:
    grid = rates(7 if quick else 31)
    main = stack({"pool": communities(_pool(0, "quadratic", 100, "biotic"), **grid)})
    rules: dict[str, tuple[str | None, float]] = {
        "no trade-off": (None, 5),
        "linear": ("linear", 5),
        "quadratic": ("quadratic", 9),
    }
    by_rule = stack(
        {name: communities(_pool(1, *rule, "abiotic"), **grid) for name, rule in rules.items()}
    )
    repeats = stack(
        {
            f"pool {i + 1}": communities(_pool(2 + i, "quadratic", 25, "biotic"), **grid)
            for i in range(4)
        }
    )
    measures = {
        "richness": "richness",
        "abundant": "richness above 0.05",
        "diversity": "Shannon diversity",
    }
    compared = xarray.concat(
        [main[name][0].drop_vars("case") for name in measures],
        axis("case", list(measures.values())),
    )
    seven, seven_claims = _seven_patches(quick)
    exhibits = [
        _main_figure(main),
        Exhibit(
            "S1",
            "Three measures of diversity for figure 4's metacommunity.",
            map_grid(compared, "scale", "value"),
            main,
        ),
        _draws(),
        seven,
    ]
    for numbers, data, what in (
        (("S8", "S9"), by_rule, "an abiotic resource and each trade-off"),
        (("S10", "S11"), repeats, "a biotic resource and a quadratic trade-off"),
    ):
        figure, axes = panels(data.sizes["case"], 3, 3.9, 2.3)
        for row, case in zip(axes, data["diversity"], strict=True):
            _draw_sections(case, row, f"{case['case'].item()}: ")
        letter(axes[:, 0])
        exhibits += [
            Exhibit(
                numbers[0],
                f"Twenty species on five patches, with {what}. {_OURS}",
                map_grid(data["diversity"], "scale", "diversity"),
                data,
            ),
            Exhibit(
                numbers[1],
                f"Sections of figure {numbers[0]}; a rate that does not vary is 0.001.",
                figure,
                data,
            ),
        ]
    everything = xarray.concat([main, by_rule, repeats], "case")
    return Findings(
        exhibits,
        [
            *_claims(everything),
            *seven_claims,
            complete("On five and seven patches, an equilibrium was found", everything, seven.data),
        ],
    )


def _sections(diversity: xarray.DataArray) -> list[xarray.DataArray]:
    along = xarray.DataArray(np.arange(diversity.sizes["alpha"]), dims="rate")
    rate = ("rate", diversity["alpha"].values, {"long_name": "dispersal rate"})
    cuts = ((along, 0), (along, along), (0, along))
    return [
        diversity.isel(alpha=i, beta=j).assign_coords(rate=rate).transpose(..., "scale", "rate")
        for i, j in cuts
    ]


def _draw_sections(diversity: xarray.DataArray, row: list[Axes], case: str = "") -> None:
    for ax, section, title in zip(row, _sections(diversity), _SECTIONS, strict=True):
        plot.lines(named(section, "diversity"), ax=ax).set_title(case + title, size=10)
        if ax is not row[-1] and (legend := ax.get_legend()):
            legend.remove()
        ax.set_ylim(-0.05, 1.05 * np.log(5))


def _main_figure(data: xarray.Dataset) -> Exhibit:
    figure, grid = panels(2, 3, 3.7, 2.9)
    diversity = data["diversity"][0]
    for ax, scale in zip(grid[0], diversity["scale"].values, strict=False):
        plot.parameter_map(
            named(diversity.sel(scale=scale), f"{scale} diversity"), ax=ax, vmin=0, vmax=np.log(5)
        )
    grid[0, 2].remove()
    _draw_sections(diversity, grid[1])
    letter([*grid[0, :2], *grid[1]])
    caption = (
        f"Twenty species with a quadratic trade-off on five patches, and three "
        f"sections; a rate that does not vary is 0.001. {_OURS}"
    )
    return Exhibit("4", caption, figure, data)


def _draws() -> Exhibit:
    rules = {"no trade-off": (None, 1), "linear": ("linear", 2), "quadratic": ("quadratic", 2.5)}
    figure, row = panels(1, 3, 3.2, 3.2)
    letter(row)
    pools = [jm.models.species_pool(jax.random.key(0), 50, 2, *rule) for rule in rules.values()]
    for ax, c, title in zip(row, pools, rules, strict=True):
        ax.plot(*c.T, ".", color="black")
        ax.set(
            title=title,
            xlabel="rate in patch 1",
            ylabel="rate in patch 2",
            aspect="equal",
            xlim=(0, 2.5),
            ylim=(0, 2.5),
        )
    data = xarray.Dataset(
        {"c": (("rule", "species", "patch"), np.array(pools))}, {"rule": list(rules)}
    )
    return Exhibit(
        "S7", "Consumption rates of fifty species. Ours meet each trade-off exactly.", figure, data
    )


def _seven_patches(quick: bool) -> tuple[Exhibit, list[Claim]]:
    distance = np.abs(np.subtract.outer(np.arange(7), np.arange(7)))
    tables = {"S32": 1.5 - distance / 6, "S33": np.where(distance == 0, 1.5, 0.55 - distance / 20)}
    alpha = axis("alpha", np.logspace(-4, 1, 21 if quick else 101), r"consumer dispersal $\alpha$")
    land = jm.Landscape.complete(7)
    models = {
        name: jm.models.ConsumerResource(land, c, 15, "abiotic", renewal=10, e=0.2, m=0.2)
        for name, c in tables.items()
    }
    data = stack(
        {name: communities(model, alpha=alpha, beta=0.0) for name, model in models.items()}
    )
    figure, row = panels(1, 2, 4.8, 3.2)
    letter(row)
    for ax, case in zip(row, data["diversity"], strict=True):
        plot.lines(named(case.T, "diversity"), ax=ax).set_title(
            f"rates {case['case'].item()}", size=10
        )
    hump, rise = data["diversity"].sel(scale="local")
    printed = [50, 60, 1500, 400, 300]
    decades = np.logspace(-4, 0, 5)
    times = [
        -1 / data["dominant"][0].sel(alpha=factor * decades, method="nearest") for factor in (1, 10)
    ]
    winners = np.flatnonzero(data["biomass"][0, -1]) + 1
    claims = [
        claim(
            "With the rates of Loreau et al., local diversity is humped in dispersal.",
            "yes",
            f"{hump[0]:.2f}, up to {hump.max():.2f}, down to {hump[-1]:.2f}",
            hump.max() > hump[[0, -1]] + 0.5,
        ),
        agrees("With those rates, this species alone survives fast dispersal.", 4, winners, 0),
        claim(
            "With stronger specialists, local diversity stays high at fast dispersal.",
            "yes",
            f"{rise[-1]:.2f}, of at most ln 7 = 1.95",
            rise[-1] > 0.9 * rise.max(),
        ),
        agrees(
            "The intrinsic time scales at α = 0.0001 to 1 are these, to 10% (appendix S6).",
            printed,
            times[0].round(),
            0.1,
        ),
        agrees(
            "They are these at ten times those α, as if the appendix had scaled α differently.",
            printed,
            times[1].round(),
            0.1,
        ),
    ]
    return Exhibit(
        "S12",
        "Seven specialists on seven patches in a constant environment, with no resource dispersal.",
        figure,
        data,
    ), claims


def _claims(data: xarray.Dataset) -> list[Claim]:
    consumers, both, resource = _sections(data["diversity"])
    most = data["richness"].sel(scale="regional").max().item()
    count = data.sizes["case"]
    # A linear trade-off makes all species equally good generalists, so nothing ever wins outright.
    local = both.sel(scale="local").drop_sel(case="linear")
    humped = local.max("rate") > local.isel(rate=[0, -1]).max("rate") + 0.05
    gap = abs(consumers.isel(rate=-1).diff("scale")).max().item()
    ends = consumers.sel(scale="local").isel(rate=-1)
    regional = resource.sel(scale="regional")
    return [
        claim(
            "No more species coexist than there are patches.",
            "at most 5",
            f"at most {most:g}",
            most <= 5,
        ),
        claim(
            "The equilibrium is stable for every pool and rate.",
            "yes",
            f"at {data['stable'].sum().item()} of {data['stable'].size} points",
            data["stable"],
        ),
        claim(
            "When both move, local diversity is humped in dispersal.",
            "yes",
            f"in {humped.sum().item()} of {humped.size} pools without a linear trade-off",
            humped,
        ),
        claim(
            "When only consumers move fast, local and regional diversity meet.",
            "equal",
            f"within {gap:.1g} in {count} pools",
            gap < 0.01,
        ),
        claim(
            "Where they meet varies from pool to pool, so there need be no hump.",
            "from low to high",
            show(np.sort(ends), 2),
            ends.max() - ends.min() > 0.5,
        ),
        claim(
            "When only the resource moves, regional diversity falls.",
            "yes, to zero in the limit",
            f"from {regional[:, 0].mean():.2f} to {regional[:, -1].mean():.2f} on average",
            regional[:, -1] < regional[:, 0],
        ),
    ]
