"""Equilibria of systems so large that a batch takes them one by one."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxmeta as jm

SPECIES = 14
PATCHES = 3
C = np.random.default_rng(0).uniform(0.5, 3, (SPECIES, PATCHES))
FERTILITY = np.array([1.0, 2.0, 3.0])
MODEL = jm.models.ConsumerResource(jm.Landscape.complete(PATCHES), C, FERTILITY)


def by_scipy(alpha):
    def field(_, y):
        y = y.reshape(-1, PATCHES)
        eaten = C * y[-1] * y[:-1]
        local = np.vstack([eaten - y[:-1], (FERTILITY - y[-1]) * y[-1] - eaten.sum(axis=0)])
        rates = np.r_[np.full(SPECIES, alpha), 1][:, None]
        return (local + rates * (y.mean(axis=1, keepdims=True) - y)).ravel()

    start = np.ravel(MODEL.initial_state())
    end = solve_ivp(field, (0, 1e5), start, "LSODA", rtol=1e-11, atol=1e-14).y[:, -1]
    return end.reshape(-1, PATCHES)


def test_nested_batches_and_their_gradients_agree_with_scipy_beside_a_failure():
    def resource(alpha):
        rest = jm.equilibrium(MODEL.replace(alpha=alpha))
        return rest.y[-1, 0], (rest.y, rest.ok)

    alphas = np.array([[0.05, np.nan], [0.5, 5.0]])
    both = jax.vmap(jax.vmap(jax.grad(resource, has_aux=True)))
    slopes, (ys, ok) = jax.jit(both)(jnp.asarray(alphas))
    good = np.isfinite(alphas)
    assert (ok == good).all()
    for alpha, y, slope in zip(alphas[good], ys[good], slopes[good], strict=True):
        assert_allclose(y, by_scipy(alpha), atol=1e-8)
        step = 1e-3 * alpha
        rise = by_scipy(alpha + step)[-1, 0] - by_scipy(alpha - step)[-1, 0]
        assert_allclose(slope, rise / (2 * step), rtol=1e-4)
