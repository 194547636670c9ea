"""A population with a trickle of immigrants comes close to zero, but is not lost."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm

PATCHES = 200


class Harvested(jm.Metacommunity):
    r: jax.Array = 1.0
    h: float = 0.0
    compartments = ("N",)

    def reaction(self, t, y):
        return {"N": y[0] * (self.r - y[0] / 10 - self.h)}

    def dispersal(self):
        return 0.5 * jnp.ones(PATCHES)


@pytest.mark.parametrize("seed", [0, 2, 10])
def test_on_a_long_uneven_ring_the_threshold_is_the_loss_of_the_last_stronghold(seed):
    r = np.random.default_rng(seed).uniform(0.9, 1.1, PATCHES)
    step = np.roll(np.eye(PATCHES), 1, axis=0)
    growth = np.diag(r - 1) + 0.5 * (step + step.T)
    found = jm.threshold(Harvested(jm.Landscape.ring(PATCHES), r=r), "h", (0, 2))
    assert_allclose(found.value, np.linalg.eigvalsh(growth)[-1], rtol=1e-9)


@pytest.mark.parametrize("immigration", [1e-4, 1e-12, 1e-30])
def test_any_immigration_keeps_a_logistic_population_stable(immigration):
    model = jm.ODE(
        lambda t, y, p: p.i + y * (1 - y - p.h), [1], i=immigration, h=0, nonnegative=True
    )
    assert jm.threshold(model, "h", (0, 2)).status == "stays_stable"


class Isolated(jm.Metacommunity):
    """Theta-logistic populations under harvest, in patches that barely exchange."""

    r: jax.Array = 1.0
    theta: float = 1.0
    h: float = 0.0
    compartments = ("N",)

    def reaction(self, t, y):
        return {"N": y[0] * (self.r - (y[0] / 10) ** self.theta - self.h)}

    def dispersal(self):
        return 0.003 * jnp.ones((1, 1))


def strongholds(seed, theta):
    """A model, and the growth rates from zero of its two best places."""
    r = np.random.default_rng(seed).uniform(0.7, 1.3, 12)
    step = np.roll(np.eye(12), 1, axis=0)
    rates = np.linalg.eigvalsh(np.diag(r - 0.006) + 0.003 * (step + step.T))
    return Isolated(jm.Landscape.ring(12), r=r, theta=theta), rates[-1], rates[-2]


@pytest.mark.parametrize("seed", [0, 1, 3])
@pytest.mark.parametrize("theta", [0.3, 0.5, 1.0, 3.0])
def test_a_remote_population_that_fades_or_takes_off_is_no_threshold(seed, theta):
    model, best, second = strongholds(seed, theta)
    lost = jm.threshold(model, "h", (0, 2))
    assert lost.kind == "branch"
    assert_allclose(lost.value, best, rtol=1e-8)
    assert jm.threshold(model, "h", ((best + second) / 2, 0)).status == "stays_stable"


def test_compiled_searches_stride_alike():
    cases = [strongholds(seed, theta) for seed, theta in [(0, 0.3), (3, 0.5), (3, 1.0), (3, 3.0)]]

    def search(r, theta, bounds):
        found = jm.threshold(Isolated(jm.Landscape.ring(12), r=r, theta=theta), "h", bounds)
        return found.value, found.status == "stays_stable"

    compiled = jax.jit(search)
    for model, best, second in cases:
        assert_allclose(compiled(model.r, model.theta, (0.0, 2.0))[0], best, rtol=1e-8)
        assert compiled(model.r, model.theta, (float(best + second) / 2, 0.0))[1]


class Rivals(jm.Metacommunity):
    """Each holds one end of a chain. In A's patch, B grows at the rate g - A and harms A by `a`."""

    g: float = 0.0
    a: float = 1.0
    compartments = ("A", "B")

    def reaction(self, t, y):
        A, B = y
        r_A = jnp.full(8, -1.0).at[0].set(1)
        r_B = jnp.full(8, -1.0).at[-1].set(1).at[0].set(self.g)
        return {"A": A * (r_A - A - self.a * B), "B": B * (r_B - B - A)}

    def dispersal(self):
        return 1e-3 * jnp.ones((2, 1))


@pytest.mark.parametrize("a", [0.5, 0.9])
def test_a_remote_rival_that_settles_gradually_leaves_the_community_stable(a):
    model = Rivals(jm.Landscape.chain(8), a=a)
    assert jm.threshold(model, "g", (0, 1.08)).status == "stays_stable"


@pytest.mark.parametrize("a", [1.05, 3.0])
def test_a_remote_rival_that_takes_over_at_once_is_a_threshold(a):
    # Both lose the same share to the next patch, so B can grow where g is A's own rate.
    found = jm.threshold(Rivals(jm.Landscape.chain(8), a=a), "g", (0, 1.08))
    assert_allclose(found.value, 1, rtol=1e-8)
