"""`.plot()` and the notebook's table, for each kind of result."""

import dataclasses
from html.parser import HTMLParser

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

import jaxmeta as jm
from jaxmeta.analysis.shared.labels import Kind, Status
from jaxmeta.inference.posterior import Risk
from jaxmeta.plot import diagrams, placement
from tests.cases import HAUZY, Allee

ODD = ["<b>a&</b>", "$x_^$", "_c"]
LOGISTIC = jm.ODE(lambda t, y, p: y * (p.r - y), [0.5], r=1, nonnegative=True)
HOSTS = jm.models.HostParasitoid(HAUZY.landscape)
RICKER = jm.Map(lambda t, y, p: y * jnp.exp(2.3 * (1 - y)), [0.1], nonnegative=True)
TS = np.linspace(0, 4, 9)


def stages(landscape):
    return jm.models.StageStructured(landscape, [[0]], [[0.8]])


def fitted():
    counts = pandas.DataFrame({"n": 1 / (1 + np.exp(-TS)) + 0.01 * (-1) ** np.arange(9)}, TS)
    return jm.fit(LOGISTIC, counts, "r", observe=[0], restarts=1)


def threshold(K0=18.3, last=30):
    return jm.threshold(HAUZY.replace(K0=K0), "E", (0, last))


def risk():
    thresholds = jax.tree.map(lambda *x: jnp.stack(x), threshold(18), threshold(19))
    return Risk(jnp.array(0.5), jnp.full(2, 0.5), jnp.array(0), jnp.arange(2) > 0, thresholds)


RESULTS = {
    "run": lambda: jm.simulate(HAUZY, TS),
    "run of one state": lambda: jm.simulate(LOGISTIC, TS),
    "projection": lambda: jm.project(stages(jm.Landscape.ring(8)), 5),
    "equilibrium": lambda: jm.equilibrium(HAUZY),
    "equilibrium of many": lambda: jm.equilibrium(Allee(jm.Landscape.ring(50))),
    "threshold": threshold,
    "curve": lambda: jm.track(HAUZY, "E", (0, 30), "d_N", [0.1, 1]),
    "branch": lambda: jm.branch(HAUZY, "E", (0, 30)),
    "special points": lambda: jm.branch(HAUZY, "E", (0, 30)).special_points,
    "modes": lambda: jm.spatial_modes(HAUZY),
    "persistence": lambda: jm.persistence(stages(jm.Landscape.ring(8))),
    "persistence of many": lambda: jm.persistence(stages(jm.Landscape.ring(50))),
    "sensitivity": lambda: jm.sensitivity(lambda m: m.K, HAUZY),
    "run of a map": lambda: jm.simulate(HOSTS, range(9)),
    "fixed point": lambda: jm.equilibrium(HOSTS),
    "curve of a map": lambda: jm.track(HOSTS, "a", (0.11, 0.5), "r", [0.8, 1]),
    "branch of a map": lambda: jm.branch(HOSTS, "a", (0.05, 0.5)),
    "modes of a map": lambda: jm.spatial_modes(HOSTS),
    "risk": risk,
    "cycle of a map": lambda: jm.attractor(RICKER),
    "diversity": lambda: jm.metrics.diversity(np.eye(2)),
    "variability": lambda: jm.metrics.variability(jm.simulate(HAUZY, TS)),
}
SLOW = {
    "cycle": lambda: jm.attractor(HAUZY.replace(E=20)),
    "rest": lambda: jm.attractor(HAUZY),
    "diagram": lambda: jm.diagram(jm.models.PredatorPrey(jm.Landscape.complete(1)), "E", (0, 8)),
    "locus": lambda: jm.locus(HAUZY, "E", (0, 30), "d_N", (0.5, 2)),
    "extinction": lambda: jm.extinction(
        LOGISTIC, TS, noise=jm.Noise(demographic=1.0), key=0, replicates=20
    ),
    "fit": fitted,
}


def drawn(thing, **options):
    ax = thing.plot(**options)
    ax.figure.draw_without_rendering()
    return ax


def notes(ax):
    return " ".join(" ".join(text.get_text() for text in ax.texts).split())


def failed(result):
    """As the analyses leave a result that was not obtained."""
    if hasattr(result, "observations"):
        model = jax.tree.map(lambda x: x * np.nan if hasattr(x, "dtype") else x, result.model)
        return dataclasses.replace(result, model=model, status=Status.of("lost"))

    def spoil(x):
        if isinstance(x, Status):
            return Status(jnp.full_like(x.code, Status.of("lost").code))
        return x * np.nan if jnp.issubdtype(x.dtype, jnp.inexact) else x

    return jax.tree.map(spoil, result, is_leaf=lambda x: isinstance(x, Status))


def cells(thing):
    """The text of a notebook's table, which may hold no other markup than its own."""
    texts = []

    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            assert tag in ("div", "p", "b", "table", "tr", "th", "td", "span")
            if tag in ("p", "th", "td"):
                texts.append("")

        def handle_data(self, data):
            assert data == "$" or "$" not in data
            texts[-1] += data

    Reader().feed(thing._repr_html_())
    return texts


@pytest.mark.parametrize(
    "name", [*RESULTS, *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW)]
)
def test_a_result_has_a_picture_and_a_table_whether_it_failed_or_not(name):
    result = (RESULTS | SLOW)[name]()
    ax = drawn(result)
    assert ax.has_data() and "could not" not in notes(ax)
    assert len(cells(result)) > 2
    ax = drawn(failed(result))
    assert ("could not be followed" in notes(ax)) == (name not in ("diversity", "variability"))
    assert len(cells(failed(result))) > 2


def test_every_kind_of_special_point_has_a_marker():
    kinds = set(Kind.vocabulary) - {"none", "equilibrium", "cycle", "irregular"}
    assert len({diagrams.called(kind) for kind in kinds} - {"no"}) == len(kinds)


def test_a_missing_threshold_is_explained_and_the_axis_keeps_its_range():
    assert str(Status.of("stays_stable")) == notes(drawn(threshold(last=3)))
    ax = drawn(jm.track(HAUZY, "E", (0, 15), ("d_N", "d_P"), [0.1, 1, 10]))
    assert notes(ax).startswith("In part: No threshold") and ax.get_xlim()[1] > 10
    assert_allclose(ax.lines[0].get_ydata(), [9.64, 14.04, np.nan], atol=0.01)


def test_bars_and_lines_hold_the_chosen_states():
    rest = jm.equilibrium(HAUZY.replace(E=5))
    assert_allclose([bar.get_height() for bar in drawn(rest).patches], rest.y.ravel())
    assert_allclose([bar.get_height() for bar in drawn(rest, state="P").patches], rest.y[1])
    run = jm.simulate(HAUZY, TS)
    ax = drawn(run, state=("P", 1))
    assert_allclose(ax.lines[0].get_xydata(), np.c_[TS, run.ys[:, 1, 1]])
    assert ax.get_ylabel() == "P in patch 1"
    with pytest.raises(ValueError, match="'Q'"):
        run.plot(state="Q")
    with pytest.raises(ValueError, match="below 2"):
        run.plot(state=("N", 2))


def test_many_patches_are_drawn_as_space_against_time():
    run = jm.project(stages(jm.Landscape.chain(8)), 5)
    assert_allclose(drawn(run).collections[0].get_array(), run.ys[:, 0].T)


@pytest.mark.slow
def test_a_time_series_of_an_attractor_covers_one_period():
    end = SLOW["cycle"]()
    x, y = jm.plot.time_series(end).lines[0].get_data()
    assert_allclose([np.ptp(x), y.max()], [end.period, end.maximum[0, 0]], rtol=2e-3)


def test_a_batch_shows_one_member_and_says_which():
    runs = jax.tree.map(lambda *x: jnp.stack(x), *(jm.simulate(LOGISTIC, TS, [y]) for y in (1, 2)))
    ax = drawn(runs, member=1)
    assert ax.lines[0].get_ydata()[0] == 2 and ax.get_title("right") == "member 1 of 2"
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        runs.plot(member=2)
    with pytest.raises(TypeError, match="inside jit"):
        jax.eval_shape(lambda x: x.plot(), runs)


def test_names_stay_text_in_tables_and_pictures():
    land = jm.Landscape.from_edges(zip(ODD, ODD[1:] + ODD[:1], strict=True))
    assert ", ".join(ODD) in cells(land)
    rest = jm.equilibrium(Allee(land))
    assert set(ODD) <= set(cells(rest)) and "2" in cells(rest)
    assert {"K", "2", "compartments", "N"} <= set(cells(Allee(land)))
    assert len(drawn(land).texts) == len(drawn(rest).get_xticklabels()) == 3
    assert "and 38 more" in cells(RESULTS["equilibrium of many"]())


@pytest.mark.parametrize("side", [4, 20])
def test_a_lattice_with_no_map_is_drawn_with_its_neighbours_close(side):
    land = jm.Landscape.lattice(side)
    grid = np.indices((side, side)).reshape(2, -1).T
    places = placement.by_links(land.links.to_scipy())
    assert np.corrcoef(pdist(places), pdist(grid))[0, 1] > 0.95
    values = np.arange(side**2)
    assert_allclose(drawn(land, values=values).collections[-1].get_array(), values)


def test_a_landscape_from_coordinates_is_drawn_at_them():
    table = pandas.DataFrame({"name": ["a", "b"], "x": [0, 30], "y": [5, 10]})
    ax = drawn(jm.read_landscape(table, scale=20), values={"b": 1, "a": 2})
    assert_allclose(ax.collections[0].get_offsets(), [[30, 10], [0, 5]])


def test_a_result_goes_on_a_landscape_and_the_advice_on_its_layers_works():
    model = HAUZY.replace(K0=[18, 12])
    rest = jm.equilibrium(model)
    with pytest.raises(ValueError, match=r"layer= from \['y_N', 'y_P'\]"):
        model.landscape.plot(rest)
    with pytest.raises(ValueError, match="Choose one row"):
        model.landscape.plot(rest.y)
    dots = drawn(model.landscape, values=rest, layer="y_P").collections[-1]
    assert_allclose(dots.get_array(), rest.y[1])
    found = jm.sensitivity(lambda m: m.K0[0] ** 2 / m.K0[1], model)
    dots = drawn(model.landscape, values=found).collections[-1]
    assert_allclose(dots.get_array(), [2, -1])
    assert dots.norm(0) == 0.5
    dots = drawn(model.landscape, values=[1, 1 + 1e-15]).collections[-1]
    assert_allclose(dots.norm(dots.get_array()), 0.5)


def test_a_legend_covers_no_curve():
    ax = drawn(jm.simulate(HAUZY, TS))
    assert ax.get_legend().get_window_extent().x0 > ax.get_window_extent().x1
