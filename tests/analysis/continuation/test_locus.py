import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.models import NutrientChain
from tests.differential import curves
from tests.differential.cases import Case
from tests.differential.families import FAMILIES
from tests.textbook import expect, planar

pytestmark = pytest.mark.slow


def follow(model, kind, bounds, along_bounds):
    start = jm.branch(model, "p", bounds).special_points.first(kind)
    return jm.locus(model, "p", bounds, "q", along_bounds, start=start)


def test_the_reactors_folds():
    found = follow(planar("reactor", (0, 0), q=2), "fold", (0, 0.5), (1, 5))
    expect(found, {"cusp": [np.exp(-2)], "bogdanov_takens": [0.10954326752]})
    expect(found, {"cusp": [2.5], "bogdanov_takens": [2.0731849015]}, "along")


def test_bazykins_closed_fold_curve_and_the_hopf_curve_that_ends_on_it():
    model = planar("bazykin", (10 / 7, 1.4), q=0.3)
    folds = follow(model, "fold", (0, 5), (0, 1))
    assert folds.closed and folds.ok.all()
    expect(
        folds,
        {
            "bogdanov_takens": [0.17512759295, 0.006058794394],
            "cusp": [0.003568419362, 2.8023612103],
        },
    )
    expect(
        folds,
        {
            "bogdanov_takens": [0.45362432778, 0.86070445931],
            "cusp": [0.90123269193, 0.088767308061],
        },
        "along",
    )
    hopf = follow(model, "hopf", (0, 5), (0, 1))
    expect(hopf, {"bogdanov_takens": [0.45362432778]}, "along")
    assert hopf.special_points.index[0] == np.flatnonzero(hopf.curve == 0)[-1]
    ax = jm.plot.diagram(folds, hopf)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("q", "p")


def test_a_generalised_hopf_point():
    found = follow(planar("bautin", (0, 0), q=1), "hopf", (-1, 1), (-1, 2))
    expect(found, {"generalised_hopf": [0]}, "along")
    assert_allclose(found.lyapunov_coefficient, 2 * found.along, atol=1e-9)


def test_an_invasion_round_its_turning_points():
    found = follow(planar("invader", (0, 1), q=0.3), "branch", (-2, 2), (-2, 2))
    assert found.closed and len(found.special_points) == 0
    assert_allclose(found.value**2 + found.along**2, 1, rtol=1e-9)


def test_the_gradient_of_a_cusp():
    def cusp(unit):
        model = planar("reactor", (0, 0), q=2)
        start = jm.branch(model, "p", (0, 0.5)).special_points.first("fold")
        found = jm.locus(model.replace(unit=unit), "p", (0, 0.5), "q", (1, 5), start=start)
        point = found.special_points.first("cusp")
        return jnp.stack([point.value, point.along])

    assert_allclose(jax.jacrev(cusp)(1.0), [np.exp(-2), 0], atol=1e-7)


def test_an_invasion_of_a_closed_system():
    model = NutrientChain.closed(jm.Landscape.complete(1))
    found = jm.locus(model, "S", (1, 20), "delta_C", (1, 4))
    assert found.kind == "branch" and found.ok.all() and np.ptp(found.along) == 3
    assert_allclose(found.value, 5 / 12 + 6 * found.along / (6 - found.along), rtol=1e-9)


def test_bad_starts():
    model = planar("circle", (1, 0))
    with pytest.raises(
        ValueError, match="value of q must lie between the bounds 1 and 2, but is 0"
    ):
        jm.locus(model, "p", (0, 2), "q", (1, 2))
    with pytest.raises(TypeError, match="one special point"):
        jm.locus(model, "p", (0, 2), "q", (0, 2), start=jm.branch(model, "p", (0, 2)))


def test_an_invader_stays_absent_along_a_long_curve_of_invasions():
    (family,) = (x for x in FAMILIES if x.name == "intraguild predation")
    case = Case.drawn(family, 5)
    first, second = (curves.scaling(case, name) for name in list(case.values)[:2])
    model = case.model()
    start = jm.threshold(model, first, (1, 4), case.y0())
    found = jm.locus(model, first, (1, 4), second, (0.7, 1.4), start=start, value=1)
    assert found.ok.all() and not len(found.special_points)
    assert (found.y[:, 1] / case.units[1]).max() < 1e-12
    last = jm.threshold(second(model, found.along[-1]), first, (1, 4), case.y0())
    assert_allclose(found.value[-1], last.value, rtol=1e-7)


def test_a_start_with_other_totals_is_refused():
    model = NutrientChain.closed(jm.Landscape.complete(2), d_N=0.01)
    y0 = 1.1 * model.initial_state()
    start = jm.threshold(model, "d_N", (0.01, 50), y0)
    assert start.kind == "hopf"
    with pytest.raises(ValueError, match="the same y0"):
        jm.locus(model, "d_N", (0.01, 50), "d_A", (0, 0.1), start=start)
    with pytest.raises(ValueError, match="the same y0"):
        jm.cycles(model, "d_N", (0.01, 50), start=start)
    found = jm.locus(model, "d_N", (0.01, 50), "d_A", (0, 0.1), y0, start=start)
    assert_allclose(found.value[0], start.value, rtol=1e-7)
