"""The several ways in which people write a model."""

from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxmeta as jm
from tests.cases import TWO, Allee, movement_matrix

pytestmark = pytest.mark.slow


def test_derived_fields_follow_a_replacement():
    class Derived(Allee):
        ratio: float = 0.0

        def __post_init__(self):
            self.ratio = self.r / self.K

    class Built(Allee):
        def __init__(self, landscape, K):
            self.landscape, self.K, self.A = landscape, K, K / 10

    assert Derived(TWO).replace(K=4).ratio == 0.25
    assert Built(TWO, 10).replace(K=40).A == 4
    assert jax.grad(lambda K: Built(TWO, 10).replace(K=K).A)(1.0) == 0.1


def test_a_new_default_must_be_annotated_and_keeps_its_checks():
    with pytest.raises(TypeError, match="K0: float = 30"):

        class Ignored(jm.models.PredatorPrey):
            K0 = 30

    class Hardy(jm.models.PredatorPrey):
        m: float = 0.5

    assert Hardy(TWO).m == 0.5
    with pytest.raises(ValueError, match="m must"):
        Hardy(TWO, m=-1)


def test_counts_stay_whole_and_nested_numbers_get_gradients():
    class Pair(NamedTuple):
        a: float
        b: float

    class Nested(Allee):
        count: int = 3
        pair: Pair = Pair(1, 2)
        table: dict = eqx.field(default_factory=lambda: {"c": 4})

    gradient = eqx.filter_grad(lambda m: len(range(m.count)) * m.pair.b * m.table["c"])(Nested(TWO))
    assert (gradient.pair.b, gradient.table["c"]) == (12, 6)


def test_labelled_values_are_joined_by_name():
    frame = pd.DataFrame([[1, 0], [0, 2]], index=["a", "b"], columns=["b", "a"])
    land = jm.Landscape.from_matrix(frame, "row")
    assert land.names == ("a", "b")
    assert_allclose(land.matrix, [[0, 2], [1, 0]])
    assert_allclose(Allee(land, K=pd.Series({"b": 5, "a": 10})).K, [10, 5])
    with pytest.raises(ValueError, match=r"K and the patches differ.*'c'"):
        Allee(land, K=pd.Series({"c": 5, "a": 10}))


class ThetaLogistic(jm.Metacommunity):
    theta: float = 0.5
    h: float = 0.0
    d: float = 0.1
    compartments = ("N",)

    def reaction(self, t, y):
        return {"N": y[0] * (1 - (y[0] / 10) ** self.theta - self.h)}

    def dispersal(self):
        return self.d * jnp.ones(self.landscape.patches)


def test_a_fractional_power_works_at_zero_density():
    model, y0 = ThetaLogistic(jm.Landscape.chain(3)), [[1.0, 0, 0]]
    L = 0.1 * movement_matrix(model.landscape.matrix, "diffusion")
    expected = solve_ivp(
        lambda t, y: y * (1 - np.sqrt(abs(y) / 10)) + L @ y, (0, 5), y0[0], rtol=1e-11, atol=1e-14
    )
    assert_allclose(jm.simulate(model, [0, 5], y0).ys[-1, 0], expected.y[:, -1], rtol=1e-6)
    assert_allclose(jm.equilibrium(model).y, 10)
    assert_allclose(jm.equilibrium(model.replace(h=2)).y, 0, atol=0)
    # The density is (1 - h)^(1 / theta), which meets zero at a tangent or upright.
    for theta in (0.1, 0.5, 1, 1.5, 2.5):
        assert_allclose(jm.threshold(model.replace(theta=theta), "h", (2, 0)).value, 1, rtol=1e-8)

        def lost(factor, theta=theta):
            harvest = jm.threshold(
                model.replace(theta=theta), lambda m, x: m.replace(h=factor * x), (0, 2)
            )
            assert harvest.kind == "branch"
            return harvest.value

        assert_allclose(jax.jvp(lost, (1.0,), (1.0,)), [1, -1], rtol=1e-8)


def test_a_seasonal_harvest_is_seen_by_every_solver_and_has_no_equilibrium():
    model = jm.ODE(lambda t, y, p: -y * ((t % 365 > 50) & (t % 365 < 55)), 1.0)
    for options in ({}, {"solver": diffrax.Tsit5()}):
        assert_allclose(jm.simulate(model, np.arange(101), **options).ys[-1], np.exp(-5), rtol=1e-5)
    assert jm.equilibrium(model).status == "forced"
