import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm

LOGISTIC = jm.Map(lambda t, y, p: p.r * y * (1 - y), [0.3], r=3.2)


@pytest.mark.parametrize(
    ("r", "period"), [(3.0001, 2), (3.449, 2), (3.5, 4), (3.566, 16), (3.5693, 32), (3.835, 3)]
)
def test_cycles_have_their_least_period(r, period):
    found = jm.attractor(LOGISTIC.replace(r=r))
    y, ys = 0.3, []
    for _ in range(200_000):
        y = r * y * (1 - y)
        ys.append(y)
    loop = np.array(ys[-period:])
    assert found.kind == "cycle" and found.period == period
    measures = [found.minimum[0], found.maximum[0], found.mean[0], found.covariance[0, 0]]
    assert_allclose(measures, [loop.min(), loop.max(), loop.mean(), loop.var()], rtol=1e-7)
    assert_allclose(found.multipliers, [np.prod(r * (1 - 2 * loop))], rtol=1e-6)


def test_fixed_points_chaos_and_escape():
    rest = jm.attractor(LOGISTIC.replace(r=2.9999))
    assert rest.kind == "equilibrium"
    assert_allclose([rest.mean[0], rest.lyapunov], [1 - 1 / 2.9999, np.log(0.9999)], rtol=1e-7)
    chaos = jm.attractor(LOGISTIC.replace(r=4))
    assert chaos.kind == "irregular"
    assert_allclose(chaos.lyapunov, np.log(2), atol=1e-3)
    lost = jm.attractor(LOGISTIC.replace(r=4.5))
    assert lost.status == "stalled" and np.isnan(lost.mean).all()


def test_a_cycles_measures_and_multiplier_have_gradients():
    def measures(r):
        found = jm.attractor(LOGISTIC.replace(r=r))
        return jnp.array([found.mean[0], found.multipliers[0].real])

    assert_allclose(jax.jacfwd(measures)(3.2), [-0.5 / 3.2**2, 2 - 2 * 3.2], rtol=1e-8)


def test_the_equilibrium_is_the_one_that_the_map_itself_reaches():
    # From 9 the population overshoots to below its Allee threshold, which a flow would not.
    allee = jm.Map(
        lambda t, y, p: y * jnp.exp(0.4 * (1 - y / 3) * (y - 1)), [3.0], nonnegative=True
    )
    assert_allclose(jm.equilibrium(allee, [9.0]).y, [0], atol=1e-12)
    assert_allclose(jm.equilibrium(allee, [1.8]).y, [3])


def test_a_harvest_every_third_step():
    model = jm.Map(lambda t, y, p: 1 + y / 2, [1.0])
    found = jm.attractor(model, pulses=[jm.Pulse(0, lambda y: 0 * y, period=3)])
    assert found.period == 3
    assert_allclose(found.ys[:4, 0], [0, 1, 1.5, 0])
    assert_allclose(found.mean, [2.5 / 3])
    with pytest.raises(ValueError, match="whole number"):
        jm.attractor(model, period=1.5)
