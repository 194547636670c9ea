import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmeta as jm
from tests.cases import LOGISTIC, TWO, Ricker, numpy_map, random_matrix

UNEVEN = jm.Landscape.from_matrix([[0, 1, 2], [1, 0, 0], [0.5, 1, 0]], "column")
RICKER = Ricker(UNEVEN, r=2.3, K=[1, 2, 5], d=0.4)


def iterated(step, y, count):
    ys = [np.ravel(y)]
    for _ in range(count):
        ys.append(step(ys[-1]))
    return np.array(ys)


@pytest.mark.parametrize("rule", ["emigration", "diffusion", "mixing"])
def test_growth_comes_first_and_then_dispersal(rule):
    rng = np.random.default_rng(0)
    for _ in range(4):
        links = random_matrix(rng, 4)
        land = jm.Landscape.from_matrix(links / (1 + links.sum(axis=0).max()), "column")
        model = jm.models.HostParasitoid(
            land, K=rng.uniform(5, 20, 4), d_H=rng.random(), d_P=1, k=2, movement=rule
        )
        run = jm.simulate(model, [0, 1, 1, 7, 20])
        exact = iterated(numpy_map(model), model.initial_state(), 20)[[0, 1, 1, 7, 20]]
        assert run.ok and (run.ys >= 0).all()
        assert_allclose(run.ys.reshape(5, -1), exact, rtol=1e-11, atol=1e-14)


def test_a_rare_population_keeps_its_digits():
    run = jm.simulate(Ricker(TWO, r=5, d=1), [0, 1], [[20, 1]])
    assert_allclose(run.ys[1, 0], [1, 20 * np.exp(-95)], rtol=1e-13)


def test_emigrants_may_die_and_rates_see_the_densities_after_growth():
    model = Ricker(TWO, d=0.1, dispersal_loss=0.25, responds_to={"N": "density"})
    y = np.array([0.5, 2])
    grown = y * np.exp(1 - y)
    leaving = 0.1 * np.exp(grown) * grown
    expected = grown - leaving + 0.75 * leaving[::-1]
    assert_allclose(jm.simulate(model, [3, 4], [y]).ys[1, 0], expected)
    rest = jm.equilibrium(model)
    assert_allclose(model.next_state(0, rest.y), rest.y)
    assert jm.simulate(model.replace(responsiveness=5), [3, 4], [y]).status == "escaped"


def test_forcing_pulses_and_a_floor_act_at_their_steps():
    model = jm.Map(
        lambda t, y, p: p.R * y,
        [8.0, 1.0],
        nonnegative=True,
        R=jm.Forcing(lambda t: 1 + t, period=3),
    )
    pulses = [jm.Pulse(0, lambda y: y / 4, period=2), jm.Pulse([2, 5], lambda y: y - 0.5)]
    y = np.array([8.0, 1.0])
    expected = []
    for t in range(7):
        y = y / 4 if t % 2 == 0 else y
        y = np.where(y < 0.2, 0, y)
        y = np.maximum(y - 0.5, 0) if t in (2, 5) else y
        expected.append(y)
        y = y * (1 + t % 3)
    run = jm.simulate(model, range(7), pulses=pulses, extinct_below=0.2)
    assert_allclose(run.ys, expected)
    assert jm.equilibrium(model).status == "forced"


@pytest.mark.parametrize("count", [3, 1500])
def test_a_batch_agrees_and_a_failure_stays_alone(count):
    rs = np.r_[np.linspace(2.6, 3.5, count - 1), 9]
    ts = np.array([0, 5, 30])
    runs = jax.jit(jax.vmap(lambda r: jm.simulate(LOGISTIC.replace(r=r), ts)))(rs)
    with np.errstate(all="ignore"):
        exact = iterated(lambda y: rs * y * (1 - y), np.full(count, 0.4), 30)[ts].T
    assert_allclose(runs.ys[:-1, :, 0], exact[:-1], rtol=1e-12)
    assert runs.ok[:-1].all() and runs.status[-1] == "escaped"
    assert np.isfinite(runs.ys[-1, 1]) and np.isnan(runs.ys[-1, 2])


@pytest.mark.parametrize("patches", [3, 12])
def test_derivatives_in_both_modes_agree_with_complex_steps(patches):
    """The larger has too many inputs to carry along, and so takes the adjoint."""
    model = Ricker(jm.Landscape.ring(patches), r=2.3, K=np.linspace(1, 2, patches), d=0.3)
    harvest = jm.Pulse(4, lambda y: 0.8 * y)

    def total(K):
        return jm.simulate(model.replace(K=K), [0, 3, 9], pulses=[harvest]).ys.sum()

    def by_numpy(K):
        L = np.asarray(model.landscape.matrix) / 2 - np.eye(patches)
        ys = [np.asarray(model.initial_state())[0]]
        for t in range(1, 10):
            grown = ys[-1] * np.exp(2.3 * (1 - ys[-1] / K))
            ys.append((grown + 0.3 * L @ grown) * (0.8 if t == 4 else 1))
        return (ys[0] + ys[3] + ys[9]).sum()

    exact = [by_numpy(np.asarray(model.K) + 1e-30j * e).imag * 1e30 for e in np.eye(patches)]
    assert_allclose(jax.grad(total)(model.K), exact, rtol=1e-11)
    assert_allclose(jax.jvp(total, (model.K,), (jnp.ones(patches),))[1], sum(exact), rtol=1e-11)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Ricker(TWO, d=1.2), "fraction of N that disperses must be at most 1.* 1.2"),
        (lambda: Ricker(UNEVEN, d=0.6, movement="diffusion"), "fraction of N.* 1.2 at index 1"),
        (lambda: jm.threshold(RICKER, "d", (0, 2)), "at most 1"),
        (lambda: jm.simulate(RICKER, [0, 0.5]), "whole number.* 0.5"),
        (lambda: jm.simulate(RICKER, [0, 2], pulses=[jm.Pulse(0.5, abs)]), "pulse's time"),
        (lambda: jm.simulate(RICKER, [0, 2], pulses=[jm.Pulse(0, abs, period=1.5)]), "period"),
        (lambda: jm.simulate(RICKER, [0, 1], rtol=1e-6), "rtol is an option of the solver"),
        (lambda: jm.simulate(RICKER, [0, 1], solver=jm.Rodas5P()), "solver is an option"),
        (lambda: jm.simulate(RICKER, [0, 1], dt=1), "dt is an option"),
        (lambda: jm.fit(LOGISTIC, ([0, 1.5, 3], [1, 2, 3]), "r"), "whole number"),
    ],
)
def test_what_belongs_to_flows_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_traced_mistakes_get_a_status():
    def status(d, end):
        return jm.simulate(RICKER.replace(d=d), jnp.array([0, end])).status

    found = jax.vmap(status)(jnp.array([1, 1.1, 0.5]), jnp.array([3, 3, 2.5]))
    assert_array_equal(found == "invalid", [False, True, True])
    assert jm.simulate(RICKER, [0, 50], max_steps=10).status == "max_steps"


def test_members_of_a_batch_may_have_times_of_their_own():
    ts = np.array([[0, 2, 5], [3, 3, 4], [0, 6, 7]])
    runs = jax.vmap(lambda ts: jm.simulate(LOGISTIC, ts, max_steps=6))(ts)
    exact = iterated(lambda y: 2.5 * y * (1 - y), [0.4], 7)[ts - ts[:, :1]]
    exact[2, 2] = np.nan
    assert_allclose(runs.ys, exact)
    assert_array_equal(runs.status == "max_steps", [False, False, True])
    slopes = jax.vmap(jax.grad(lambda r: jm.simulate(LOGISTIC.replace(r=r), [0, 1]).ys[1, 0]))
    assert_allclose(slopes(jnp.array([2.0, 3.0])), 0.4 * 0.6)


def test_a_fit_recovers_the_parameters_of_a_chaotic_series():
    truth = jm.Map(lambda t, y, p: y * jnp.exp(p.r * (1 - y / p.K)), [3.0], r=2.8, K=10)
    rng = np.random.default_rng(0)
    counts = np.asarray(jm.simulate(truth, range(14)).ys) * rng.lognormal(0, 0.01, (14, 1))
    guess = truth.replace(r=2, K=7)
    found = jm.fit(guess, (np.arange(14), counts), ["r", "K"], errors="lognormal")
    assert found.ok
    assert_allclose([found.estimates["r"], found.estimates["K"]], [2.8, 10], rtol=0.01)
