import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.models import NutrientChain
from tests.cases import HAUZY, TWO
from tests.textbook import expect, planar, spatial

pytestmark = pytest.mark.slow


def test_a_period_that_grows_without_bound():
    model = planar("harvested", (1 / 3, 2))
    equilibria, whole = jm.diagram(model, "p", (0, 1))
    assert whole.status[-1] == "infinite_period" and whole.period[-2] > 80
    assert whole.stable[1:-1].all() and len(whole.special_points) == 0
    short = jm.cycles(model, "p", (0, 1), start=equilibria, max_period=36)
    assert_allclose([short.period[-2], short.value[-2]], [36, 0.70794090166], rtol=1e-6)
    labels = [text.get_text() for text in jm.plot.diagram(equilibria, whole).get_legend().texts]
    assert {"stable cycle", "unstable equilibrium", "Hopf"} <= set(labels)


def test_cycles_that_join_two_hopf_points_are_followed_once():
    found = jm.cycles(planar("window", (0, 0), q=0.2), "p", (0, 1))
    assert (found.curve == 0).all() and found.ok.all()
    assert_allclose(found.value[np.array([0, -1])], [0.2321, 0.6321], rtol=1e-6)
    growth = (0.04 - (found.value - 0.4321) ** 2)[1:-1]
    assert_allclose(found.maximum[1:-1, 0] ** 2, growth, atol=1e-8)
    assert_allclose(found.multipliers[1:-1, 0], np.exp(-4 * np.pi * growth), rtol=1e-7)


def test_a_fold_of_cycles_and_a_period_have_their_closed_forms_and_gradients():
    def numbers(q):
        model = planar("bautin", (0, 0), q=1.0).replace(q=q)
        found = jm.cycles(
            model, "p", (-1, 1), start=jm.branch(planar("bautin", (0, 0), q=1.0), "p", (-1, 1))
        )
        (fold,) = found.special_points
        return jnp.stack([fold.value, fold.period, found.period[-1], found.maximum[-1, 0]])

    def exact(q):
        squared = q / 2 + jnp.sqrt(q**2 / 4 + 1)
        periods = 2 * jnp.pi / (1 + jnp.stack([q / 2, squared]))
        return jnp.r_[-(q**2) / 4, periods, jnp.sqrt(squared)]

    assert_allclose(numbers(1.0), exact(1.0), rtol=1e-7)
    assert_allclose(jax.jacrev(numbers)(1.0), jax.jacrev(exact)(1.0), rtol=1e-6)


def test_the_unstable_cycles_of_lorenz():
    model = spatial("lorenz", (7, 7, 19))
    found = jm.cycles(model, "p", (20.000000734, 30))
    assert_allclose(found.period[-1], 0.87655220549, rtol=1e-6)
    assert not found.stable.any() and len(found.special_points) == 0


def test_the_stable_cycle_of_lorenz_doubles():
    model = spatial("lorenz", (1, 1, 200), p=280)
    start = jm.attractor(model)
    found = jm.cycles(model, "p", (220, 300), start=start)
    expect(found, {"period_doubling": [229.40670857]})
    doubled = found.period[found.curve == found.curve[-1]]
    assert_allclose(doubled[0], 2 * found.special_points[0].period)
    assert found.value[-1] == 220 and found.stable[-1]


def test_the_electronic_oscillator():
    model = spatial("oscillator", (0, 0, 0))
    equilibria = jm.branch(model, "p", (-0.9, -0.55))
    expect(equilibria, {"hopf": [-0.58933650799]})
    found = jm.cycles(model, "p", (-0.616, -0.55), start=equilibria)
    points = {"fold": [-0.58433479734], "branch": [-0.58702902704], "torus": [-0.59165021664]}
    expect(found, points | {"period_doubling": [-0.6149552561]})


def test_a_closed_system():
    found = jm.cycles(NutrientChain.closed(TWO), "d_N", (0, 4))
    assert_allclose(found.period[np.array([0, -1])], [4.0000076657, 6.945553529], rtol=1e-6)
    assert_allclose(found.minimum[-1, :, 0], [0.6338444, 0.3247915, 0.0467655], rtol=1e-6)
    assert_allclose(found.multipliers[-1, 0], 0.428904, rtol=1e-5)


def test_slow_and_fast_dispersal():
    for d, E, period, least in [
        (1e-3, 11.7, 2.7124186753, 0.06858967),
        (1e3, 21.7, 2.2582421034, 0.90673574),
    ]:
        model = HAUZY.replace(d_N=d, d_P=d)
        found = jm.cycles(model, "E", (0, E), start=jm.threshold(model, "E", (0, 30)))
        assert_allclose([found.period[-1], found.minimum[-1, 0, 1]], [period, least], rtol=1e-6)
    found = jm.cycles(HAUZY, "E", (0, 15), start=jm.threshold(HAUZY, "E", (0, 30)))
    assert_allclose(found.period[0], 2.1931550167, rtol=1e-6)


def test_bad_starts():
    model = planar("circle", (1, 0))
    folds = jm.branch(model, "p", (0, 2))
    assert list(jm.cycles(model, "p", (0, 2), start=folds).status) == ["no_start"]
    with pytest.raises(ValueError, match="start must be a hopf, but its kind is fold"):
        jm.cycles(model, "p", (0, 2), start=folds.special_points[0])
    with pytest.raises(TypeError, match="start must be a result"):
        jm.cycles(model, "p", (0, 2), start=[1, 0])
    with pytest.raises(ValueError, match=r"shape \(2,\), but the model's has shape \(2, 2\)"):
        jm.cycles(HAUZY, "E", (0, 2), start=folds)
