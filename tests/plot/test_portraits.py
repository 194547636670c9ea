"""Phase planes and stability maps against closed forms, and sliders."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose

import jaxmeta as jm
from tests.cases import HAUZY, Allee

ONE = jm.Landscape.complete(1)
LAKE = jm.models.PredatorPrey(ONE, t_h=0.05, K0=14)


def marks(ax):
    words = ("stable", "saddle", "unstable")
    found = [(x.get_label(), *x.get_xydata()[0]) for x in ax.lines if x.get_label() in words]
    return sorted((word, round(x, 6), round(y, 6)) for word, x, y in found)


def nullclines(ax):
    return [x.get_paths()[0].vertices for x in ax.collections if isinstance(x, ContourSet)]


@pytest.mark.parametrize("patches", [1, 2])
def test_the_plane_of_rosenzweig_and_macarthur(patches):
    ax = jm.plot.phase_plane(LAKE.replace(landscape=jm.Landscape.complete(patches)), "N", "P")
    prey, predator = nullclines(ax)
    assert_allclose(prey[:, 1], 2 * (1 - prey[:, 0] / 14) * (1 + prey[:, 0] / 4), atol=0.02)
    assert_allclose(predator[:, 0], 4, atol=0.01)
    assert marks(ax) == [("saddle", 0, 0), ("saddle", 14, 0), ("unstable", 4, round(20 / 7, 6))]
    arrows = ax.collections[0]
    assert (np.sign(arrows.V) == np.sign(arrows.X - 4)).all() and not ax.get_title()


def test_axes_starts_and_limits_are_as_given():
    ax = jm.plot.phase_plane(LAKE, "P", "N", starts=[(1, 6)], limits=[(0.5, 4), (1, 9)])
    assert marks(ax) == [("unstable", round(20 / 7, 6), 4)] and ax.get_ylim() == (1, 9)
    (path,) = (x for x in ax.lines if x.get_label() == "trajectory")
    assert path.get_xydata()[0].tolist() == [1, 6]


def test_unequal_patches_give_a_slice_through_the_equilibrium_and_say_so():
    model = HAUZY.replace(E=5)
    ax = jm.plot.phase_plane(model, ("N", 1), ("P", 1), starts=[])
    rest = np.asarray(jm.equilibrium(model).y[:, 1])
    assert ("stable", *rest.round(6)) in marks(ax) and "held fixed" in ax.get_title()
    assert all(np.linalg.norm(line - rest, axis=1).min() < 0.1 for line in nullclines(ax))


def test_one_state_has_a_phase_line():
    ax = jm.plot.phase_plane(Allee(ONE))
    assert marks(ax) == [("stable", 0, 0), ("stable", 2, 0), ("unstable", 0.3, 0)]


def test_a_map_of_one_state_has_a_cobweb_and_a_stability_map():
    logistic = jm.Map(lambda t, y, p: p.r * y * (1 - y / p.K), [0.2], r=2.5, K=1, nonnegative=True)
    ax = jm.plot.phase_plane(logistic, duration=2)
    (path,) = (x for x in ax.lines if x.get_label() == "trajectory")
    assert_allclose(path.get_xydata(), [[0.2, 0.2], [0.2, 0.4], [0.4, 0.4], [0.4, 0.6], [0.6, 0.6]])
    assert marks(ax) == [("stable", 0.6, 0.6), ("unstable", 0, 0)]
    ax = jm.plot.stability_map(logistic, "r", (2.2, 3.4), "K", [1, 2], rows=3)
    assert_allclose(ax.collections[0].get_array()[:, 1], np.log([0.2, 0.8, 1.4]))


def test_a_maps_saddles_are_judged_by_their_multipliers():
    hosts = jm.models.HostParasitoid(ONE, r=0.5)
    assert [word for word, *_ in marks(jm.plot.phase_plane(hosts))] == ["saddle"] * 2 + ["stable"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": "N", "y": "N"}, "different states"),
        ({"x": "N", "y": "Q"}, "'Q'"),
        ({"x": "P"}, "y axis"),
        ({"starts": [1, 2, 3]}, "points"),
        ({"limits": (0, 1), "starts": []}, "rising pair"),
    ],
)
def test_slips_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jm.plot.phase_plane(LAKE, **arguments)


def test_a_stability_map_is_red_exactly_above_its_curve():
    t_h = np.array([0.01, 0.03, 0.05])
    ax = jm.plot.stability_map(LAKE, "K0", (8, 30), "t_h", t_h, rows=7)
    exact = (0.1 + t_h) / (5 * t_h * (0.1 - t_h))
    assert_allclose(ax.lines[-1].get_ydata(), exact)
    assert ((ax.collections[0].get_array() > 0) == (np.linspace(8, 30, 7)[:, None] > exact)).all()


def test_moving_a_slider_redraws_and_compiles_nothing(compilations):
    seen = []

    def picture(model):
        seen.append((float(model.K0), float(model.m)))
        return jm.plot.phase_plane(model)

    K0, m, message, image = jm.plot.sliders(picture, LAKE, K0=(5, 20), m=(0.01, 1)).children
    before = image.value
    compilations.clear()
    K0.value = 8
    m.value = 0.1
    assert seen[-2:] == [(8, 1), (8, 0.1)] and not compilations
    assert image.value != before and not message.value and not plt.get_fignums()


def test_a_slider_takes_a_result_and_shows_an_error(monkeypatch):
    def rest(model):
        if model.K0 == 7:
            raise RuntimeError("<seven>")
        return jm.equilibrium(model)

    K0, message, image = jm.plot.sliders(rest, LAKE, K0=(5, 20)).children
    K0.value = 7
    assert "&lt;seven&gt;" in message.value and bytes(image.value).startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="'K0'"):
        jm.plot.sliders(rest, LAKE, k0=(5, 20))
    with pytest.raises(ValueError, match="K0 must be"):
        jm.plot.sliders(rest, LAKE, K0=(-1, 20))
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    with pytest.raises(ModuleNotFoundError, match=r"\[notebook\]"):
        jm.plot.sliders(rest, LAKE, K0=(5, 20))


def test_a_stability_map_hatches_another_equilibrium_and_draws_a_second_boundary():
    ax = jm.plot.stability_map(LAKE, "K0", (1, 20), "m", [0.9, 1.0], rows=20)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["another equilibrium"]
    arrival, cycles = (line.get_ydata()[1] for line in ax.lines if line.get_color() == "black")
    assert_allclose([arrival, cycles], [4, 12])
