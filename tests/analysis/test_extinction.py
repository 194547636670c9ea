import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binomtest, invgauss

import jaxmeta as jm
from tests.analysis.disturbances.test_noise import PAIR

DOWNSTREAM = PAIR.replace(landscape=jm.Landscape.from_edges([(0, 1)]))


def test_a_density_is_lost_exactly_when_it_falls_to_the_threshold():
    lost = np.log(100) / 0.5
    ts = np.array([0, lost - 1e-5, lost + 1e-5, 50])
    run = jm.simulate(PAIR.replace(r=-0.5), ts, [[1, 0.005]], extinct_below=0.01)
    assert_allclose(run.ys[:, 0].T, [[1, 0.01 * np.exp(5e-6), 0, 0], [0, 0, 0, 0]], rtol=1e-7)


def test_a_trough_between_two_outputs_is_not_stepped_over():
    model = jm.ODE(lambda t, y, p: (t - 3) * y, [1.0])
    ends = [
        jm.simulate(model, [0, 6], extinct_below=np.exp(-4.5) * x).ys[-1, 0] for x in (0.99, 1.01)
    ]
    assert_allclose(ends, [1, 0], rtol=1e-6)


def test_an_empty_patch_is_recolonised_when_enough_have_arrived():
    def downstream(x, end=10.0):
        d, floor = x
        model = DOWNSTREAM.replace(r=jnp.array([d, 0.5]), d=d)
        return jm.simulate(model, jnp.array([0, end]), [[1, 0]], extinct_below=floor).ys[-1, 0, 1]

    def exact(x):
        d, floor = x
        return (floor + 2 * d) * jnp.exp(0.5 * (10 - floor / d)) - 2 * d

    x = jnp.array([0.002, 0.01])
    assert downstream(x, 4.99) == 0
    found, truth = (np.hstack(jax.value_and_grad(f)(x)) for f in (downstream, exact))
    assert_allclose(found, truth, rtol=1e-6)


@pytest.mark.slow
def test_times_to_extinction_follow_the_inverse_gaussian_law():
    model, ts = PAIR.replace(landscape=jm.Landscape.complete(1), r=-0.375), np.linspace(0, 60, 241)
    noise = jm.Noise(environmental=0.5)
    risk = jm.extinction(
        model,
        ts,
        [[1]],
        noise=noise,
        key=0,
        extinct_below=np.exp(-2),
        replicates=4000,
        confidence=0.999,
    )
    law = invgauss(4 / 16, scale=16)
    for interval, truth in [
        (risk.probability_interval[:, [8, 16, 32], 0], law.cdf([2, 4, 8])),
        (risk.median_interval, law.median()),
        (risk.mean_interval, 4),
    ]:
        assert ((interval[0] < truth) & (truth < interval[1])).all()
    assert abs(risk.mean_time[0] - 4) < 4 * law.std() / np.sqrt(4000)
    wilson = binomtest(round(4000 * float(risk.probability[16, 0])), 4000).proportion_ci(
        0.999, "wilson"
    )
    assert_allclose(risk.probability_interval[:, 16, 0], wilson)
    assert risk.to_xarray()["probability_interval"].dims == ("bound", "time", "compartment")


@pytest.mark.slow
def test_survivors_leave_the_mean_time_open_and_a_failure_leaves_all_open():
    def risk(r):
        noise = jm.Noise(demographic=1)
        return jm.extinction(PAIR.replace(r=r), np.arange(4), noise=noise, key=0, replicates=50)

    both = jax.vmap(risk)(jnp.array([0.5, jnp.nan]))
    assert 0 < both.probability[0, -1, 0] < 0.5
    assert np.isnan([both.mean_time[0], both.median_time[0]]).all()
    assert both.status[1] == "invalid" and np.isnan(both.probability[1]).all()


def test_environmental_noise_alone_needs_a_threshold():
    with pytest.raises(ValueError, match="extinct_below"):
        jm.extinction(PAIR, [0, 1], noise=jm.Noise(environmental=1), key=0)
