import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm

LOGISTIC = jm.Map(lambda t, y, p: (p.r + p.q) * y * (1 - y), [0.5], r=2.5, q=0.0)
RICKER = jm.Map(lambda t, y, p: y * jnp.exp(p.r * (1 - y)), [1.0], r=1.0)


def test_the_logistic_maps_orbit_of_two_steps():
    equilibria, found = jm.diagram(LOGISTIC, "r", (2.5, 3.55))
    assert equilibria.special_points[0].kind == "period_doubling" and found.ok.all()
    assert_allclose(found.special_points.value, [1 + np.sqrt(6), 3.5440903596], rtol=1e-9)
    assert sorted(set(found.period.tolist())) == [2, 4, 8]
    first = np.flatnonzero(found.period == 2)[1:]
    r = found.value[first]
    spread = np.sqrt((r - 3) * (r + 1))
    assert_allclose(found.minimum[first, 0], (r + 1 - spread) / (2 * r), rtol=1e-8)
    assert_allclose(found.maximum[first, 0], (r + 1 + spread) / (2 * r), rtol=1e-8)
    assert_allclose(found.multipliers[first, 0], 4 + 2 * r - r**2, atol=1e-9)
    assert list(found.stable[found.value == 3.55]) == [False, False, True]


def test_rickers_doublings_and_troughs():
    found = jm.cycles(RICKER, "r", (1, 6), switches=1)
    assert found.ok.all()
    assert_allclose(found.special_points.value, [2.52646772585382, 2.6563532651571773], rtol=1e-9)
    logs = [np.log(float(found.y[-1, 0]))]
    for _ in range(4):
        logs.append(logs[-1] + 6 * (1 - np.exp(logs[-1])))
    assert found.period[-1] == 4 and logs[-1] == pytest.approx(logs[0], abs=1e-7)
    assert_allclose(found.minimum[-1, 0], np.exp(min(logs)), rtol=1e-7)


def test_orbits_that_join_two_doublings_are_followed_once():
    bubble = jm.Map(lambda t, y, p: (3.2 - p.r**2) * y * (1 - y), [0.5], r=-1.0)
    found = jm.cycles(bubble, "r", (-1, 1))
    assert found.ok.all() and (found.curve == 0).all()
    assert_allclose(found.value[np.array([0, -1])], np.sqrt(0.2) * np.array([-1, 1]), rtol=1e-6)


def test_the_window_of_three_steps_from_an_attractor():
    model = LOGISTIC.replace(r=3.835)
    found = jm.cycles(model, "r", (3.8, 3.845), start=jm.attractor(model), switches=1)
    assert found.ok.all() and set(found.period.tolist()) == {3, 6}
    assert_allclose(found.special_points.first("fold").value, 1 + np.sqrt(8), rtol=1e-9)
    assert_allclose(found.special_points.first("period_doubling").value, 3.8414990075, rtol=1e-9)


def test_a_closed_population_keeps_its_total_and_gains_a_multiplier_of_zero():
    def exchange(t, y, p):
        first = p.r * y[0] * y[1]
        return [first, y[0] + y[1] - first]

    found = jm.cycles(jm.Map(exchange, [0.6, 0.4], r=2.5), "r", (2.5, 3.4))
    assert_allclose(found.y.sum(axis=1), 1)
    assert_allclose(found.multipliers[-1], [4 + 2 * 3.4 - 3.4**2, 0], atol=1e-9)


def test_an_orbit_longer_than_the_mesh_is_not_guessed():
    found = jm.cycles(LOGISTIC, "r", (2.5, 3.5), mesh=2)
    assert "coarse" in list(found.status) and set(found.period[found.ok].tolist()) == {2}


def test_a_torus_is_no_start():
    delayed = jm.Map(lambda t, y, p: [p.r * y[0] * (1 - y[1]), y[0]], [0.3, 0.3], r=1.5)
    with pytest.raises(ValueError, match="must be a period_doubling, but its kind is torus"):
        jm.cycles(delayed, "r", (1.5, 2.2), start=jm.threshold(delayed, "r", (1.5, 2.2)))


@pytest.mark.slow
def test_traced_gradients_of_a_doubling_and_an_orbit():
    start = jm.threshold(LOGISTIC, "r", (2.5, 3.5))

    def numbers(q):
        model = LOGISTIC.replace(q=q)
        found = jm.cycles(model, "r", (2.5, 3.5), start=start, switches=0, max_points=80)
        return jnp.stack([found.special_points.value[0], found.maximum[found.ok.sum() - 1, 0]])

    def exact(q):
        r = 3.5 + q
        return jnp.stack([1 + jnp.sqrt(6) - q, (r + 1 + jnp.sqrt((r - 3) * (r + 1))) / (2 * r)])

    found = eqx.filter_jit(lambda q: jax.jvp(numbers, (q,), (1.0,)))(jnp.zeros(()))
    assert_allclose(found, jax.jvp(exact, (0.0,), (1.0,)), rtol=1e-8)
