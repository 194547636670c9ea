"""Under a fractional power of crowding, a density meets zero at a tangent and no sign changes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm

CHAIN = jm.Landscape.chain(3)
LAPLACIAN = np.array([[-1, 1, 0], [1, -2, 1], [0, 1, -1]])
ATTACK = np.array([0.8, 1, 1.3])


class Crowded(jm.Metacommunity):
    """Without predators there is one prey in each patch, so they invade by attack - m."""

    theta: float = 0.7
    m: float = 0.2
    attack: jax.Array = 1.0
    compartments = ("N", "P")

    def reaction(self, t, y):
        N, P = y
        return {
            "N": N * (1 - N - self.attack * P),
            "P": P * (self.attack * N - self.m - P**self.theta),
        }

    def dispersal(self):
        return 0.3 * jnp.ones((2, 1))


class Supplied(jm.Metacommunity):
    r: jax.Array = -1.0
    K: float = 10.0
    supply: float = 0.0
    d: float = 1.0
    compartments = ("N",)

    def reaction(self, t, y):
        return {"N": y[0] * (self.r - y[0] / self.K) + jnp.maximum(self.supply, 0)}

    def dispersal(self):
        return self.d * jnp.ones(3)


def invasion():
    """The mortality at which predators are lost, and its derivative by each attack rate."""
    values, vectors = np.linalg.eigh(np.diag(ATTACK) + 0.3 * LAPLACIAN)
    return values[-1], vectors[:, -1] ** 2


@pytest.mark.parametrize("theta", [0.2, 0.45, 0.55, 0.65, 0.75, 0.85, 0.95])
def test_the_threshold_is_where_the_species_can_no_longer_invade(theta):
    model = Crowded(CHAIN, theta=theta, attack=ATTACK)
    for bounds in [(0.2, 2), (0.47, 3.1)]:
        found = jm.threshold(model, "m", bounds)
        assert found.kind == "branch"
        assert_allclose(found.value, invasion()[0], rtol=1e-8)


def test_its_gradient_is_that_of_the_invasion_rate():
    def lost_at(attack):
        return jm.threshold(Crowded(CHAIN, theta=0.85, attack=attack), "m", (0.2, 2)).value

    assert_allclose(jax.grad(lost_at)(ATTACK), invasion()[1], rtol=1e-7)


@pytest.mark.parametrize("theta", [0.15, 0.4, 0.6, 0.8, 0.9])
def test_a_diagram_has_the_loss_once_and_the_whole_branch_without_the_species(theta):
    found = jm.branch(Crowded(jm.Landscape.chain(1), theta=theta), "m", (0.2, 2), switches=1)
    assert found.ok.all()
    assert list(found.special_points.kind) == ["branch"]
    assert_allclose(found.special_points.value, 1, rtol=1e-8)
    without = found.value[found.y[:, 1, 0] < 1e-14]
    assert_allclose([without.min(), without.max()], [0.2, 2])


@pytest.mark.parametrize(
    ("settings", "parameter", "bounds"),
    [
        ({"r": np.array([2.0, -1, -1])}, "d", (1, 0)),
        ({"r": np.array([2.0, 1, 1])}, "K", (10, 1e-12)),
        ({"supply": 1.0}, "supply", (1, -1)),
    ],
)
def test_a_density_can_fade_with_no_change_of_stability(settings, parameter, bounds):
    model = Supplied(CHAIN, **settings)
    assert jm.threshold(model, parameter, bounds).status == "stays_stable"
