import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.stats import poisson

import jaxmeta as jm

# y = exp(-depth sin(t)^2), beside a state that makes the system as stiff as k is large.
DIP = jm.ODE(
    lambda t, y, p: [-p.depth * jnp.sin(2 * t) * y[0], p.k * (jnp.cos(t) - y[1])],
    [1.0, 1.0],
    depth=200,
    k=1,
)
TS = np.linspace(0, np.pi, 9)


@pytest.mark.parametrize("k", [1, 1e7])
def test_a_trough_of_1e_minus_260_keeps_its_digits(k):
    run = jm.simulate(DIP.replace(depth=600, k=k), TS)
    assert run.ok
    assert_allclose(run.ys[:, 0], np.exp(-600 * np.sin(TS) ** 2), rtol=2e-5)


@pytest.mark.parametrize("k", [1, 1e7])
def test_a_return_from_beyond_the_range_of_floats_is_reported(k):
    run = jm.simulate(DIP.replace(depth=1000, k=k), TS)
    assert run.status == "hidden_trough"
    assert_allclose(run.ys[:3, 0], np.exp(-1000 * np.sin(TS[:3]) ** 2), rtol=2e-5)
    assert_array_equal(run.ys[3:6, 0], 0)
    assert np.isnan(run.ys[-1]).all()


def test_each_member_of_a_batch_has_its_own_trough():
    depths = np.r_[np.linspace(10, 600, 19), 1000]
    runs = jax.vmap(lambda depth: jm.simulate(DIP.replace(depth=depth), TS))(depths)
    assert_allclose(runs.ys[:-1, :, 0], np.exp(-depths[:-1, None] * np.sin(TS) ** 2), rtol=2e-5)
    assert runs.ok[:-1].all()
    assert runs.status[-1] == "hidden_trough"


def sir(t, y, p):
    S, sick = y
    return [(100 - S) / 25550 - p.beta * S * sick, (p.beta * S - 0.1) * sick]


def sir_in_logarithms(beta, ts):
    def field(t, u):
        return [(100 - u[0]) / 25550 - beta * u[0] * np.exp(min(u[1], 9)), beta * u[0] - 0.1]

    u = solve_ivp(field, ts[[0, -1]], [99, 0], "DOP853", ts, rtol=1e-13, atol=1e-13).y
    return np.c_[u[0], np.exp(u[1])]


SIR = jm.ODE(sir, [99.0, 1.0], beta=0.005)
YEARS = np.linspace(0, 15000, 9)


def test_a_second_epidemic_comes_on_time_and_has_its_gradient():
    truth = sir_in_logarithms(0.005, YEARS)
    assert truth[:, 1].min() < 1e-100
    assert_allclose(jm.simulate(SIR, YEARS).ys, truth, rtol=1e-4)

    def logarithms(beta):
        return jnp.log(jm.simulate(SIR.replace(beta=beta.mean()), YEARS).ys).sum()

    above, below = (np.log(sir_in_logarithms(0.005 + x, YEARS)).sum() for x in (1e-9, -1e-9))
    # One input takes the variational equations, and many the adjoint.
    for count in (1, 40):
        slope = jax.grad(logarithms)(jnp.full(count, 0.005)).sum()
        assert_allclose(slope, (above - below) / 2e-9, rtol=1e-4)


@pytest.mark.parametrize("atol", [1e-6, 1e-11, 1e-30])
def test_an_atol_that_hides_an_epidemic_is_reported_and_one_that_does_not_is_not(atol):
    assert jm.simulate(SIR, YEARS, atol=atol).status == "hidden_trough"
    assert jm.simulate(SIR, YEARS / 5, atol=atol).ok


def test_a_collapse_never_turns_back():
    model = jm.ODE(lambda t, y, p: [-3 * y[0], y[0] - y[1] * (2 + jnp.sin(t))], [1.0, 1.0])
    run = jm.simulate(model, np.linspace(0, 2000, 201))
    assert run.ok
    assert (np.diff(run.ys, axis=0) <= 0).all()
    assert_allclose(run.ys[:20, 0], np.exp(-3 * run.ts[:20]), rtol=1e-5)
    assert_array_equal(run.ys[-1], 0)


@pytest.mark.parametrize("death", [3, 30, 1e3])
def test_stages_that_die_out_each_winter_are_refilled_each_spring(death):
    def stages(t, y, p):
        eggs = jnp.maximum(jnp.sin(t / 10), 0)
        return [eggs - p.death * y[0], p.death * (y[0] - y[1])]

    ts = 10 * np.pi * np.array([0, 2.5, 4.5])
    run = jm.simulate(jm.ODE(stages, [0, 0], death=death), ts, max_steps=50_000)
    assert run.ok
    assert_allclose(run.ys[1:, 0], death / (death**2 + 0.01), rtol=1e-7)


def test_the_far_end_of_a_chain_that_starts_empty():
    model = jm.ODE(lambda t, y, p: jnp.r_[0, y[:-1]] - y, np.eye(60)[0])
    run = jm.simulate(model, [0, 1, 5], max_steps=5000)
    assert_allclose(run.ys[1:], poisson.pmf(np.arange(60), [[1], [5]]), rtol=1e-5)


def test_a_rate_that_is_only_rounding_does_not_hold_up_the_steps():
    def field(t, y, p):
        x, v, nothing = y
        return [v, 1 - x - 3 * v, jnp.sin(t) ** 2 + jnp.cos(t) ** 2 - 1 - nothing]

    run = jm.simulate(jm.ODE(field, [0, 0, 0]), [0, 300], max_steps=10_000)
    assert run.ok
    assert_allclose(run.ys[-1], [1, 0, 0], atol=1e-10)


def test_a_release_after_a_collapse_is_no_return_from_nowhere():
    model = jm.ODE(lambda t, y, p: (t - 50) * y, [1.0])
    run = jm.simulate(model, [0, 51], pulses=[jm.Pulse(50, lambda y: y + 1)])
    assert_allclose(run.ys[-1], np.exp(0.5), rtol=1e-7)


def test_a_response_that_is_written_with_cancellation_keeps_its_digits():
    def field(t, y, p):
        rates = [1 - jnp.exp(-y[0]), jnp.exp(y[1]) - 1, jnp.log(1 + y[2])]
        return (t - 10) * jnp.array(rates)

    run = jm.simulate(jm.ODE(field, np.full(3, 1e-9)), [0, 10, 20])
    assert_allclose(run.ys, 1e-9 * np.exp([[0], [-50], [0]]) * np.ones(3), rtol=1e-5)


@pytest.mark.parametrize("solver", [jm.DOP853(), diffrax.Tsit5()], ids=["DOP853", "Tsit5"])
def test_a_chosen_solver_follows_a_density_down_too(solver):
    run = jm.simulate(SIR.replace(nonnegative=True), YEARS, solver=solver)
    assert_allclose(run.ys, sir_in_logarithms(0.005, YEARS), rtol=1e-3)


def test_a_fit_sees_through_a_trough():
    ts = np.array([0, 20, 20.1, 20.2])
    model = jm.ODE(lambda t, y, p: p.r * (t - 10) * y, [1.0], r=1.5)
    found = jm.fit(model, (ts, np.exp(ts**2 - 20 * ts)), "r", errors="lognormal", sigma=0.1)
    assert_allclose(found.estimates["r"], 2, rtol=1e-5)


def test_outputs_within_an_explicit_step_that_outruns_a_faded_mode():
    ts = np.linspace(0, 30, 61)
    for rate in np.geomspace(3, 30, 12):
        model = jm.ODE(lambda t, y, p: [p.rate * (1 - y[0]), -y[1] / 5], [3.0, 1.0], rate=rate)
        assert_allclose(jm.simulate(model, ts).ys[:, 0], 1 + 2 * np.exp(-rate * ts), rtol=1e-6)


def test_an_absent_species_stays_absent_although_its_rate_cancels_beside_zero():
    def change(t, y, p):
        return [0 * y[0], y[0] * (1 - (1 + y[1] / p.k) ** -p.k) - y[1]]

    run = jm.simulate(jm.ODE(change, [3.0, 0.0], k=0.8, nonnegative=True), np.linspace(0, 900, 4))
    assert run.ok and not run.ys[:, 1].any()
