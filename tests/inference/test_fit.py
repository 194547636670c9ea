import pickle
from pathlib import Path

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmeta as jm
from examples import coverage, veilleux
from jaxmeta.inference.observations import gather

DATA = Path(__file__).parents[3] / "shared/data"
real_data = pytest.mark.skipif(
    not DATA.exists(), reason="the real series are not beside this clone"
)
slow = pytest.mark.slow


def _decay(t, y, p):
    return -p.a * p.b * y


DECAY = jm.ODE(_decay, [1.0], a=2, b=1)
RNG = np.random.default_rng(0)
TS = np.sort(RNG.uniform(0, 5, 15))
SEEN = 8 * np.exp(-0.7 * TS + RNG.normal(0, 0.1, 15))
SEEN[4] = np.nan


def test_a_decay_is_the_regression_of_its_logarithm():
    found = jm.fit(DECAY, (TS, SEEN), "a", errors="lognormal")
    ts, logs = np.delete(TS, 4), np.log(np.delete(SEEN, 4))
    line = stats.linregress(ts - ts[0], logs)
    assert found.ok and not found.unidentified
    assert_allclose(
        [found.estimates["a"], found.y0.item()], [-line.slope, np.exp(line.intercept)], rtol=1e-5
    )
    assert_allclose(
        [found.standard_errors["a"], found.r_squared["0"]], [line.stderr, line.rvalue**2], rtol=1e-4
    )
    means = np.exp(line.intercept + line.slope * (ts - ts[0]))
    exact = stats.lognorm(found.sigma["0"], scale=means).logpdf(np.exp(logs)).sum()
    assert_allclose(found.log_likelihood, exact, rtol=1e-6)
    assert_allclose(np.delete(found.predict().to_numpy(), 4), means, rtol=1e-4)

    profile = found.profile("a", [0.6, 0.68, 0.8])
    lost = 14 * np.log1p(((profile["a"] + line.slope) / line.stderr) ** 2 / 12)
    assert_allclose(profile, lost, atol=1e-3)
    assert len(jm.plot.fit(found).lines) == 3 and found.to_xarray()["y0"].dims == (
        "replicate",
        "state",
    )


def test_a_fit_sees_the_present_globals_and_can_be_pickled():
    model = jm.ODE(lambda t, y, p: -p.a * factor * y, [1.0], a=2)
    for factor in np.array([[1.0], [2.0]]):
        found = jm.fit(model, (TS, 8 * np.exp(-0.7 * TS)), "a", restarts=1)
        assert_allclose(found.estimates["a"], 0.7 / factor[0], rtol=1e-5)
    found = jm.fit(DECAY, (TS, SEEN), "a", errors="lognormal")
    assert_allclose(
        pickle.loads(pickle.dumps(found)).profile("a", [0.7]), found.profile("a", [0.7])
    )


@slow
def test_a_stiff_model_is_fitted():
    model = jm.ODE(lambda t, y, p: [-p.a * y[1], 1e7 * (y[0] - y[1])], [5.0, 5.0], a=2)
    data = TS, 5 * np.exp(-0.7 * (TS - TS[0]))
    found = jm.fit(model, data, "a", observe=[0], fit_y0=False, restarts=1)
    assert_allclose(found.estimates["a"], 0.7, rtol=1e-5)


@slow
def test_parameters_that_only_appear_as_a_product_are_named():
    model = jm.ODE(lambda t, y, p: p.c - p.a * p.b * y, [1.0], a=2, b=1, c=1)
    with pytest.warns(UserWarning, match=r"cannot tell apart, or hardly constrain: a, b\. "):
        found = jm.fit(model, (TS, SEEN + 2), ["a", "b", "c"])
    assert np.isinf(found.standard_errors["a"]) and np.isfinite(found.standard_errors["c"])


@slow
def test_replicates_with_an_unobserved_predator_and_known_starts():
    truth, tables = jm.models.PredatorPrey(jm.Landscape.complete(2), E=20), []
    y0 = np.array([[6, 9], [1.5, 1.6]])
    for ts in (TS, 1.5 * TS[:11]):
        prey = jm.simulate(truth, ts, y0).ys[:, 0]
        tables.append(pandas.DataFrame({"total": prey.sum(axis=1), "rich": prey[:, 1]}, ts))
    guess, observe = (
        truth.replace(m=1.6, d_N=0.5, d_P=0.5, alpha=0.9),
        {"rich": ("N", 1), "total": "N"},
    )
    found = jm.fit(
        guess.replace(alpha=1),
        tables,
        ["m", ("d_N", "d_P")],
        y0,
        observe=observe,
        fit_y0=False,
        sigma=0.1,
    )
    assert found.ok
    assert_allclose([found.model.m, found.model.d_P, found.estimates["d_N = d_P"]], 1, rtol=1e-5)
    assert_allclose(found.y0, [y0, y0])


@slow
def test_cycles_are_recovered_from_afar_and_intervals_cover_the_truth():
    rows = pandas.concat(map(coverage.trial, range(12)))
    assert rows["ok"].all() and (rows["estimate"] / rows["truth"]).between(0.6, 1.6).all()
    assert 0.85 < rows.eval("low <= truth <= high").mean() < 1


@slow
@real_data
def test_veilleuxs_cultures():
    found = veilleux.fitted(DATA / "veilleux/vr.raw_fixed.txt")
    assert found.ok and min(found.r_squared.values()) > 0.4
    assert jm.attractor(found.model).period == pytest.approx(5, abs=0.2)


@slow
@real_data
@pytest.mark.filterwarnings("ignore:The data cannot tell apart")
def test_a_chemostat_series_with_missing_cells():
    table = jm.read_series(DATA / "blasius/C1.csv").loc[:40]
    rates = {"r": 1.5, "K0": 3, "a": 0.1, "t_h": 1, "e": 10, "m": 0.5}
    guess = jm.models.PredatorPrey(jm.Landscape.complete(1), **rates)
    found = jm.fit(guess, table, list(rates), observe=dict(zip(table.columns, "NP", strict=False)))
    assert table.iloc[:, :2].isna().any(axis=None) and min(found.r_squared.values()) > 0
    misfit = (found.predict() - table.iloc[:, :2]).pow(2).mean() ** 0.5
    assert_allclose(misfit, list(found.sigma.values()), rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": "c"}, "Unknown parameter to fit: 'c'"),
        ({"errors": "log"}, "Unknown errors"),
        ({"data": (TS, SEEN - 1), "errors": "lognormal"}, "values of zero or less"),
        ({"data": (TS, SEEN[:3])}, "a row for each"),
        ({"data": (TS, np.c_[SEEN, SEEN])}, "2 columns, but 1 quantities"),
        ({"data": (TS, SEEN * np.nan)}, "has no observation"),
        ({"data": pandas.DataFrame({"hare": SEEN}, TS)}, "observe={'hare': state}"),
        ({"observe": [3]}, r"observe names 3, but the state has shape \(1,\)"),
        ({"model": DECAY.replace(a=0)}, "on the edge of its range"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        jm.fit(**{"model": DECAY, "data": (TS, SEEN), "parameters": "a"} | arguments)


def test_tables_that_are_not_yet_wide_and_indexed_by_time_are_refused_with_the_remedy():
    land = jm.Landscape.from_edges([("mill", "mere")])
    model = jm.models.PredatorPrey(land, K0={"mere": 5, "mill": 7})
    assert model.K0.tolist() == [7, 5]
    long = pandas.DataFrame({"day": [0, 0, 2, 2], "pond": ["mill", "mere"] * 2, "N": [1, 2, 3, 4]})
    dated = pandas.DataFrame({"N": [1, 2]}, pandas.to_datetime(["2024-05-01", "2024-05-03"]))
    for table, remedy in [
        ("counts.csv", "read_series"),
        (long, "set_index"),
        (jm.read_series(long), "pivot"),
        (dated, "For days"),
    ]:
        with pytest.raises((TypeError, ValueError), match=remedy):
            jm.fit(model, table, "r")
    with pytest.warns(UserWarning, match="pivot"):
        jm.read_series(long, columns=["N"])
    wide = jm.read_series(long).pivot(columns="pond")
    for observe in (None, list(wide.columns)):
        seen = gather(model, wide, observe)
        assert seen.observe(model, np.array([[1, 2], [0, 0]])).tolist() == wide.iloc[0].tolist()
