import jax
import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxmeta as jm
from jaxmeta.models import FoodWeb

ONE, RING = jm.Landscape.complete(1), jm.Landscape.ring(3)
PAIR = [[0, 0], [1, 0]]


def by_loops(web, h, c, K):
    """The equations link by link, on a ring."""
    eats, masses = np.asarray(web.feeding) > 0, np.asarray(web.body_masses)

    def field(t, y):
        B = np.abs(y.reshape(len(eats), -1))
        change = 0.1 * ((np.roll(B, 1, 1) + np.roll(B, -1, 1)) / 2 - B)
        for i, diet in enumerate(map(np.flatnonzero, eats)):
            x = 0.314 * masses[i] ** -0.25
            change[i] += -x * B[i] if len(diet) else B[i] * (1 - B[i] / K)
            for j in diet:
                F = B[j] ** h / len(diet) / (0.5**h * (1 + c * B[i]) + (B[diet] ** h).mean(axis=0))
                change[i] += x * 8 * B[i] * F
                change[j] -= x * 8 * B[i] * F / (0.85 if eats[j].any() else 0.45)
        return change.ravel()

    return field


@pytest.mark.parametrize(("h", "c"), [(2, 0), (1, 0.5), (1.2, 0)])
def test_a_niche_web_runs_as_scipy_runs_its_equations(h, c):
    K = np.array([1, 2, 3])
    web = FoodWeb.from_niche(RING, 8, 0.2, seed=1, h=h, c=c, K=K)
    ts, y0 = np.linspace(0, 20, 5), np.ravel(web.initial_state())
    truth = solve_ivp(by_loops(web, h, c, K), (0, 20), y0, "DOP853", ts, rtol=1e-11, atol=1e-14).y.T
    assert_allclose(jm.simulate(web, ts).ys.reshape(5, -1), truth, rtol=1e-6)


@pytest.mark.slow
def test_gradients_through_explicit_and_implicit_steps_agree_with_finite_differences():
    web = FoodWeb.from_niche(RING, 8, 0.2, seed=1, K=[1, 2, 3])

    def total(x, d):
        return jm.simulate(web.replace(h=x[0], Z=x[1], d=d), [0, 7, 20], rtol=1e-10).ys.sum()

    x, gradient = np.array([2.0, 10]), jax.jit(jax.grad(total))
    for d in (0.1, 1e4):
        differences = [(total(x + h, d) - total(x - h, d)) / 2e-4 for h in 1e-4 * np.eye(2)]
        assert_allclose(gradient(x, d), differences, rtol=1e-5)


@pytest.mark.slow
def test_a_consumer_and_its_resource_cycle_where_yodzis_and_innes_say():
    found = jm.threshold(FoodWeb(ONE, PAIR, "row", h=1), "K", (0.2, 5))
    assert_allclose(found.value, 0.5 * (8 + 1) / (8 - 1), rtol=1e-9)


def test_niche_webs_have_their_connectance_and_a_producer_under_all():
    for seed in range(5):
        web = FoodWeb.from_niche(ONE, 30, 0.15, seed)
        assert abs(web.feeding.mean() / 0.15 - 1) <= 0.03 and web.producers.any()
        for diet in map(np.flatnonzero, np.asarray(web.feeding)):
            assert (np.diff(diet) == 1).all()


def test_tables_are_joined_by_species_name():
    table = pandas.DataFrame([[0, 0], [0, 1]], ["hare", "grass"], ["grass", "hare"])
    web = FoodWeb(ONE, table, "column", masses=pandas.Series({"grass": 1, "hare": 50}))
    assert web.compartments == ("hare", "grass")
    assert_allclose([web.trophic_levels, web.body_masses], [[2, 1], [50, 1]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FoodWeb(ONE, PAIR), "never guessed"),
        (lambda: FoodWeb(ONE, [[0, 1], [1, 0]], "row"), "links to a producer"),
        (lambda: FoodWeb(ONE, [[0, 0, 0], [1, 0, 0]], "row"), "feeding must have shape"),
        (lambda: FoodWeb(ONE, PAIR, "row", h=0.5), "at least 1"),
        (lambda: FoodWeb(ONE, PAIR, "row", names=["a", "a"]), "different names"),
        (lambda: FoodWeb.from_niche(ONE, 30, 0.01), "Raise the connectance"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
