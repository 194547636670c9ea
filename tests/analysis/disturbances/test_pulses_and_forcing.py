import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxmeta as jm

TWO = jm.Landscape.complete(2)
DECAY = jm.ODE(lambda t, y, p: p.inflow - p.k * y, [1.0], k=0.01, inflow=0.0)
HAUZY = jm.models.PredatorPrey(TWO, E=5)


def doubled_then_topped_up(x, **options):
    time, amount, k = x
    pulses = [jm.Pulse(time, lambda y: 2 * y), jm.Pulse(time, lambda y: y + amount)]
    return jm.simulate(DECAY.replace(k=k), [0, 100], pulses=pulses, **options).ys[-1, 0]


@pytest.mark.parametrize("time", [37.3, 0.0, 100.0])
def test_two_pulses_at_one_time_between_distant_outputs_are_exact_with_their_gradients(time):
    def exact(x):
        return (2 * jnp.exp(-x[2] * x[0]) + x[1]) * jnp.exp(-x[2] * (100 - x[0]))

    x = jnp.array([time, 3.0, 0.01])
    assert_allclose(doubled_then_topped_up(x), exact(x), rtol=1e-7)
    for derivative in (jax.grad, jax.jacfwd):
        assert_allclose(derivative(doubled_then_topped_up)(x), jax.grad(exact)(x), rtol=1e-6)


@pytest.mark.slow
def test_pulses_act_with_a_diffrax_solver_too():
    x, options = jnp.array([37.3, 3.0, 0.01]), {"solver": diffrax.Tsit5()}
    ours = jax.value_and_grad(doubled_then_topped_up)(x)
    theirs = jax.value_and_grad(lambda x: doubled_then_topped_up(x, **options))(x)
    assert_allclose(np.hstack(theirs), np.hstack(ours), rtol=1e-6)


def test_repeated_pulses_in_a_batch_show_the_state_after_them():
    def run(period):
        pulse = jm.Pulse(0.3, lambda y: y + 1, period=period)
        return jm.simulate(DECAY.replace(k=0), np.arange(101) / 10, pulses=[pulse]).ys[:, 0]

    tenths = np.arange(101)
    counts = [np.maximum((tenths - 3) // n + 1, 0) for n in (1, 7, 200)]
    assert_allclose(jax.vmap(run)(jnp.array([0.1, 0.7, 20])), 1 + np.array(counts), rtol=1e-12)


def test_a_harvest_takes_no_more_than_there_is_and_a_release_revives():
    pulses = [jm.Pulse(1, lambda y: y.at[1].add(-1e3)), jm.Pulse(2, lambda y: y.at[1, 0].add(1))]
    ys = jm.simulate(HAUZY, [0, 1, 1.9, 2, 3], pulses=pulses).ys
    assert (ys[1:3, 1] == 0).all() and ys[3, 1].tolist() == [1, 0] and (ys[4] > 0).all()


def test_a_brief_step_is_not_missed_and_its_times_have_gradients():
    def end(x):
        inflow = jm.Forcing.from_series(jnp.r_[0, x[:2]], jnp.r_[0, x[2], 0], "step")
        return jm.simulate(DECAY.replace(inflow=inflow), [0, 100], [0.0]).ys[-1, 0]

    def exact(x):
        return x[2] * 100 * (jnp.exp(-(100 - x[1]) / 100) - jnp.exp(-(100 - x[0]) / 100))

    x = jnp.array([61.0, 61.001, 500.0])
    found, truth = (np.hstack(jax.value_and_grad(f)(x)) for f in (end, exact))
    assert_allclose(found, truth, rtol=1e-7)


def test_a_function_a_series_and_a_square_wave_together_agree_with_scipy():
    knots, K = np.array([0, 2, 3, 7.5]), np.array([[18, 20], [30, 12], [15, 15], [22, 40]])
    model = HAUZY.replace(
        r=lambda t: 10 + 3 * jnp.sin(t),
        K0=jm.Forcing.from_series(knots, K),
        d_P=jm.Forcing(lambda t: jnp.where(t <= 0.25, 50.0, 0), period=1, jumps=[0.25]),
    )

    def field(t, y, d_P):
        N, P = y.reshape(2, 2)
        capacity = np.array([np.interp(t, knots, x) for x in K.T]) + np.array([0, 5])
        eaten = 5 * N * P / (1 + 0.05 * N)
        prey = (10 + 3 * np.sin(t)) * N * (1 - N / capacity) - eaten + N[::-1] - N
        return np.r_[prey, 0.1 * eaten - P + d_P * (P[::-1] - P)]

    y = np.ravel(HAUZY.initial_state())
    for a in np.arange(0, 10, 0.25):
        rate = 50 * (a % 1 == 0)
        y = solve_ivp(field, (a, a + 0.25), y, "DOP853", args=(rate,), rtol=1e-12, atol=1e-14).y[
            :, -1
        ]
    assert_allclose(jm.simulate(model, [0, 10], rtol=1e-10).ys[-1].ravel(), y, rtol=1e-7)


def test_a_changed_closure_is_never_met_with_a_stale_result():
    level = [1.0]

    def inflow(t):
        return level[0] + 0 * t

    model, ends = DECAY.replace(k=0, inflow=inflow), []
    for level[0] in (1.0, 2.0):
        ends.append(jm.simulate(model, [0, 1]).ys[-1, 0])
    assert_allclose(ends, [2, 3])


def test_series_repeat_and_join_patches_by_name():
    land = jm.Landscape.from_edges([("lake", "pond")])
    table = pandas.DataFrame({"pond": [1, 3], "lake": [10, 30]}, index=[5, 6])
    model = jm.models.PredatorPrey(land, K0=jm.Forcing.from_series(table.index, table, period=4))
    assert_allclose([model.at_time(t).K0 for t in (1.5, 11.5)], [[20, 2], [20, 2]])


def test_a_function_that_leaves_its_range_gives_no_numbers():
    run = jm.simulate(HAUZY.replace(m=lambda t: jnp.cos(t)), [0, 10])
    assert run.status == "invalid" and np.isnan(run.ys).all()


@pytest.mark.slow
def test_what_needs_an_equilibrium_says_that_the_model_is_forced():
    brief = HAUZY.replace(K0=jm.Forcing.from_series([0, 1234.5, 1234.6], [18, 30, 18], "step"))
    assert jm.equilibrium(brief).status == "forced"
    for analysis in (jm.metrics.resilience, jm.spatial_modes):
        with pytest.raises(ValueError, match="depends on time"):
            analysis(brief)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: HAUZY.replace(m=jm.Forcing.from_series([0, 1], [1, -1])),
            "m must be finite and not",
        ),
        (lambda: HAUZY.replace(m=lambda t: jnp.ones(3)), r"m must have shape"),
        (lambda: HAUZY.replace(m=lambda t: 1 if t < 1 else 2), "jnp.where in place of if"),
        (lambda: jm.Forcing.from_series([1, 0], [1, 2]), "increasing"),
        (lambda: jm.Forcing.from_series([0, 2], [1, 2], period=1), "fits in one period"),
        (lambda: jm.simulate(HAUZY, [0, 1], pulses=[jm.Pulse(1, lambda y: y[0])]), "state's shape"),
        (lambda: jm.simulate(HAUZY, [0, 1], pulses=[(1, abs)]), "jm.Pulse"),
        (lambda: jm.Pulse(np.nan, abs), "time must be finite"),
        (lambda: jm.attractor(HAUZY, pulses=[jm.Pulse(1, abs)]), "must repeat"),
        (lambda: jm.limits.K_thr(HAUZY.replace(m=jnp.exp)), "m has been changed"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_pulse_neither_sees_nor_breeds_what_is_below_the_threshold():
    model, effect = DECAY.replace(k=0, inflow=0.01), lambda y: 3 * y + (y > 0)
    run = jm.simulate(model, [0, 5, 12], [0], extinct_below=0.1, pulses=[jm.Pulse(5, effect)])
    assert_allclose(run.ys.ravel(), [0, 0, 0.12])


def test_pulses_too_close_for_the_precision_are_not_dropped_in_silence():
    pulse = jm.Pulse(1e12, lambda y: y + 1, period=1e-3)
    assert jm.simulate(DECAY, [1e12, 1e12 + 1], pulses=[pulse]).status == "crowded"


def test_the_solver_stops_where_a_function_starts_again():
    model = DECAY.replace(k=0, inflow=jm.Forcing(lambda t: t, period=1))
    assert_allclose(jm.simulate(model, [0, 100]).ys[-1], 51, rtol=1e-10)


@pytest.mark.slow
def test_a_fit_takes_pulses_as_a_simulation_does():
    ts, pulses = np.arange(21.0), [jm.Pulse(0, lambda y: y / 2 + 1, period=4)]
    ys = jm.simulate(DECAY.replace(k=0.3), ts, [5], pulses=pulses).ys
    found = jm.fit(DECAY.replace(k=0.1), (ts, ys), "k", pulses=pulses, restarts=1)
    assert_allclose([found.estimates["k"], found.y0.item()], [0.3, 5], rtol=1e-5)
