import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxmeta as jm
from tests.cases import TWO, Allee


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_a_time_series_has_a_distinct_labelled_line_for_each_state(ax):
    run = jm.simulate(Allee(TWO), np.arange(4))
    assert jm.plot.time_series(run, ax=ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "density")
    assert [line.get_label() for line in ax.lines] == ["N, patch = 0", "N, patch = 1"]
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()
    assert_allclose(ax.lines[1].get_ydata(), run.ys[:, 0, 1])


def test_a_map_puts_its_first_dimension_along_x_on_a_suitable_scale(ax):
    values = jm.sweep(lambda d, E: d + E, {"d": [0.01, 1, 100], "E": [0, 1]})["value"]
    jm.plot.parameter_map(values, ax=ax)
    assert (ax.get_xlabel(), ax.get_xscale(), ax.get_yscale()) == ("d", "log", "linear")
    assert_allclose(ax.get_xlim(), [1e-3, 1e3])
    assert_allclose(ax.collections[0].get_array(), values.T)
    jm.plot.parameter_map(values > 50, ax=ax)
    assert [len(cells.get_paths()) for cells in ax.collections[1:]] == [4, 2]
    with pytest.raises(ValueError, match="two dimensions"):
        jm.plot.parameter_map(values[0])


def test_an_extrema_diagram_puts_each_point_over_its_parameter(ax):
    maxima = xarray.DataArray([[1, np.nan], [2, 3]], {"E": [10, 20]}, ("E", "extremum"))
    jm.plot.extrema_diagram(xarray.Dataset({"maxima": maxima, "minima": -maxima}), ax=ax)
    points = {tuple(point) for point in ax.lines[0].get_xydata() if np.isfinite(point).all()}
    assert points == {(10, 1), (10, -1), (20, 2), (20, 3), (20, -2), (20, -3)}


def test_a_networks_arrows_run_from_source_to_target(ax):
    land = jm.Landscape.from_edges([("up", "down")])
    jm.plot.network(land, positions=[(0, 5), (0, 0)], ax=ax).figure.draw_without_rendering()
    (arrow,) = ax.patches
    assert arrow.get_path().vertices[0, 1] > 4
    assert [text.get_text() for text in ax.texts] == ["up", "down"]
