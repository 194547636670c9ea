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
