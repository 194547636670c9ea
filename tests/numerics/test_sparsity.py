import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm

import jaxmeta as jm
from jaxmeta.numerics.xla.sparsity import colouring_of, dependencies
from jaxmeta.numerics.xla.staging import stage


def test_the_pattern_of_a_metacommunity_is_its_patches_and_links():
    model = jm.models.PredatorPrey(jm.Landscape.ring(6), d_N=0)
    found = dependencies(stage(model.vector_field, 0.0, jnp.ones((2, 6))))
    links = np.asarray(model.landscape.matrix) != 0
    assert_array_equal(found, np.kron(np.ones((2, 2)), np.eye(6)) + np.kron(np.eye(2), links) > 0)


def test_a_coloured_jacobian_is_the_whole_one():
    web = jm.models.FoodWeb.from_niche(jm.Landscape.ring(15), 8, 0.2, h=1.5)
    field = stage(lambda t, y: web.vector_field(t, y.reshape(8, 15)).ravel(), 0.0, jnp.ones(120))
    colouring = colouring_of(field)
    assert len(colouring.seeds) <= 40

    @jax.jit
    def both(y):
        slope = jax.linearize(lambda y: field(0.0, y), y)[1]
        return colouring.entries(slope, y), jax.vmap(slope)(jnp.eye(120)).T

    assert_allclose(*both(np.random.default_rng(0).random(120)), atol=1e-13)


@pytest.mark.parametrize(
    "field",
    [
        lambda y: y * y.mean(),
        lambda y: jnp.where(y > 0.5, jnp.roll(y, 1), 0) + jnp.minimum(y[0], y),
        lambda y: jnp.cumsum(y) + y[np.array([3, 1, 4, 1, 5, 0])],
        lambda y: jnp.exp(np.eye(6, k=2) * y) @ y[::-1],
    ],
)
def test_no_dependency_is_missed(field):
    found = dependencies(stage(lambda t, y: field(y), 0.0, jnp.ones(6)))
    slopes = jax.jit(jax.vmap(jax.jacfwd(field)))(np.random.default_rng(0).random((20, 6)))
    assert found[np.any(slopes, axis=0)].all()


def test_a_stiff_batch_on_a_ring_is_the_matrix_exponential():
    class Decay(jm.Metacommunity):
        d: float = 1.0
        compartments = ("N",)

        def reaction(self, t, y):
            return -np.arange(12) / 6 * y

        def dispersal(self):
            return self.d

    ring = jm.Landscape.ring(12)
    rates = np.logspace(3, 6, 17)
    ys = jax.vmap(lambda d: jm.simulate(Decay(ring, d=d), [0, 2], np.ones((1, 12))).ys)(rates)
    links = np.asarray(ring.matrix)
    for d, y in zip(rates, ys, strict=True):
        A = d * (links - np.diag(links.sum(axis=0))) - np.diag(np.arange(12) / 6)
        assert_allclose(y[-1, 0], expm(2 * A).sum(axis=1), rtol=1e-7)
