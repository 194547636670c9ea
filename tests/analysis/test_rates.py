import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxmeta as jm

TWO = jm.Landscape.complete(2)


def test_resilience_and_reactivity_of_a_stable_but_reactive_system():
    model = jm.ODE(lambda t, y, p: [-y[0] + p.b * y[1], -2 * y[1]], [1.0, 1.0], b=10)
    assert_allclose(jm.metrics.resilience(model), 1)
    assert_allclose(jm.metrics.reactivity(model), (np.sqrt(101) - 3) / 2)
    slope = jax.grad(lambda b: jm.metrics.reactivity(model.replace(b=b)))(10.0)
    assert_allclose(slope, 5 / np.sqrt(101))


def test_metapopulation_capacity_is_hanski_and_ovaskainens_eigenvalue():
    random = np.random.default_rng(0)
    places, areas = random.random((12, 2)), random.random(12) + 0.1
    M = np.exp(-np.linalg.norm(places - places[:, None], axis=2) / 0.3) * np.outer(areas, areas)
    land = jm.Landscape.from_matrix(M / np.outer(areas, areas), "row")
    truth = np.linalg.eigvalsh(M - np.diag(np.diag(M)))[-1]
    assert_allclose(jm.metrics.metapopulation_capacity(land, areas), truth)


class TwoPredators(jm.Metacommunity):
    K: float = 1.0
    compartments = ("R", "P", "Q")

    def reaction(self, t, y):
        R, P, Q = y
        eaten = R / (0.3 + R) * P
        return (
            R * (1 - R / self.K) - eaten - R * Q,
            eaten - 0.4 * P,
            (R * jnp.array([1, 2]) - 0.35) * Q,
        )

    def dispersal(self):
        return 1, 1, 0.2


@pytest.mark.slow
@pytest.mark.parametrize("K", [0.5, 1.0], ids=["resting", "cycling"])
def test_an_invader_grows_as_it_does_in_scipys_long_run(K):
    def field(t, x):
        R, P, share, _ = x
        Q = np.array([share, 1 - share])
        change = (R * np.array([1, 2]) - 0.35) * Q + 0.2 * (Q[::-1] - Q)
        eaten = R / (0.3 + R) * P
        return [
            R * (1 - R / K) - eaten,
            eaten - 0.4 * P,
            change[0] - share * change.sum(),
            change.sum(),
        ]

    def crossing(t, x):
        return x[0] - 0.2 if K == 1 else np.sin(t / 10)

    run = solve_ivp(
        field, (0, 1500), [0.5, 0.5, 0.5, 0], "DOP853", events=crossing, rtol=1e-11, atol=1e-13
    )
    ts, logs = run.t_events[0], run.y_events[0][:, 3]
    truth = (logs[-1] - logs[-3]) / (ts[-1] - ts[-3])
    assert_allclose(jm.metrics.invasion_rate(TwoPredators(TWO, K=K), "Q"), truth, atol=1e-6)


@pytest.mark.slow
def test_an_invader_of_a_closed_system_meets_its_whole_stock():
    A = 10 - 0.4 * 10 / 9.6
    rate = jm.metrics.invasion_rate(jm.models.NutrientChain.closed(TWO, S=10, d_A=1), "C")
    assert_allclose(rate, 6 * A / (6 + A) - 2, rtol=1e-8)
