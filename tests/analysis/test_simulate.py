import _thread
import threading

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxmeta as jm
from jaxmeta.analysis.disturbances.snapshot import Snapshot
from jaxmeta.numerics.ode import rosenbrock
from jaxmeta.numerics.ode.integrate import Control, Problem, integrate, integrate_with_tangents
from jaxmeta.numerics.xla.staging import stage
from tests.cases import HAUZY, TWO, numpy_field


def radau(field, ts, y0, atol=1e-13):
    return solve_ivp(
        lambda t, y: field(y), ts[[0, -1]], np.ravel(y0), "Radau", ts, rtol=1e-10, atol=atol
    ).y.T


def test_robertsons_problem_agrees_with_radau():
    def field(y):
        slow, back, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [back - slow, slow - back - fast, fast]

    ts = np.r_[0, np.logspace(-5, 9, 15)]
    result = jm.simulate(jm.ODE(lambda t, y, p: field(y), [1, 0, 0]), ts, atol=1e-20)
    assert result.ok
    assert_allclose(result.ys, radau(field, ts, [1, 0, 0], atol=1e-22), rtol=1e-6)


def test_a_sweep_with_more_points_than_lanes_agrees_with_radau():
    ts, y0 = np.array([0, 0, 0.01, 0.011, 2, 2, 5]), [[5, 6], [2, 2.5]]
    axes = {"d": [0, 1e-3, 1, 1e3, 1e6], "E": np.linspace(0, 30, 9)}
    data = jm.sweep(lambda d, E: jm.simulate(HAUZY.replace(d_N=d, d_P=d, E=E), ts, y0), axes)
    assert data["ok"].all()
    assert data["ys"].dims == ("d", "E", "time", "compartment", "patch")
    times, repeats = np.unique(ts, return_inverse=True)
    for d, E in [(0, 0), (1e-3, 30), (1, 15), (1e3, 7.5), (1e6, 30)]:
        expected = radau(numpy_field(HAUZY.replace(d_N=d, d_P=d, E=E)), times, y0)[repeats]
        assert_allclose(data["ys"].sel(d=d, E=E).values.reshape(-1, 4), expected, rtol=1e-6)


def test_dense_output_is_accurate_where_a_stiff_state_follows_a_forcing():
    model = jm.ODE(lambda t, y, p: -1e8 * (y - jnp.sin(t)) + jnp.cos(t), 0.0)
    ts = np.r_[np.linspace(0, 10, 101), 50]
    for adjoint in (None, diffrax.RecursiveCheckpointAdjoint()):
        assert_allclose(jm.simulate(model, ts, adjoint=adjoint).ys, np.sin(ts), atol=1e-7)


def test_the_backsolve_adjoint_works_with_our_solver():
    def end(function, r, **options):
        return function(r, 2.0, jnp.array(0.1), jnp.array([0.0, 1]), **options)[-1]

    slope = jax.grad(end, 1)(simulated, 0.7, adjoint=diffrax.BacksolveAdjoint())
    assert_allclose(slope, jax.grad(end, 1)(exact, 0.7), rtol=1e-6)


def test_a_negative_step_in_a_batch_is_invalid_and_spoils_no_other():
    def run(dt):
        return jm.simulate(LOGISTIC, [0, 1], dt=dt, solver=diffrax.Heun())

    runs = jax.vmap(run)(jnp.array([1e-3, -0.1]))
    assert_allclose(runs.ys[:, -1, 0], [exact(1, 2, 0.1, runs.ts[0])[-1], np.nan], rtol=1e-6)
    assert runs.status[1] == "invalid"


@pytest.mark.parametrize("patches", [2, 40])
def test_an_absent_species_stays_absent_and_mass_is_conserved(patches):
    model = jm.models.NutrientChain.closed(jm.Landscape.ring(patches), d_A=0.3, d_C=0.3)
    y0 = model.initial_state().at[2].set(0)
    ys = jm.simulate(model, [0, 10, 500], y0).ys
    assert_array_equal(ys[:, 2], 0)
    assert_allclose(ys.sum(axis=(1, 2)), y0.sum(), rtol=1e-11)


LOGISTIC = jm.ODE(lambda t, y, p: p.r * y * (1 - y / p.K), [0.1], r=1, K=2)


def simulated(r, K, y0, ts, **options):
    return jm.simulate(LOGISTIC.replace(r=r, K=K), ts, y0[None], **options).ys[:, 0]


def exact(r, K, y0, ts):
    return K * y0 / (y0 + (K - y0) * jnp.exp(-r * (ts - ts[0])))


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_derivatives_by_parameters_start_and_times(derivative):
    found = jax.jit(derivative(simulated, (0, 1, 2, 3)))
    # At an equilibrium the solution alone would allow steps far too long for its derivatives.
    for y0 in (0.1, 2.0, 0.0):
        point = 0.7, 2.0, jnp.array(y0), jnp.array([1.0, 1.5, 4, 12])
        for ours, theirs in zip(
            found(*point), derivative(exact, (0, 1, 2, 3))(*point), strict=True
        ):
            assert_allclose(ours, theirs, rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_second_derivatives_and_a_closure_over_a_traced_value():
    def end(rate):
        return jm.simulate(jm.ODE(lambda t, y, p: -rate * jnp.cos(t) * y**2, 1.0), [0, 1]).ys[-1]

    assert_allclose(
        jax.hessian(end)(0.5), jax.hessian(lambda k: 1 / (1 + k * np.sin(1)))(0.5), rtol=1e-6
    )


@pytest.mark.slow
def test_reverse_mode_over_many_checkpoints():
    model = jm.ODE(lambda t, y, p: p.w.mean() * jnp.array([y[1], -y[0]]), [0, 1], w=1)
    ts = jnp.linspace(0, 60, 9)

    def total(ws):
        return jm.simulate(model.replace(w=ws), ts, max_steps=3000).ys[:, 0].sum()

    # So many inputs rule out the variational equations.
    found = jax.grad(total)(jnp.ones(40))
    assert_allclose(found, (ts * np.cos(ts)).sum() / 40, rtol=1e-6)


@pytest.mark.slow
def test_forward_and_reverse_mode_for_many_states_with_a_pulse():
    rates = np.r_[np.linspace(0.1, 1, 23), 1e4]
    model = jm.ODE(lambda t, y, p: 1 - p.k * y, np.ones(24), k=rates)

    def total(k, time):
        pulses = [jm.Pulse(time, lambda y: 2 * y)]
        return jm.simulate(model.replace(k=k), [0, 0.5, 3], pulses=pulses).ys.sum()

    def exact(k, time):
        def after(y, t):
            return 1 / k + (y - 1 / k) * jnp.exp(-k * t)

        return (1 + after(1, 0.5) + after(2 * after(1, time), 3 - time)).sum()

    point = jnp.asarray(rates), 1.0
    truth = np.hstack(jax.grad(exact, (0, 1))(*point))
    assert_allclose(np.hstack(jax.grad(total, (0, 1))(*point)), truth, rtol=1e-6)
    assert_allclose(jax.jvp(total, point, point)[1], truth @ np.hstack(point), rtol=1e-6)


def test_tangents_of_a_stiff_linear_system_are_its_matrix_exponential():
    A = np.array([[-1e5, 1e5, 0], [1, -2, 1], [0, 3, -3.5]])
    ts = jnp.array([0.0, 2])
    control = Control.over(
        ts, 1e-9, None, forced=False, max_steps=10**4, nonnegative=True, switches=True
    )
    problem = Problem(stage(lambda t, y: A @ y, 0.0, jnp.ones(3)), jnp.ones(3), ts, control)
    solution, slopes = integrate_with_tangents(problem, jnp.eye(3))
    assert_allclose(slopes[-1].T, expm(2 * A), rtol=1e-7)
    assert_allclose(solution.ys[-1], expm(2 * A).sum(axis=1), rtol=1e-7)


def test_implicit_steps_are_traced_only_once_a_problem_is_stiff(monkeypatch):
    traces = []
    take_step = rosenbrock.take_step
    monkeypatch.setattr(rosenbrock, "take_step", lambda *x: traces.append(x) or take_step(*x))
    for k, count in ((1, 0), (1e6, 1), (1e7, 1)):
        # Each lambda is new, and computes what the last did.
        run = jm.simulate(jm.ODE(lambda t, y, p: p.k * (1.25 - y), 0.5, k=k), [0, 3])
        assert_allclose(run.ys[-1], 1.25 - 0.75 * np.exp(-3 * k), rtol=1e-7)
        assert len(traces) == count


def test_a_new_value_gives_the_same_programs():
    web = jm.models.FoodWeb(TWO, [[0, 0], [1, 0]], "row")
    for changes in ({}, {"r": jm.Forcing(lambda t: 2 + jnp.sin(t))}):
        first, second = (Snapshot.of(web.replace(d=d, **changes), (2, 2)) for d in (0.1, 7.0))
        assert first.change.program == second.change.program
        assert first.allowed.program == second.allowed.program


def test_a_direct_call_sees_the_present_globals():
    table = np.ones(1)
    model = jm.ODE(lambda t, y, p: -rate * table * y, [1.0])
    for rate, table[0] in ((1.0, 1.0), (2.0, 1.0), (2.0, 1.5)):
        assert_allclose(jm.simulate(model, [0, 1]).ys[-1], np.exp(-rate * table), rtol=1e-7)


def test_ctrl_c_ends_a_run_that_would_take_hours():
    model = jm.ODE(lambda t, y, p: [y[1], -y[0]], [0, 1])
    assert jm.simulate(model, [0, 1], max_steps=2 * 10**9).ok
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        jm.simulate(model, [0, 1e12], max_steps=2 * 10**9)


@pytest.mark.parametrize("options", [{}, {"solver": diffrax.Tsit5()}], ids=["default", "diffrax"])
def test_one_nan_point_changes_no_other_value_or_gradient(options):
    ts, y0 = jnp.array([0.0, 3]), jnp.array(0.1)

    def total(rates, K):
        ends = jax.vmap(lambda r: simulated(r, K, y0, ts, **options)[-1])(rates)
        return jnp.nansum(ends), ends

    (by_rate, by_K), ends = jax.grad(total, (0, 1), has_aux=True)(jnp.array([0.5, jnp.nan, 2]), 2.0)
    truths = [
        jax.value_and_grad(lambda *p: exact(*p, y0, ts)[-1], (0, 1))(r, 2.0) for r in (0.5, 2.0)
    ]
    assert_allclose(ends, [truths[0][0], np.nan, truths[1][0]], rtol=1e-6)
    assert_allclose(by_rate, [truths[0][1][0], 0, truths[1][1][0]], rtol=1e-6)
    assert_allclose(by_K, truths[0][1][1] + truths[1][1][1], rtol=1e-6)


def test_a_nan_point_does_not_use_up_the_step_limit():
    def attempts(limit):
        field = stage(lambda t, y: jnp.sqrt(limit - t) * y, 0.0, jnp.ones(1))
        control = Control(*jnp.array([1e-6, 1e-9, 2, 1e-30, 2]), 10**6, False, False)
        return integrate(Problem(field, jnp.ones(1), jnp.array([0.0, 2]), control)).attempts

    from_the_start, on_the_way, healthy = jax.vmap(attempts)(jnp.array([jnp.nan, 1, 3]))
    assert from_the_start == 0
    assert 0 < healthy < on_the_way < 300


def test_a_failure_keeps_what_was_reached_and_says_why():
    model = jm.ODE(lambda t, y, p: p.k * y**2, 1.0, k=1)

    def run(k):
        return jm.simulate(model.replace(k=k), [0, 0.5, 2], max_steps=5000)

    result = jax.vmap(run)(jnp.array([1, 0.25, jnp.nan]))
    assert_allclose(result.ys, [[1, 2, np.nan], [1, 8 / 7, 2], [np.nan] * 3], rtol=1e-7)
    assert [result.status[i] == word for i, word in enumerate(["stalled", "ok", "invalid"])] == [
        True
    ] * 3
    _, pull = jax.vjp(lambda k: run(k).ys, 1.0)
    assert_allclose(pull(jnp.array([0.0, 1, 0]))[0], 2, rtol=1e-6)
    assert np.isnan(pull(jnp.array([0.0, 0, 1]))[0])
    assert "max_steps" in str(jm.simulate(LOGISTIC, [0, 20], max_steps=3).status)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"solver": diffrax.Kvaerno5()},
        {"solver": diffrax.Euler(), "dt": 1e-5},
        {"adjoint": diffrax.ForwardMode()},
    ],
)
def test_any_diffrax_solver_or_adjoint(options):
    point = 0.7, 2.0, jnp.array(0.1), jnp.array([0.0, 1, 3])
    assert_allclose(simulated(*point, **options), exact(*point), rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ts": 5}, "ts must list"),
        ({"ts": [0, 2, 1]}, "1 follows 2"),
        ({"y0": np.ones(4)}, r"y0 must have shape \(compartment, patch\) = \(2, 2\)"),
        ({"y0": [[1, 1], [-1, 1]]}, "y0 .* not negative"),
        ({"rtol": 0}, "rtol"),
        ({"solver": diffrax.Euler()}, "needs a step"),
        ({"solver": "lsoda"}, "diffrax solver"),
        ({"model": TWO}, "model must be"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jm.simulate(**{"model": HAUZY, "ts": [0, 1]} | arguments)
