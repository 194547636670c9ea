import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_continuous_lyapunov

import jaxmeta as jm

HAUZY = jm.models.PredatorPrey(jm.Landscape.complete(2), K0=8, E=3, d_N=0.3, d_P=0.1)


class Growth(jm.Metacommunity):
    r: float = 0.2
    crowding: float = 0.0
    d: float = 0.0
    compartments = ("N",)

    def reaction(self, t, y):
        return y * (self.r - self.crowding * y)

    def dispersal(self):
        return [self.d]


PAIR = Growth(jm.Landscape.complete(2))


def paths(model, ts, y0, noise, count, **options):
    def path(key):
        return jm.simulate(model, ts, y0, noise=noise, key=key, **options).ys

    return np.asarray(jax.vmap(path)(jax.random.split(jax.random.key(1), count)))


def assert_mean(samples, expected):
    """Within four standard errors."""
    error = samples.std(axis=0) / np.sqrt(len(samples))
    assert (np.abs(samples.mean(axis=0) - expected) <= 4 * error).all()


@pytest.mark.parametrize(
    "solver",
    [None, *(pytest.param(x(), marks=pytest.mark.slow) for x in (diffrax.Heun, diffrax.Euler))],
)
def test_geometric_brownian_motion_has_itos_moments(solver):
    noise, ts = jm.Noise(environmental=0.4, correlation=0.6), np.array([0, 0.3, 2])
    ys = paths(PAIR, ts, [[1, 1]], noise, 8000, solver=solver, dt=0.05)[:, 1:, 0]
    t = ts[1:]
    assert_mean(ys[..., 0], np.exp(0.2 * t))
    assert_mean(ys[..., 0] ** 2, np.exp((0.4 + 0.16) * t))
    assert_mean(ys.prod(axis=-1), np.exp((0.4 + 0.6 * 0.16) * t))
    assert_mean(np.log(ys[..., 1]), (0.2 - 0.08) * t)


@pytest.mark.slow
def test_demographic_noise_has_fellers_mean_variance_and_chance_of_loss():
    ys = paths(PAIR, [0, 2], [[1, 0.02]], jm.Noise(demographic=1), 20000, dt=0.02)[:, -1, 0]
    start, growth = np.array([1, 0.02]), np.exp(0.4)
    assert ys.min() == 0
    assert_mean(ys, start * growth)
    assert_mean((ys - start * growth) ** 2, start * growth * (growth - 1) / 0.2)
    assert_mean(ys[:, 0] == 0, np.exp(-0.4 * growth / (growth - 1)))


@pytest.mark.slow
def test_the_stationary_covariance_solves_the_lyapunov_equation():
    rest, strengths = jm.equilibrium(HAUZY).y, np.array([[0.02, 0.02], [0.01, 0.03]])
    correlation = np.array([[1, -0.4], [-0.4, 1]])
    noise = jm.Noise(environmental=strengths, correlation=correlation, demographic={"P": 0.02})
    J = np.asarray(jax.jacfwd(HAUZY.vector_field, 1)(0.0, rest)).reshape(4, 4)
    g, y = np.ravel(strengths * rest), np.ravel(rest)
    sources = np.outer(g, g) * np.kron(np.eye(2), correlation) + np.diag(y * [0, 0, 4e-4, 4e-4])
    ys = paths(HAUZY, np.arange(0, 120, 1.0), rest, noise, 200)[:, 20:].reshape(200, -1, 4) - y
    assert_mean(np.einsum("kti,ktj->kij", ys, ys) / 100, solve_continuous_lyapunov(J, -sources))


@pytest.mark.parametrize("rho", [0.0, 0.7, 1.0])
def test_moran_effect_isolated_patches_are_as_correlated_as_their_weather(rho):
    model, noise = PAIR.replace(r=1, crowding=1), jm.Noise(environmental=0.03, correlation=rho)
    ys = paths(model, [0, 0.3, 10], [[1, 1]], noise, 8000, dt=0.05)[:, -1, 0]
    assert abs(np.corrcoef(ys.T)[0, 1] - rho) <= 4 * (1 - rho**2) / np.sqrt(8000) + 1e-9


@pytest.mark.slow
def test_harsh_noise_with_stiff_dispersal_leaves_no_negative_density():
    noise = jm.Noise(environmental=2, demographic=2)
    ys = paths(HAUZY.replace(d_N=1e5), np.linspace(0, 5, 51), None, noise, 32)
    assert (ys >= 0).all() and (ys == 0).any()


@pytest.mark.slow
def test_a_key_gives_one_path_at_any_chunk_size():
    def path(seed):
        return jm.simulate(HAUZY, np.arange(5), noise=jm.Noise(environmental=0.2), key=seed).ys

    small, large = (jm.sweep(path, {"seed": range(20)}, chunk_size=n)["value"] for n in (1, 32))
    assert_allclose(small, large, rtol=1e-9)
    assert_allclose(path(7), large[7], rtol=1e-9)
    assert_array_equal(path(7), path(jax.random.key(7)))
    assert not np.allclose(large[0], large[1])


@pytest.mark.slow
def test_a_paths_gradient_agrees_with_finite_differences():
    @jax.jit
    def end(x):
        noise = jm.Noise(environmental=x[0], correlation=x[1], demographic=x[2])
        model = PAIR.replace(r=x[3], crowding=0.1, d=0.5)
        return jm.simulate(model, [0, 1, 3], noise=noise, key=3, rtol=1e-10).ys[-1, 0, 0]

    x = jnp.array([0.3, 0.5, 0.1, 0.7])
    differences = [(end(x + step) - end(x - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    assert_allclose(jax.grad(end)(x), differences, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": jm.Noise(environmental=0.1)}, "needs key"),
        ({"key": 0}, "no effect without noise"),
        ({"noise": 0.1, "key": 0}, "jm.Noise"),
        ({"noise": jm.Noise(), "key": 0}, "a strength"),
        ({"noise": jm.Noise(environmental=-1), "key": 0}, "not negative"),
        ({"noise": jm.Noise(environmental={"Q": 1}), "key": 0}, "Unknown compartment"),
        ({"noise": jm.Noise(additive=1), "key": 0}, "negative"),
        (
            {"noise": jm.Noise(environmental=1, correlation=[[1, 2], [2, 1]]), "key": 0},
            "eigenvalue",
        ),
        ({"noise": jm.Noise(environmental=1), "key": 0, "solver": diffrax.Tsit5()}, "for SDEs"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jm.simulate(HAUZY, [0, 1], **options)
