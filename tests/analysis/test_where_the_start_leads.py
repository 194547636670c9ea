"""Answers that are not isolated, basins, scales and sharp cycles, by closed forms and SciPy."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxmeta as jm
from tests.cases import HAUZY


def test_on_a_curved_continuum_the_start_decides_the_equilibrium_and_its_gradient():
    # log(A) - r log(B) is conserved, so from A = B = 1/4 the run ends where B^r / 4^(1-r) + B = 1.
    model = jm.ODE(lambda t, y, p: jnp.array([p.r, 1]) * y * (1 - y.sum()), [0.25, 0.25], r=2.0)
    B = (17**0.5 - 1) / 8
    slope = -(1 - B) * np.log(4 * B) / (8 * B + 1)
    for end in (lambda m: jm.equilibrium(m).y[1], lambda m: jm.attractor(m).mean[1]):
        found = jax.jvp(lambda r, end=end: end(model.replace(r=r)), (2.0,), (1.0,))
        assert_allclose(found, [B, slope], rtol=1e-7)


def test_in_a_family_of_cycles_the_start_decides_the_cycle_and_its_gradient():
    def turning(t, y, p):
        return (
            (1 + y[:2] @ y[:2]) * jnp.array([-y[1], y[0], 0])
            + y[2] * y * jnp.array([p.k, p.k, 0])
            - y * jnp.array([0, 0, 1])
        )

    def measures(k):
        found = jm.attractor(jm.ODE(turning, [1.0, 0, 1], k=k))
        return jnp.array([found.maximum[0], found.period])

    def exact(k):
        # While the third state decays, it widens the circle by the factor exp(k).
        return jnp.array([jnp.exp(k), 2 * np.pi / (1 + jnp.exp(2 * k))])

    assert_allclose(jax.jvp(measures, (0.3,), (1.0,)), jax.jvp(exact, (0.3,), (1.0,)), rtol=1e-6)


def test_a_state_that_still_creeps_is_no_equilibrium():
    def kinetics(t, y, p):
        return [
            1e3 * y[1] * y[2] - y[0],
            y[0] - 1e3 * y[1] * y[2] - 1e6 * y[1] ** 2,
            1e6 * y[1] ** 2,
        ]

    model = jm.ODE(kinetics, [1.0, 0, 0])
    assert_allclose([jm.equilibrium(model).y, jm.attractor(model).mean], [[0, 0, 1]] * 2, atol=1e-7)


class Rivals(jm.Metacommunity):
    """The first to become common excludes the other. The edge of the basins is curved."""

    start: float = 0.1
    compartments = ("A", "B")

    def reaction(self, t, y):
        A, B = y
        return [A * (1 - A - 2 * B), 2 * B * (1 - B - 2 * A)]

    def dispersal(self):
        return [0.0, 0.0]

    def initial_state(self):
        return jnp.array([[self.start], [0.01]])


def test_starts_a_thousandth_from_the_edge_of_a_basin_reach_their_own_equilibria():
    def winner(start):
        def change(t, y):
            return [y[0] * (1 - y[0] - 2 * y[1]), 2 * y[1] * (1 - y[1] - 2 * y[0])]

        return solve_ivp(change, (0, 100), [start, 0.01], "LSODA", rtol=1e-9, atol=1e-12).y[:, -1]

    low, high = 0.01, 1
    while high > 1.00001 * low:
        middle = (low + high) / 2
        low, high = (low, middle) if winner(middle)[0] > 0.5 else (middle, high)
    for factor, end in [(0.9, [0, 1]), (0.999, [0, 1]), (1.001, [1, 0]), (1.1, [1, 0])]:
        model = Rivals(jm.Landscape.complete(1), start=factor * low)
        assert_allclose(jm.equilibrium(model).y[:, 0], end, atol=1e-9)


def test_an_odes_root_is_not_taken_from_another_basin():
    # From these starts Newton's first step leaps past the unstable root at 0.
    model = jm.ODE(lambda t, y, p: y - y**3, [1.0])
    for start in (0.5, 0.55, -0.5, -0.56):
        assert_allclose(jm.equilibrium(model, [start]).y, [np.sign(start)])
    assert_allclose(jm.equilibrium(model, [0.05]).y, [0], atol=1e-12)


@pytest.mark.parametrize("units", [(1, 1, 1), (1e-9, 1e9, 1), (1e9, 1e-9, 1e-4)])
def test_a_slow_leak_is_no_total_and_a_true_total_is_kept_in_any_units(units):
    def chain(t, y, p):
        A, B, C = y / p.units
        fast = 1e3 * (A - B)
        slow = 1e-7 * (2 * B - C)
        return p.units * jnp.array([-fast, fast - slow, slow])

    rest = jm.equilibrium(jm.ODE(chain, np.array([4.0, 0, 0]) * units, units=units))
    assert_allclose(rest.y / np.array(units), [1, 1, 2], rtol=1e-5)
    assert_allclose(rest.eigenvalues.real, [-2e-7, -2e3, 0], rtol=1e-4)


def test_a_cycle_with_deep_troughs_has_its_period_and_its_least_density():
    model = HAUZY.replace(d_N=1, d_P=1, E=220)
    found = jm.attractor(model)

    def in_logarithms(t, logs):
        y = np.exp(logs)
        N, P = y.reshape(2, 2)
        eaten = 5 * N * P / (1 + 0.05 * N)
        local = np.array([10 * N * (1 - N / [18.3, 238.3]) - eaten, 0.1 * eaten - P])
        return (local + np.array([N[::-1] - N, P[::-1] - P])).ravel() / y

    start = np.log(found.ys[0]).ravel()
    ts = np.linspace(0, found.period, 100_001)
    logs = solve_ivp(in_logarithms, ts[[0, -1]], start, "DOP853", ts, rtol=1e-11, atol=1e-11).y
    assert found.minimum.min() < 1e-15
    assert_allclose(logs[:, -1], start, atol=1e-5)
    assert_allclose(found.minimum.ravel(), np.exp(logs.min(axis=1)), rtol=1e-4)
    assert_allclose(found.mean.ravel(), np.exp(logs[:, 1:]).mean(axis=1), rtol=1e-6)

    hidden = jm.attractor(model, atol=1e-12)
    numbers = [hidden.period, hidden.lyapunov, *hidden.multipliers, *hidden.mean.ravel()]
    assert not hidden.ok and np.isnan(numbers).all()


def test_a_cycle_of_sixteen_loops():
    def roessler(t, y, p):
        return [-y[1] - y[2], y[0] + 0.2 * y[1], 0.2 + y[2] * (y[0] - 4.1995)]

    found = jm.attractor(jm.ODE(roessler, [1.0, 1, 0]))
    assert found.kind == "cycle" and np.isfinite(found.maxima[:, 1]).sum() == 16
    ts = np.linspace(0, found.period, 17)
    ys = solve_ivp(
        roessler, ts[[0, -1]], found.ys[0], "DOP853", ts, args=(0,), rtol=1e-12, atol=1e-12
    ).y
    misses = np.abs(ys.T - found.ys[0]).max(axis=1)
    assert misses[16] < 1e-6 and misses[8] > 1e-4


@pytest.mark.parametrize("declared", [False, True])
def test_a_rare_infection_becomes_endemic_in_the_town_that_a_population_drains_into(
    declared,
):
    movement = np.array([[0, 0.4, 0.3], [0, -0.6, 0.2], [0, 0.2, -0.5]])

    def sirs(t, y, p):
        S, infected, R = y.reshape(3, 3)
        cases = p.beta * S * infected
        local = jnp.stack([0.1 * R - cases, cases - infected, infected - 0.1 * R])
        return (local + 0.3 * y.reshape(3, 3) @ movement.T).ravel()

    start = np.array([0.9, 0.8, 0.9, 1e-4, 3e-3, 0, 1e-4, 5e-4, 0])
    rest = jm.equilibrium(jm.ODE(sirs, start, nonnegative=declared, beta=0.45))
    infected = (start.sum() - 1 / 0.45) / 11
    assert rest.ok and rest.stable
    assert_allclose(rest.y[::3], [1 / 0.45, infected, 10 * infected], rtol=1e-9)


def draining(t, y, p):
    """A Brusselator, with its Hopf point at b = 2, below two pools that drain away together."""
    u, v, upper, lower = y
    reaction = u * u * v - p.b * u
    return [1 - u + reaction + lower, -reaction, lower - 2 * upper, upper - 2 * lower]


@pytest.mark.parametrize("trace", [1.0, 1e-100, 1e-140, 1e-200])
def test_states_that_die_away_change_no_answer_however_small_they_start(trace):
    def brusselator(t, y):
        return draining(t, [*y, 0, 0], SimpleNamespace(b=3))[:2]

    def rising(t, y):
        return y[0] - 1

    rising.direction = 1
    run = solve_ivp(brusselator, (0, 60), [1, 1], "DOP853", events=rising, rtol=1e-10, atol=1e-12)
    period = np.diff(run.t_events[0])[-1]

    model = jm.ODE(draining, [1, 1, trace, trace], b=3.0)
    assert_allclose(jm.threshold(model, "b", (0.5, 3)).value, 2, rtol=1e-8)
    assert_allclose(jm.branch(model, "b", (0.5, 3)).special_points.value, [2], rtol=1e-8)
    cycle = jm.attractor(model)
    assert_allclose(cycle.period, period, rtol=1e-6)
    family = jm.cycles(model, "b", (0.5, 3), start=cycle, max_points=60)
    assert family.ok.all()
    assert_allclose(family.period[np.array([0, -1])], [period, 2 * np.pi], rtol=1e-6)
