import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from tests.cases import HAUZY, TWO
from tests.reference import cycles

pytestmark = pytest.mark.slow


def test_hauzys_cycles_and_both_sides_of_the_hopf_point_in_a_sweep():
    onset, offsets = 14.04004089, np.array([-1, -1e-6, 1e-6, 1e-4])
    points = [(case["d"], case["E"]) for case in cycles.HAUZY] + [(1, onset + x) for x in offsets]
    data = jm.sweep(
        lambda p: jm.attractor(HAUZY.replace(d_N=p[0], d_P=p[0], E=p[1])),
        {"p": [*points, (np.nan, 1), (1, 220)]},
    )
    for i, case in enumerate(cycles.HAUZY):
        for name in ("period", "minimum", "maximum"):
            assert_allclose(data[name][i], case[name], rtol=1e-5)
        expected = [complex(*pair) for pair in case["multipliers_re_im"]]
        assert_allclose(data["multipliers"][i], expected + [0] * (3 - len(expected)), atol=1e-5)
    near = data.isel(p=slice(3, 7))
    assert near["kind"].values.tolist() == ["equilibrium"] * 2 + ["cycle"] * 2
    assert_allclose(near["period"][2], cycles.PERIOD_AT_ONSET["hauzy2013_alpha_1_d_1"], rtol=1e-6)
    # Just past a Hopf point, the amplitude grows as the square root of the distance.
    amplitude = (near["maximum"] - near["minimum"]).values[:, 0, 1]
    assert_allclose(amplitude / amplitude[-1], [0, 0, 0.1, 1], rtol=1e-2)
    assert data["ok"].values.tolist() == [True] * 7 + [False, True]
    assert np.isfinite(data["period"][-1]) and 0 < data["minimum"][-1].min() < 1e-15
    assert np.isnan(data["period"][-2]) and np.isnan(data["minimum"][-2]).all()


@pytest.mark.parametrize("case", cycles.MARLEAU, ids=["d_N=2", "d_N=4"])
def test_marleaus_closed_cycles(case):
    model = jm.models.NutrientChain.closed(TWO, d_N=case["d_N"])
    cycle = jm.attractor(model)

    def fluxes(y):
        N, A, C = y
        return model.reaction(0, y)[1, 0], case["d_N"] * (N[1] - N[0]), 0.4 * A[0] + 2 * C[0]

    covariance = cycle.measure(fluxes).covariance
    ours = {
        "period": cycle.period,
        "leading_multiplier": cycle.multipliers[0],
        "minimum": cycle.minimum[:, 0],
        "maximum": cycle.maximum[:, 0],
        "regional_minimum": jm.metrics.regional_minimum(cycle),
        "covariance_between_patches": jm.metrics.spatial_covariance(cycle)[:, 0, 1],
        "covariance_growth_diffusion": covariance[0, 1],
        "covariance_growth_recycling": covariance[0, 2],
    }
    for name, value in ours.items():
        assert_allclose(value, case[name], rtol=1e-5, err_msg=name)
    assert_allclose(cycle.mean.sum(), 20, rtol=1e-9)


def lorenz(t, y, p):
    return 10 * (y[1] - y[0]), y[0] * (p.rho - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]


def test_lorenz_is_chaotic_at_28_doubles_its_period_and_leaves_an_unstable_start():
    model = jm.ODE(lorenz, [1, 1, 1], rho=28)
    chaos = jm.attractor(model)
    assert chaos.kind == "irregular" and np.isnan(chaos.period)
    assert_allclose(chaos.lyapunov, 0.906, atol=0.03)
    before, after = (jm.attractor(model.replace(rho=229.40670857 + x)) for x in (0.5, -0.5))
    assert_allclose(after.period / before.period, 2, rtol=0.01)
    assert np.isfinite(after.maxima[:, 2]).sum() == 2 * np.isfinite(before.maxima[:, 2]).sum()
    assert_allclose(
        abs(jm.attractor(model.replace(rho=10, y0=[0, 0, 0])).mean), [24**0.5] * 2 + [9]
    )


def radial(t, y, p):
    """Circles of radius r with mu + b r^2 - r^4 = 0, run at the rate w + r^2."""
    square = y @ y
    growth, turn = p.mu + p.b * square - square**2, p.w + square
    return growth * y[0] - turn * y[1], turn * y[0] + growth * y[1]


def test_several_starts_reveal_the_alternatives_and_never_the_unstable_cycle():
    model = jm.ODE(radial, [1, 0], mu=-0.09, b=1, w=1)
    starts = [[0.1, 0], [0.3, 0], [0.1**0.5, 0], [0.33, 0], [1, 0], [2, 0]]
    found = jm.attractors(model, starts)
    assert sorted(str(one.kind) for one in found) == ["cycle", "equilibrium"]
    assert_allclose(sorted(one.maximum[0] for one in found), [0, 0.9**0.5], atol=1e-8)
    assert all(one.ok for one in jm.attractors(model, 6))


def test_gradients_of_a_cycle_beside_an_equilibrium_and_a_nan():
    def measures(mu, w):
        end = jm.attractor(jm.ODE(radial, [1, 0], mu=mu, b=0, w=w))
        return jnp.array([end.period, end.minimum[0], end.covariance[1, 1]])

    def exact(mu, w):
        return jnp.array([2 * np.pi / (w + mu**0.5), -(mu**0.25), mu**0.5 / 2])

    weights, mus = jnp.array([1.0, 2, 3]), jnp.array([0.5, -1, jnp.nan])
    slopes = jax.grad(lambda *p: jnp.nansum(jax.vmap(measures, (0, None))(*p) * weights), (0, 1))
    by_mu, by_w = jax.jit(slopes)(mus, 1.0)
    expected = jax.grad(lambda *p: exact(*p) @ weights, (0, 1))(0.5, 1.0)
    assert_allclose([*by_mu, by_w], [expected[0], 0, 0, expected[1]], rtol=1e-6, atol=1e-9)


def test_a_start_keeps_to_its_side_of_a_small_unstable_cycle():
    """A stable cycle of radius R lies round an unstable one of u R. Far out, decay is linear."""

    def field(t, y, p):
        x = (y[0] - 1) / p.width
        z = y[1] - 1
        s = (x**2 + z**2) / p.R**2
        growth = -p.k * (s - p.u**2) * (s - 1) / (1 + s**2)
        turning = 1 + 0.3 * s / (1 + s)
        return [p.width * (growth * x - turning * z), growth * z + turning * x]

    rng = np.random.default_rng(0)
    for _ in range(60):
        width, R, k, radius = 10 ** rng.uniform([-0.7, -2.7, -3, -0.7], [0.7, -1, -1, 1.2])
        u = rng.uniform(0.2, 0.9)
        end = jm.attractor(jm.ODE(field, [1, 1 + radius * R], width=width, R=R, k=k, u=u))
        assert end.kind == ("cycle" if radius > u else "equilibrium")
        assert_allclose(end.maximum[1] - 1, R * (radius > u), atol=1e-4 * R)
