"""Stability about a cycle or chaos, against SciPy's figures and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from tests.cases import TWO

pytestmark = pytest.mark.slow

# By SciPy's DOP853 on the variational equations of the antiphase mode.
SLOW_PREY = jm.models.PredatorPrey(TWO, r=1, K0=60, m=1, E=0, d_N=0, d_P=0.01)
WINDOW = 0.25705765422532717, 0.34676227350921773


class Logistic(jm.DiscreteMetacommunity):
    r: float = 4.0
    d: float = 0.1
    compartments = ("N",)

    def growth(self, t, y):
        return self.r * y * (1 - y)

    def dispersal(self):
        return [self.d]

    def initial_state(self):
        return jnp.linspace(0.3, 0.32, self.landscape.patches)[None]


RICKER = jm.Map(lambda t, y, p: y * jnp.exp(p.r * (p.K - y)), [0.5], r=2.2, K=1.0)


def test_the_antiphase_mode_of_a_predator_prey_cycle():
    for d_P, growth in [(0.01, -0.004356399018726256), (10**-1.5, -0.024513082573191014)]:
        modes = jm.spatial_modes(SLOW_PREY.replace(d_P=d_P), about="attractor")
        assert modes.ok and modes.stable
        assert_allclose(modes.growth, [0, growth], atol=1e-8)
    inside = jm.spatial_modes(SLOW_PREY.replace(d_P=0.3), about="attractor")
    assert not inside.stable and inside.critical == 1


def test_a_sharp_cycle_has_its_least_period():
    assert_allclose(jm.attractor(SLOW_PREY.replace(d_P=1)).period, 29.542472253871438, rtol=1e-8)


def test_a_narrow_window_of_lost_synchrony_is_found_from_both_sides():
    for bounds, edge in zip([(0.01, 10), (10, 0.01)], WINDOW, strict=True):
        onset = jm.threshold(SLOW_PREY, "d_P", bounds, about="attractor")
        assert onset.kind == "period_doubling"
        assert_allclose([onset.value, onset.frequency], [edge, np.pi], rtol=1e-6)


def test_coupled_chaos_synchronises_where_the_closed_form_says():
    for d in (0.1, 0.24, 0.26):
        modes = jm.spatial_modes(Logistic(TWO, d=d), about="attractor")
        assert_allclose(modes.growth, np.log([2, 2 * (1 - 2 * d)]), atol=1e-3)
        assert modes.stable == (d > 0.25)
    one_way = jm.Landscape.from_matrix(np.roll(np.eye(40), 1, axis=0), "column")
    modes = jm.spatial_modes(Logistic(one_way, r=3.2, d=0.3), about="attractor")
    exact = np.log(abs(4 + 2 * 3.2 - 3.2**2)) / 2 + np.log(abs(1 + 0.3 * modes.movement_eigenvalue))
    assert_allclose(modes.growth, exact, rtol=1e-8)


def test_a_modes_exponent_has_its_gradient():
    def growth(r, d):
        return jm.spatial_modes(Logistic(TWO, r=r, d=d), about="attractor").growth[1]

    exact = (1 - 3.2) / (4 + 2 * 3.2 - 3.2**2), -2 / (1 - 2 * 0.1)
    assert_allclose(jax.grad(growth, (0, 1))(3.2, 0.1), exact, rtol=1e-7)


def test_a_maps_doublings_and_their_gradients():
    for first, value in [(1, 2), (2.2, 2.52646772585382), (2.6, 2.6563532651571773)]:
        onset = jm.threshold(RICKER, "r", (first, 3), about="attractor")
        assert onset.kind == "period_doubling"
        assert_allclose(onset.value, value, rtol=1e-9)
    curve = jm.track(RICKER, "r", (2.2, 3), "K", [1, 1.05], about="attractor")
    assert_allclose(curve.value * curve.along, 2.52646772585382, rtol=1e-9)
    assert_allclose(curve.slope, -curve.value / curve.along, rtol=1e-7)
    assert jm.threshold(RICKER, "r", (3, 4), about="attractor").status == "irregular"
    assert jm.threshold(RICKER, "r", (2.2, 2.4), about="attractor").status == "stays_stable"


def radial(t, y, p):
    square = y @ y
    growth = p.mu + p.b * square - square**2
    return growth * y[0] - y[1], y[0] + growth * y[1]


def test_a_cycle_ends_at_a_fold_or_a_hopf_point_and_an_equilibrium_is_followed_too():
    model = jm.ODE(radial, [1, 0], mu=0.5, b=1.0)

    def end(b):
        onset = jm.threshold(model.replace(b=b), "mu", (0.5, -1), about="attractor")
        return onset.value, onset

    value, slope, fold = jax.jvp(end, (1.2,), (1.0,), has_aux=True)
    assert fold.kind == "fold"
    assert_allclose([value, slope], [-(1.2**2) / 4, -0.6], rtol=1e-6)
    value, hopf = end(-1.0)
    assert hopf.kind == "hopf" and abs(value) < 1e-6
    rest = jm.threshold(model, "mu", (-1, 1), about="attractor")
    assert rest.kind == "hopf" and abs(rest.value) < 1e-12
