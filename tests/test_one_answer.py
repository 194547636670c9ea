"""Direct, jitted, vmapped and swept calls agree on seeded random models and graphs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmeta as jm
from jaxmeta.numerics import route
from tests.cases import random_matrix

pytestmark = pytest.mark.slow

POINTS = 6


def drawn():
    rng = np.random.default_rng(1)
    links = np.array([random_matrix(rng, 3) for _ in range(POINTS)])
    values = np.exp(rng.normal(0, 0.4, (POINTS, 4))) * [10, 1, 1, 1]
    values[-1, 0] = 0.01
    return np.c_[links.reshape(POINTS, -1), values]


def model_at(point):
    landscape = jm.Landscape.from_matrix(point[:9].reshape(3, 3), "column")
    return jm.models.PredatorPrey(landscape, K0=point[9], m=point[10], d_N=point[11], d_P=point[12])


def onset(point):
    found = jm.threshold(model_at(point), "E", (0, 30))
    return found.value, found.status.code


def rest(point):
    found = jm.equilibrium(model_at(point))
    return found.y.sum(), found.status.code


def final(point):
    run = jm.simulate(model_at(point), [0, 3])
    return run.ys[-1].sum(), run.status.code


@pytest.mark.parametrize("analysis", [onset, rest, final])
def test_values_statuses_and_gradients_agree(analysis):
    def everything(point):
        def by_rates(rates):
            return analysis(jnp.concatenate([point[:9], rates]))

        (value, status), gradient = jax.value_and_grad(by_rates, has_aux=True)(point[9:])
        return {"number": value, "code": status, "gradient": gradient}

    points = drawn()
    direct = jax.tree.map(lambda *x: np.array(x), *map(everything, points))
    # One point at a time is a plain jit, and a chunk is a jitted vmap.
    sizes = 1, POINTS
    others = [jm.sweep(everything, {"point": points}, chunk_size=size) for size in sizes]
    assert np.isfinite(direct["number"]).sum() >= 3
    for other in others:
        assert_array_equal(other["code"], direct["code"])
        assert_allclose(other["number"], direct["number"], rtol=1e-7)
        assert_allclose(other["gradient"], direct["gradient"], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("analysis", ["threshold", "equilibrium", "attractor"])
def test_unlike_points_that_share_lanes_give_what_direct_calls_do(analysis, monkeypatch):
    """Neighbours differ in their links, in who is present, and in whether they fail."""
    monkeypatch.setattr(route, "FEWEST_SEARCHES_IN_LANES", 4)
    rng = np.random.default_rng(2)
    links = np.array([random_matrix(rng, 3) for _ in range(14)]).reshape(14, -1)
    points = np.c_[links, np.exp(rng.normal(0, [1, 0.3, 3, 3], (14, 4))) * [10, 1, 1, 1]]
    points[5, 9] = np.nan

    def function(point):
        if analysis == "threshold":
            return onset(point)
        found = getattr(jm, analysis)(model_at(point))
        return found.y if analysis == "equilibrium" else found.mean, found.status.code

    values, codes = jax.jit(jax.vmap(function))(points)
    assert np.isnan(values[5]).all()
    for point, value, code in zip(
        *(np.delete(x, 5, 0) for x in (points, values, codes)), strict=True
    ):
        expected = function(point)
        assert code == expected[1]
        assert_allclose(value, expected[0], rtol=1e-6, atol=1e-12)
