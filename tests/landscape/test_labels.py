"""Labelled values, in any order, give what the plain array in the landscape's order gives."""

import matplotlib.pyplot as plt
import numpy as np
import pandas
import pytest
import xarray
from numpy.testing import assert_array_equal

import jaxmeta as jm
from jaxmeta.analysis.shared.inputs import check_start
from jaxmeta.models.base.compartments import by_compartment
from jaxmeta.models.base.model import state_axes

LAND = jm.Landscape.from_edges([("mill", "oak"), ("oak", "bog")])
PLAIN = np.array([1.0, 2, 3])
SORTED = pandas.Series(PLAIN, LAND.names).sort_index()
MODEL = jm.models.PredatorPrey(LAND)
STATE, TABLE = np.stack([PLAIN, 10 * PLAIN]), pandas.DataFrame({"P": 10 * SORTED, "N": SORTED})
ROWS = {
    "series": SORTED,
    "xarray": SORTED.to_xarray(),
    "dictionary": SORTED.to_dict(),
    "one column": SORTED.to_frame("x"),
}
STATES = {
    "table": TABLE,
    "turned table": TABLE.T,
    "xarray": xarray.DataArray(TABLE),
    "xarray without labels": xarray.DataArray(STATE.T, dims=("patch", "compartment")),
    "rows": [SORTED, 10 * SORTED.to_xarray()],
    "dictionaries": TABLE.to_dict(),
}


class Growth(jm.Metacommunity):
    r: float = 1.0
    compartments = ("N",)

    def reaction(self, t, y):
        return self.r * y

    def dispersal(self):
        return 1.0


@pytest.mark.parametrize("row", ROWS.values(), ids=ROWS)
def test_a_value_for_each_patch(row):
    assert_array_equal(MODEL.replace(K0=row).K0, PLAIN)
    assert_array_equal(Growth(LAND, r=row).r, PLAIN)
    fleeing = MODEL.replace(responds_to={"P": "density"}, responsiveness={"P": row})
    assert_array_equal(fleeing.responsiveness, [0 * PLAIN, PLAIN])
    ax = jm.plot.network(LAND, row, positions=TABLE)
    assert_array_equal(ax.collections[-1].get_array(), PLAIN)
    assert_array_equal(ax.collections[-1].get_offsets(), STATE[::-1].T)
    plt.close(ax.figure)


@pytest.mark.parametrize("state", STATES.values(), ids=STATES)
def test_a_value_for_each_compartment_and_patch(state):
    assert_array_equal(check_start(MODEL, state), STATE)
    assert_array_equal(by_compartment("noise", state, state_axes(MODEL)), STATE)


def test_a_start_may_be_one_number_for_each_compartment_but_must_have_them_all():
    assert_array_equal(check_start(MODEL, {"P": 2, "N": SORTED}), [PLAIN, [2, 2, 2]])
    with pytest.raises(ValueError, match=r"lacks \['P'\]"):
        check_start(MODEL, {"N": 1})
    with pytest.raises(ValueError, match="the compartments differ in the names"):
        check_start(MODEL, TABLE.rename(columns={"N": "prey", "P": "predator"}))


def test_a_square_table_is_turned_so_that_its_patches_come_last():
    c = pandas.DataFrame({"a": SORTED, "b": 2 * SORTED, "c": 5 * SORTED})
    for given in (c, c.T, xarray.DataArray(c), [c[x] for x in c]):
        assert_array_equal(jm.models.ConsumerResource(LAND, given).c, np.outer([1, 2, 5], PLAIN))


def test_stages_are_joined_by_patch():
    rates = xarray.DataArray(SORTED).expand_dims(["to", "from"], [1, 2])
    for F in (rates, {name: [[x]] for name, x in SORTED.items()}):
        model = jm.models.StageStructured(LAND, S=[[0.0]], F=F)
        assert_array_equal(model.F.ravel(), PLAIN)
    assert_array_equal(jm.project(model, 1, [SORTED]).ys[0, 0], PLAIN)


def test_a_series_in_time_is_joined_by_patch():
    rows = [SORTED, 10 * SORTED[::-1]]
    for values in (rows, xarray.DataArray(pandas.DataFrame(rows))):
        model = MODEL.replace(K0=jm.Forcing.from_series([0, 1], values))
        assert_array_equal([model.at_time(t).K0 for t in (0, 1)], STATE)


def test_labels_that_cannot_be_joined_are_not_dropped_in_silence():
    for labels in (["x", "y", "z"], ["BOG", "MILL", "OAK"]):
        with pytest.raises(ValueError, match="K0 and the patches differ"):
            MODEL.replace(K0=SORTED.set_axis(labels))
    with pytest.raises(ValueError, match="r and the patches differ"):
        Growth(LAND, r=SORTED.rename(str.upper))
    with pytest.raises(ValueError, match="r is labelled by patch"):
        jm.models.Competition(LAND, r=SORTED, K=1, a=np.eye(3))
    with pytest.raises(ValueError, match="must return a plain array"):
        MODEL.replace(K0=lambda t: SORTED)
    with pytest.raises(ValueError, match="labelled in different orders"):
        jm.sweep(lambda x: x, {"x": [SORTED, SORTED[::-1]]})
    with pytest.warns(UserWarning, match="in the order bog, mill, oak"):
        jm.sweep(lambda x: x, {"x": [SORTED, 2 * SORTED]})


def test_labels_that_only_count_go_by_position():
    assert_array_equal(MODEL.replace(K0=pandas.Series(PLAIN)).K0, PLAIN)
    assert_array_equal(check_start(MODEL, pandas.DataFrame(STATE)), STATE)
