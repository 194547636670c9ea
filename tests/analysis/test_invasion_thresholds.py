"""Thresholds at which a species arrives or is lost, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxmeta as jm

ONE = jm.Landscape.complete(1)


class SIS(jm.Metacommunity):
    beta: float = 1.0
    d_I: float = 1.0
    compartments = ("S", "I")

    def reaction(self, t, y):
        susceptible, infected = y
        net = self.beta * susceptible * infected / (susceptible + infected) - infected
        return [-net, net]

    def dispersal(self):
        return [1, self.d_I]


class Parasitoid(jm.DiscreteMetacommunity):
    """May's (1978) model. Its power is continued along the tangent below zero."""

    a: float = 1.0
    k: float = 0.8
    K: float = 2.0
    compartments = ("H", "P")

    def growth(self, t, y):
        H, P = y
        escape = (1 + self.a * P / self.k) ** -self.k
        return [H * jnp.exp(0.8 * (1 - H / self.K)) * escape, H * (1 - escape)]


class Competitors(jm.Metacommunity):
    a: float = 1.5
    b: float = 0.5
    compartments = ("A", "B")

    def reaction(self, t, y):
        A, B = y
        return [A * (1 - A - self.a * B), B * (1 - B - self.b * A)]

    def dispersal(self):
        return [0.1, 0.1]

    def initial_state(self):
        return {"A": 0.1, "B": 0.9}


@pytest.mark.parametrize("bounds", [(100, 0.01), (10, 0.1), (0.01, 100)])
def test_a_disease_invades_a_closed_population_at_one_rate_of_movement_from_either_side(bounds):
    land = jm.Landscape.lattice(7, 7)
    beta = np.random.default_rng(0).uniform(0.1, 1.6, 49)
    movement = np.asarray(land.matrix) - np.diag(land.matrix.sum(axis=0))
    exact = brentq(lambda d: scipy.linalg.eigvalsh(np.diag(beta - 1) + d * movement)[-1], 0.01, 100)
    found = jm.threshold(SIS(land, beta=beta), "d_I", bounds)
    assert found.ok and found.kind == "branch"
    assert_allclose(found.value, exact, rtol=1e-8)


@pytest.mark.parametrize("k", [0.3, 0.8, 2.0])
def test_the_loss_of_a_species_is_seen_although_its_curve_bends_at_zero(k):
    model = Parasitoid(ONE, k=k)
    found = jm.threshold(model, "a", (0.9, 0.1))
    assert found.ok and found.destabilises and found.kind == "branch"
    assert_allclose(found.value, 0.5, rtol=1e-8)
    assert_allclose(jm.branch(model, "a", (0.9, 0.1)).special_points.value, [0.5], rtol=1e-8)


@pytest.mark.parametrize("bounds", [(0.9, 0.1), (0.1, 0.9)])
def test_an_invasion_feels_the_residents_although_a_power_is_continued_below_zero(bounds):
    def arrival(K):
        return jm.threshold(Parasitoid(ONE, K=K), "a", bounds).value

    assert_allclose(jax.grad(arrival)(2.0), -1 / 2**2, rtol=1e-8)


def test_so_does_an_invaders_rate_of_growth():
    class Grazer(Competitors):
        def reaction(self, t, y):
            A, B = y
            return [A * (self.a - A) - A**1.3 * B, B * (A**1.3 - self.b)]

    def rate(a):
        return jm.metrics.invasion_rate(Grazer(ONE, a=a), "B")

    assert_allclose(jax.jvp(rate, (2.0,), (1.0,)), [2**1.3 - 0.5, 1.3 * 2**0.3], rtol=1e-6)


@pytest.mark.parametrize("trace", [1e-20, 1e-40, 1e-150, 5e-324])
def test_the_end_of_a_long_simulation_serves_as_a_start(trace):
    start = np.array([[trace, 3 * trace], [1, 1]])
    model = Competitors(jm.Landscape.complete(2))
    plain = jm.ODE(lambda t, y, p: model.replace(a=p.a).vector_field(t, y), start, a=1.5)
    for one in (model, plain):
        assert_allclose(jm.equilibrium(one, start).y, [[0, 0], [1, 1]], atol=1e-12)
        assert_allclose(jm.threshold(one, "a", (1.5, 0.2), start).value, 1, rtol=1e-8)


def test_a_threshold_says_which_side_is_stable():
    lake = jm.models.PredatorPrey(ONE)
    assert jm.threshold(lake, "K0", (5, 30)).destabilises
    assert not jm.threshold(lake, "K0", (30, 5)).destabilises
    curve = jm.track(lake, "K0", (24, 5), "m", [0.1, 3.0])
    assert list(curve.kind) == ["hopf", "branch"] and list(curve.destabilises) == [False, True]
    assert np.isnan(curve.plot().lines[0].get_ydata()[1])


def test_patches_that_tie_have_no_derivative_of_their_own():
    class Apart(Competitors):
        K: float = 1.0

        def reaction(self, t, y):
            return super().reaction(t, y / self.K)

        def dispersal(self):
            return 0

        def initial_state(self):
            return [0.1, 0.9]

    def arrival(model):
        return jm.threshold(model, lambda m, x: m.replace(a=x * m.a), (1, 0.1)).value

    model = Apart(jm.Landscape.chain(3))
    with pytest.warns(UserWarning, match="single entries of a, so"):
        tied = jm.sensitivity(arrival, model, per_patch=["a", "b"])
    assert np.isnan(tied.elasticity["a"]).all() and np.isfinite(tied.elasticity["b"]).all()
    assert_allclose(jm.sensitivity(arrival, model).elasticity["a"], -1)
    apart = jm.sensitivity(arrival, model.replace(a=[1.5, 1.5, 1.4]))
    assert_allclose(apart.elasticity["a"], [0, 0, -1], atol=1e-9)
