from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxmeta as jm
from jaxmeta.models import NutrientChain
from tests.cases import HAUZY, TWO
from tests.textbook import expect, planar, spatial

pytestmark = pytest.mark.slow
TIGHT = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-13}


def test_a_period_that_grows_without_bound():
    model = planar("harvested", (1 / 3, 2))
    equilibria, whole = jm.diagram(model, "p", (0, 1))
    assert whole.status[-1] == "infinite_period" and whole.period[-2] > 80
    assert whole.stable[1:-1].all() and len(whole.special_points) == 0
    short = jm.cycles(model, "p", (0, 1), start=equilibria, max_period=36)
    assert_allclose([short.period[-2], short.value[-2]], [36, 0.70794090166], rtol=1e-6)
    labels = [text.get_text() for text in jm.plot.diagram(equilibria, whole).get_legend().texts]
    assert {"stable cycle", "unstable equilibrium", "Hopf"} <= set(labels)


def test_cycles_that_join_two_hopf_points_are_followed_once():
    found = jm.cycles(planar("window", (0, 0), q=0.2), "p", (0, 1))
    assert (found.curve == 0).all() and found.ok.all()
    assert_allclose(found.value[np.array([0, -1])], [0.2321, 0.6321], rtol=1e-6)
    growth = (0.04 - (found.value - 0.4321) ** 2)[1:-1]
    assert_allclose(found.maximum[1:-1, 0] ** 2, growth, atol=1e-8)
    assert_allclose(found.multipliers[1:-1, 0], np.exp(-4 * np.pi * growth), rtol=1e-7)


def test_a_fold_of_cycles_and_a_period_have_their_closed_forms_and_gradients():
    def numbers(q):
        model = planar("bautin", (0, 0), q=1.0).replace(q=q)
        found = jm.cycles(
            model, "p", (-1, 1), start=jm.branch(planar("bautin", (0, 0), q=1.0), "p", (-1, 1))
        )
        (fold,) = found.special_points
        return jnp.stack([fold.value, fold.period, found.period[-1], found.maximum[-1, 0]])

    def exact(q):
        squared = q / 2 + jnp.sqrt(q**2 / 4 + 1)
        periods = 2 * jnp.pi / (1 + jnp.stack([q / 2, squared]))
        return jnp.r_[-(q**2) / 4, periods, jnp.sqrt(squared)]

    assert_allclose(numbers(1.0), exact(1.0), rtol=1e-7)
    assert_allclose(jax.jacrev(numbers)(1.0), jax.jacrev(exact)(1.0), rtol=1e-6)


def test_the_unstable_cycles_of_lorenz():
    model = spatial("lorenz", (7, 7, 19))
    found = jm.cycles(model, "p", (20.000000734, 30))
    assert_allclose(found.period[-1], 0.87655220549, rtol=1e-6)
    assert not found.stable.any() and len(found.special_points) == 0


def test_the_stable_cycle_of_lorenz_doubles():
    model = spatial("lorenz", (1, 1, 200), p=280)
    start = jm.attractor(model)
    found = jm.cycles(model, "p", (220, 300), start=start)
    expect(found, {"period_doubling": [229.40670857]})
    doubled = found.period[found.curve == found.curve[-1]]
    assert_allclose(doubled[0], 2 * found.special_points[0].period)
    assert found.value[-1] == 220 and found.stable[-1]


def test_the_electronic_oscillator():
    model = spatial("oscillator", (0, 0, 0))
    equilibria = jm.branch(model, "p", (-0.9, -0.55))
    expect(equilibria, {"hopf": [-0.58933650799]})
    found = jm.cycles(model, "p", (-0.616, -0.55), start=equilibria)
    points = {"fold": [-0.58433479734], "branch": [-0.58702902704], "torus": [-0.59165021664]}
    expect(found, points | {"period_doubling": [-0.6149552561]})


def test_a_closed_system():
    found = jm.cycles(NutrientChain.closed(TWO), "d_N", (0, 4))
    assert_allclose(found.period[np.array([0, -1])], [4.0000076657, 6.945553529], rtol=1e-6)
    assert_allclose(found.minimum[-1, :, 0], [0.6338444, 0.3247915, 0.0467655], rtol=1e-6)
    assert_allclose(found.multipliers[-1, 0], 0.428904, rtol=1e-5)


def test_a_traced_closed_system_keeps_its_total_and_has_the_direct_gradient():
    model = NutrientChain.closed(TWO)
    start = jm.branch(model, "d_N", (0, 4))

    def last_period(d_A):
        moved = model.replace(d_A=d_A)
        found = jm.cycles(moved, "d_N", (0, 4), start=start, mesh=128, max_points=120)
        return found.period[found.ok.sum() - 1]

    both = jax.value_and_grad(last_period)
    period, slope = jax.jit(both)(float(model.d_A))
    assert_allclose(period, 6.945553529, rtol=1e-6)
    assert_allclose(slope, both(float(model.d_A))[1], rtol=1e-6)


def test_slow_and_fast_dispersal():
    for d, E, period, least in [
        (1e-3, 11.7, 2.7124186753, 0.06858967),
        (1e3, 21.7, 2.2582421034, 0.90673574),
    ]:
        model = HAUZY.replace(d_N=d, d_P=d)
        found = jm.cycles(model, "E", (0, E), start=jm.threshold(model, "E", (0, 30)))
        assert_allclose([found.period[-1], found.minimum[-1, 0, 1]], [period, least], rtol=1e-6)
    found = jm.cycles(HAUZY, "E", (0, 15), start=jm.threshold(HAUZY, "E", (0, 30)))
    assert_allclose(found.period[0], 2.1931550167, rtol=1e-6)


def test_bad_starts():
    model = planar("circle", (1, 0))
    folds = jm.branch(model, "p", (0, 2))
    assert list(jm.cycles(model, "p", (0, 2), start=folds).status) == ["no_start"]
    with pytest.raises(ValueError, match="start must be a hopf, but its kind is fold"):
        jm.cycles(model, "p", (0, 2), start=folds.special_points[0])
    with pytest.raises(TypeError, match="start must be a result"):
        jm.cycles(model, "p", (0, 2), start=[1, 0])
    with pytest.raises(ValueError, match=r"shape \(2,\), but the model's has shape \(2, 2\)"):
        jm.cycles(HAUZY, "E", (0, 2), start=folds)


def _predation(t, u, p):
    N, P = u
    eaten = N * P / (1 + N)
    return [N * (1 - N / p.K) - eaten, p.pace * (eaten / 2 - P / 4)]


PREDATION = jm.ODE(_predation, [1.0, 1.0], K=2.0, pace=1.0)


def test_deep_troughs_keep_their_relative_accuracy():
    found = jm.cycles(PREDATION, "K", (2, 60))

    def in_logs(t, u):
        N, P = np.exp(u)
        return [1 - N / 60 - P / (1 + N), N / (1 + N) / 2 - 1 / 4]

    start = np.log(found.y[-1])
    turns = [lambda t, u, i=i: in_logs(t, u)[i] for i in range(2)]
    run = solve_ivp(in_logs, (0, found.period[-1]), start, events=turns, **TIGHT)
    assert found.ok.all() and found.value[-1] == 60 and found.minimum[-1, 0] < 1e-50
    assert_allclose(run.y[:, -1], start, atol=1e-6)
    extremes = [np.exp(ys[:, i]) for i, ys in enumerate(run.y_events)]
    assert_allclose(found.minimum[-1], list(map(min, extremes)), rtol=1e-6)
    assert_allclose(found.maximum[-1], list(map(max, extremes)), rtol=1e-6)


def test_a_trough_beyond_the_floats_ends_the_curve_with_no_guess():
    found = jm.cycles(PREDATION, "K", (2, 2000), mesh=256, steps=10)
    assert found.status[-1] == "lost" and 0 < found.minimum[-2, 0] < 1e-250
    last = [found.value, found.period, found.minimum, found.maximum, found.y, found.multipliers]
    assert all(np.isnan(x[-1]).all() for x in last) and not found.stable[-1]


def test_a_canard_is_stable_throughout():
    def van_der_pol(t, u, p):
        return [u[1] - u[0] ** 3 / 3 + u[0], 0.02 * (p.a - u[0])]

    found = jm.cycles(jm.ODE(van_der_pol, [1.2, -0.624], a=1.2), "a", (1.2, 0.9), steps=10)
    assert found.ok.all() and found.stable[1:].all() and len(found.special_points) == 0
    # Zvonkin and Shubin's series for the explosion.
    middle = np.argmax(found.minimum[:, 0] < -1)
    assert_allclose(found.value[middle], 1 - 0.02 / 8 - 3 * 0.02**2 / 32, atol=2e-6)


def _chain(u, b):
    x, y, z = u
    grazed = 5 * x * y / (1 + b * x)
    hunted = 0.1 * y * z / (1 + 2 * y)
    return [x * (1 - x) - grazed, grazed - hunted - 0.4 * y, hunted - 0.01 * z]


def test_the_mesh_refines_itself_through_the_doublings_of_hastings_and_powell():
    model = jm.ODE(lambda t, u, p: _chain(u, p.b), [0.75, 0.125, 10], b=2)
    found = jm.cycles(model, "b", (2, 2.392), mesh=256, steps=10, switches=3)
    doublings = found.special_points
    assert found.ok.all() and list(doublings.kind) == ["period_doubling"] * 3
    ends = np.flatnonzero(found.value == 2.392)
    assert list(found.stable[ends]) == [False, False, False, True]
    run = solve_ivp(
        lambda t, u: _chain(u, 2.392), (0, found.period[-1]), np.array(found.y[-1]), **TIGHT
    )
    assert_allclose(run.y[:, -1], found.y[-1], rtol=1e-6)
    assert 7 < found.period[-1] / found.period[ends[0]] < 9


class Peroxidase(jm.Metacommunity):
    k8: float = 0.75
    compartments = ("A", "B", "X", "Y")

    def reaction(self, t, y):
        A, B, X, Y = y
        first = 0.1631021 * A * B * X
        second = 0.046875 * A * B * Y
        third = 2500 * X * X
        return [
            1.5 - first - second - 0.1175 * A,
            self.k8 - first - second,
            first - third + 2 * second - 20 * X + 0.001,
            third - second - 1.104 * Y,
        ]

    def dispersal(self):
        return [0.0] * 4


def test_sharp_cycles_of_densities_reach_their_torus():
    found = jm.cycles(Peroxidase(jm.Landscape.complete(1)), "k8", (0.7, 0.9), steps=10)
    assert found.ok.all()
    assert_allclose(found.special_points.first("torus").value, 0.825202, rtol=1e-6)


class Intruder(jm.Metacommunity):
    K: float = 2.0
    m: float = 0.2
    compartments = ("N", "P", "Q")

    def reaction(self, t, y):
        N, P, Q = y
        eaten = N * P / (1 + N)
        return [N * (1 - N / self.K) - eaten - N * Q, eaten / 2 - P / 4, (N / 10 - self.m) * Q]

    def dispersal(self):
        return [0.0] * 3


def test_a_species_invades_a_cycle_where_its_mean_growth_is_zero():
    model = Intruder(jm.Landscape.complete(1))
    y0 = [[1.0], [1.0], [0.0]]
    hopf = jm.threshold(model, "K", (2, 4), y0)

    def diagram(m, mesh=128):
        return jm.cycles(model.replace(m=m), "K", (2, 6), y0, start=hopf, mesh=mesh, steps=10)

    found = diagram(0.2, 256)
    (point,) = found.special_points
    assert point.kind == "branch" and found.ok.all() and found.minimum[-1, 2, 0] > 0

    def with_mean(t, u):
        return [*_predation(t, u[:2], SimpleNamespace(K=float(point.value), pace=1)), u[0]]

    start = [*found.y[point.index, :2, 0], 0]
    run = solve_ivp(with_mean, (0, point.period), start, **TIGHT)
    assert_allclose(run.y[2, -1] / point.period, 10 * 0.2, rtol=1e-7)

    def value(m):
        return diagram(m).special_points[0].value

    difference = (value(0.2001) - value(0.1999)) / 2e-4
    assert_allclose(jax.jvp(value, (0.2,), (1.0,))[1], difference, rtol=1e-5)


def test_very_fast_dispersal_adds_no_false_multiplier():
    fast, mixed = (
        jm.cycles(model, "E", (0, 25), start=jm.threshold(model, "E", (0, 30)), steps=10)
        for model in (HAUZY.replace(d_N=d, d_P=d) for d in (1e7, 1e5))
    )
    assert fast.ok.all() and len(fast.special_points) == 0
    assert_allclose(fast.multipliers[-1], [mixed.multipliers[-1, 0], 0, 0], atol=1e-4)


def test_a_traced_batch_agrees_and_keeps_a_failure_to_itself():
    def cycles(pace):
        model = PREDATION.replace(pace=pace)
        return jm.cycles(model, "K", (2, 8), start=hopf, mesh=128, steps=10, max_points=80)

    hopf = jm.threshold(PREDATION, "K", (2, 4))
    direct = cycles(1.0)
    batch = eqx.filter_jit(jax.vmap(cycles))(jnp.array([1, jnp.nan]))
    last = np.flatnonzero(batch.ok[0])[-1]
    assert_allclose(batch.period[0, last], direct.period[-1], rtol=1e-7)
    assert_allclose(batch.minimum[0, last], direct.minimum[-1], rtol=1e-6)
    assert batch.status[1, 0] == "invalid" and np.isnan(batch.period[1]).all()


class River(jm.Metacommunity):
    """Upstream the prey settle at 0.99, where the predator gains 0.99 / 1.99 and 0.02 leave."""

    K: float = 3.0
    m: float = 0.6
    compartments = ("N", "P")

    def reaction(self, t, y):
        N, P = y
        intake = N / (1 + N)
        capacity = jnp.array([1.0, self.K])
        return [N * (1 - N / capacity) - intake * P, P * (intake - jnp.array([self.m, 0.4]))]

    def dispersal(self):
        return [0.01, 0.02]


@pytest.mark.slow
def test_a_species_may_be_missing_from_a_patch_upstream_and_invade_it():
    model = River(jm.Landscape.from_matrix([[0, 0], [1, 0]], source="column"))
    cycle = jm.attractor(model)
    born = jm.cycles(model, "K", (2, 3), max_points=200)
    assert born.ok.all()
    assert_allclose(born.period[-1], cycle.period, rtol=1e-7)

    def invasion(unit):
        def set_mortality(model, value):
            return model.replace(m=unit * value)

        found = jm.cycles(model, set_mortality, (0.6, 0.44), start=cycle, value=0.6, max_points=200)
        return found.special_points.value[0], found.ok.all()

    value, slope, ok = jax.jvp(invasion, (1.0,), (1.0,), has_aux=True)
    assert ok
    assert_allclose([value, -slope], 0.99 / 1.99 - 0.02, rtol=1e-7)
