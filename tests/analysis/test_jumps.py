"""Thresholds at which a growth rate jumps across zero, as `min` and `where` can make it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from tests.models.test_user_models import ThetaLogistic

CLOSE = 2e-7
"""Of the range: a few times the shortest bracket."""


def liebig(t, y, p):
    """The prey's growth rises with its density until a second resource limits it, at `top` - 1."""
    N, P = y
    return [N * (jnp.minimum(1 + N / 2, p.top - N / 2) - P), P * (N - p.m)]


def switched(t, y, p):
    """The first rate is `before` + `slope` (q - c) up to q = c, and then `after` + q - c."""
    rate = jnp.where(p.q > p.c, p.after + p.q - p.c, p.before + p.slope * (p.q - p.c))
    return [rate * y[0], -y[1]]


def onset(c, before, after, slope=0.0):
    model = jm.ODE(switched, [0, 0], q=0, c=c, before=before, after=after, slope=slope)
    found = jm.threshold(model, "q", (0, 1.7))
    return found.value, found


@pytest.mark.parametrize("bounds", [(3, 1), (1, 3)])
def test_the_law_of_the_minimum_has_a_threshold_but_no_derivative(bounds):
    def value(top):
        found = jm.threshold(
            jm.ODE(liebig, [2.5, 1], top=top, m=2.5), "m", bounds, [bounds[0], 1.5]
        )
        return found.value, found

    gradient, found = jax.grad(value, has_aux=True)(3.0)
    assert found.ok and found.kind == "hopf"
    assert found.destabilises == (bounds[0] == 3)
    assert_allclose(found.value, 2, atol=CLOSE)
    # On the unstable side the Jacobian has a trace of 1 and a determinant of 4.
    assert_allclose(found.frequency, 3.75**0.5, rtol=1e-6)
    assert np.isnan(gradient)


@pytest.mark.parametrize(("before", "after"), [(-1, 1), (-1e-4, 1), (-1, 1e-4), (-0.01, 0.01)])
@pytest.mark.parametrize("slope", [0, 1e-5])
def test_any_jump_is_located_and_is_no_special_point(before, after, slope):
    for c in np.random.default_rng(0).uniform(0.2, 1.5, 8):
        gradient, found = jax.grad(onset, has_aux=True)(c, before, after, slope)
        assert found.kind == "branch"
        assert_allclose(found.value, c, atol=CLOSE)
        assert np.isnan(gradient)
    model = jm.ODE(switched, [0, 0], q=0, c=c, before=before, after=after, slope=slope)
    assert len(jm.branch(model, "q", (0, 1.7)).special_points.value) == 0


def test_a_jump_at_the_last_bound_is_within_the_range():
    model = jm.ODE(lambda t, y, p: jnp.where(p.q >= 1, 1, -1) * y, [0.0], q=0)
    assert_allclose(jm.threshold(model, "q", (0, 1)).value, 1, atol=CLOSE)


@pytest.mark.filterwarnings("ignore:.*float")
def test_a_jump_on_a_slope_and_a_bend_in_single_precision():
    def field(t, y, p):
        return [p.q**2 - y[0], (jnp.where(p.q > p.c, 1, -1) + 2 * (p.q - p.c)) * y[1]]

    def value(c):
        found = jm.threshold(jm.ODE(field, [0, 0], q=0, c=c), "q", (0, 1.7))
        return found.value, found

    with jax.enable_x64(False):
        for c in (0.43, 1.0, 1.37):
            gradient, found = jax.grad(value, has_aux=True)(c)
            assert found.kind == "branch"
            assert_allclose(found.value, c, atol=1.7e-3)
            assert np.isnan(gradient)


@pytest.mark.parametrize(("falling", "rising"), [(1, 1), (10, 1), (0.3, 10), (0.01, 0.1)])
def test_a_harvest_above_the_peak_of_a_tent_is_a_fold(falling, rising):
    def harvested(t, y, p):
        return p.peak - jnp.maximum(p.falling * (y - 1), p.rising * (1 - y)) - p.harvest

    def value(peak):
        model = jm.ODE(harvested, [3.0], peak=peak, harvest=0, falling=falling, rising=rising)
        found = jm.threshold(model, "harvest", (0, 2))
        return found.value, found

    gradient, found = jax.grad(value, has_aux=True)(1.234)
    assert found.kind == "fold"
    assert_allclose(found.value, 1.234, atol=CLOSE)
    assert np.isnan(gradient)


def test_a_mode_that_overtakes_a_slow_one_just_below_zero_does_not_jump():
    def value(c, slow):
        model = jm.ODE(
            lambda t, y, p: [(p.q - p.c) * y[0], -p.slow * y[1]], [0, 0], q=0, c=c, slow=slow
        )
        return jm.threshold(model, "q", (0, 1.7)).value

    for slow in np.geomspace(1e-11, 1e-7, 9):
        assert_allclose(jax.value_and_grad(value)(0.83, slow), [0.83, 1], rtol=1e-9)


@pytest.mark.parametrize("theta", [0.1, 0.5, 0.7])
def test_a_density_that_vanishes_at_a_tangent_does_not_jump(theta):
    def value(a):
        def harvested(model, x):
            return model.replace(h=(a * x) ** 4)

        model = ThetaLogistic(jm.Landscape.chain(3), theta=theta)
        return jm.threshold(model, harvested, (0.01, 2)).value

    assert_allclose(jax.jvp(value, (1.0,), (1.0,)), [1, -1], rtol=1e-8)


def test_a_jump_changes_no_other_gradient_in_a_batch():
    def total(c):
        values, _ = jax.vmap(lambda after: onset(c, -1.0, after))(jnp.array([1, -0.25]))
        return values[1], values

    gradient, values = jax.grad(total, has_aux=True)(1.0)
    assert_allclose(values, [1, 1.25], atol=CLOSE)
    assert_allclose(gradient, 1)


def test_a_track_has_a_slope_only_where_there_is_no_jump():
    model = jm.ODE(switched, [0, 0], q=0, c=1, before=-1, after=0, slope=0)
    curve = jm.track(model, "q", (0, 1.7), "after", [-0.5, 0.5, -0.25])
    assert_allclose(curve.value, [1.5, 1, 1.25], atol=CLOSE)
    assert_allclose(curve.slope, [-1, np.nan, -1])


def test_an_invader_that_is_switched_on_invades_at_the_switch():
    class Gated(jm.Metacommunity):
        q: float = 0.0
        compartments = ("N", "P")

        def reaction(self, t, y):
            N, P = y
            return [N * (1 - N), P * (jnp.where(self.q > 1, self.q - 0.99999, -1) - P)]

        def dispersal(self):
            return [1.0, 1.0]

    found = jm.threshold(Gated(jm.Landscape.complete(2)), "q", (0, 1.7))
    assert found.ok and found.kind == "branch"
    assert_allclose(found.value, 1, atol=CLOSE)


def test_a_cycle_whose_multiplier_jumps():
    def season(t, y, p):
        return [3.2 * y[0] * (1 - y[0]), jnp.where(p.q > p.c, 1.2 + p.q, 0.5) * y[1]]

    def value(c):
        model = jm.Map(season, [0.5, 0], q=0, c=c)
        return jm.threshold(model, "q", (0, 1.7), about="attractor").value

    found, gradient = jax.value_and_grad(value)(1.0)
    assert_allclose(found, 1, atol=CLOSE)
    assert np.isnan(gradient)
