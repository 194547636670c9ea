import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxmeta as jm

pytestmark = pytest.mark.slow


def duffing(t, y, p):
    return [y[1], y[0] - y[0] ** 3 - 0.3 * y[1] + p.force * jnp.cos(1.2 * t)]


DUFFING, PERIOD = jm.ODE(duffing, [1.0, 0.0], force=0.2), 2 * np.pi / 1.2


@pytest.mark.parametrize(("force", "turns"), [(0.2, 1), (0.28, 2), (0.29, 4), (0.37, 5)])
def test_subharmonics_agree_with_a_long_run_of_scipy(force, turns):
    found = jm.attractor(DUFFING.replace(force=force), period=PERIOD)
    assert found.ok and found.kind == "cycle"
    assert_allclose(found.period, turns * PERIOD)

    def field(t, y):
        return [y[1], y[0] - y[0] ** 3 - 0.3 * y[1] + force * np.cos(1.2 * t)]

    ts = PERIOD * (200 + turns * np.arange(20000) / 20000)
    ys = solve_ivp(field, (0, ts[-1]), [1, 0], "DOP853", ts, rtol=1e-11, atol=1e-12).y
    measures = [ys.min(axis=1), ys.max(axis=1), ys.mean(axis=1)]
    assert_allclose([found.minimum, found.maximum, found.mean], measures, atol=1e-6)
    assert_allclose(found.multipliers.prod(), np.exp(-0.3 * found.period), rtol=1e-4)


def test_chaos_no_forcing_and_a_wrong_period_are_told_apart():
    chaos = jm.attractor(DUFFING.replace(force=0.5), period=PERIOD)
    assert chaos.kind == "irregular" and chaos.lyapunov > 0.05
    assert jm.attractor(DUFFING.replace(force=0), period=PERIOD).kind == "equilibrium"
    assert jm.attractor(DUFFING, period=5).status == "aperiodic"


def test_a_yearly_harvest_has_its_closed_form_and_gradients():
    logistic = jm.ODE(lambda t, y, p: y * (1 - y), [0.5])

    def ours(x):
        found = jm.attractor(logistic, pulses=[jm.Pulse(7.3, lambda y: x[0] * y, period=x[1])])
        return jnp.r_[found.maximum, found.minimum, found.mean]

    def exact(x):
        kept, period = x
        top = (kept * jnp.exp(period) - 1) / (kept * (jnp.exp(period) - 1))
        return jnp.array([top, kept * top, 1 + jnp.log(kept) / period])

    x = jnp.array([0.6, 2.0])
    assert_allclose(ours(x), exact(x), rtol=1e-6)
    assert_allclose(jax.jacfwd(ours)(x), jax.jacfwd(exact)(x), rtol=1e-5)
    dense = jm.Pulse(7.3, lambda y: x[0] * y, period=1e-17)
    assert jm.attractor(logistic, pulses=[dense], period=1).status == "crowded"


def test_a_seasonal_closed_system_keeps_its_stock_and_states_its_own_period():
    seasons = jm.Forcing(lambda t: 10 + 2 * jnp.sin(2 * jnp.pi * t / 3), period=3)
    model = jm.models.NutrientChain.closed(jm.Landscape.complete(1), S=8, alpha_A=seasons)
    found = jm.attractor(model)
    assert found.ok and found.period == 3
    assert_allclose(found.ys.sum(axis=(1, 2)), 8, rtol=1e-9)
    assert_allclose(found.ys[0], jm.simulate(model, [0, 600], rtol=1e-10).ys[-1], rtol=1e-7)


def test_a_series_in_calendar_years_does_not_pass_for_periodic():
    series = jm.Forcing.from_series([1990, 1990.5, 1991], [1, 2, 1])
    model = jm.ODE(lambda t, y, p: p.k - y, [0.5], k=series)
    assert jm.attractor(model, period=1).status == "aperiodic"
