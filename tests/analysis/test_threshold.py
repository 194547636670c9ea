"""Small systems whose thresholds are known. They share one model, so that it compiles once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from tests.cases import HAUZY

pytestmark = pytest.mark.slow

a0 = 1.3


def spiral(growth, x, y):
    return growth * x - y, x + growth * y


def brusselator(x, y, q, a):
    return a - (q + 1) * x + x * x * y, q * x - x * x * y


def rescaled(x, y, q, a):
    u, v = brusselator(x / 1e6, y * 1e6, q * 1e6, a)
    return 1e6 * u, v / 1e6


def reactor(u, v, D, a):
    return -u + D * (1 - u) * jnp.exp(v), -3 * v + 14 * D * (1 - u) * jnp.exp(v)


def harvested(x, y, q, a):
    return 3 * x * (1 - x) - x * y - q * (1 - jnp.exp(-5 * x)), -y + 3 * x * y


def fold(x, y, q, a):
    return a - q - x * x, -y


def pitchfork(x, y, q, a):
    return (q - a) * x - x**3, -y


# field, start, bounds, then kind, value and derivative by a; or the status where there is none
CASES = {
    "fold": (fold, [1, 0], (0, 5), "fold", a0, 1),
    "fold from the unstable side": (fold, [-1, 0], (0, 1e6), "fold", a0, 1),
    "narrow hysteresis": (
        lambda x, y, q, a: (q + 1e-4 * x - x**3, -y),
        [-1, 0],
        (-1, 1),
        "fold",
        2 * (1e-4 / 3) ** 1.5,
        0,
    ),
    "pitchfork": (pitchfork, [0, 0], (0, 5), "branch", a0, 1),
    "pitchfork from its side": (pitchfork, [2, 0], (5, 0), "branch", a0, 1),
    "moving transcritical": (
        lambda x, y, q, a: ((a * q - x) * (x + q - 3), x - y),
        [3, 0],
        (0, 5),
        "branch",
        3 / 2.3,
        -3 / 2.3**2,
    ),
    "linear": (
        lambda x, y, q, a: ((q - a) * x + 0 * jnp.sqrt(1.31 - q), -y),
        [0, 0],
        (0, 5),
        "branch",
        a0,
        1,
    ),
    "narrow window": (
        lambda x, y, q, a: spiral(1e-4 - (q - a) ** 2, x, y),
        [0, 0],
        (0, 100),
        "hopf",
        a0 - 0.01,
        1,
    ),
    "window behind a slower mode": (
        lambda x, y, q, a: (-x / 1000, (1e-4 - (q - a) ** 2) * y),
        [0, 0],
        (0, 100),
        "branch",
        a0 - 0.01,
        1,
    ),
    "start on the threshold": (
        lambda x, y, q, a: spiral(q - a, x, y),
        [0, 0],
        (a0, 5),
        "hopf",
        a0,
        1,
    ),
    "singular first bound": (
        lambda x, y, q, a: ((jnp.sqrt(q) - a) * x, jnp.sqrt(q) - y),
        [0, 0],
        (0, 5),
        "branch",
        a0**2,
        2 * a0,
    ),
    "kink": (
        lambda x, y, q, a: (jnp.maximum(0, 9 * q - 4) - x, (x - a) * y),
        [0, 0],
        (0, 5),
        "branch",
        5.3 / 9,
        1 / 9,
    ),
    "brusselator": (brusselator, [1, 1], (1, 10), "hopf", 1 + a0**2, 2 * a0),
    "brusselator downwards": (brusselator, [1, 1], (50, 0), "hopf", 1 + a0**2, 2 * a0),
    "scales 1e12 apart": (
        rescaled,
        [1e6, 1e-6],
        (1e-6, 1e-5),
        "hopf",
        (1 + a0**2) / 1e6,
        2e-6 * a0,
    ),
    "conserved": (
        lambda x, y, q, a: (a * y - q * x * y, q * x * y - a * y),
        [2, 0],
        (0, 5),
        "branch",
        a0 / 2,
        0.5,
    ),
    "conserved with varying weights": (
        lambda x, y, q, a: ((a - x) * y / q, (x - a) * y),
        [1, 0.1],
        (5, 0.01),
        "branch",
        1 / 3,
        -0.1 / 0.09,
    ),
    "stirred reactor": (reactor, [0, 0], (0, 1), "fold", 0.10573897827, 0),
    "harvested": (harvested, [1 / 3, 2], (0, 1), "hopf", 0.67159384794, 0),
    "touches zero": (lambda x, y, q, a: (-((q - a) ** 2) * x, -y), [0, 0], (0, 5), "stays_stable"),
    "neutral saddle": (lambda x, y, q, a: (q * x, -a * y), [0, 0], (0.5, 5), "stays_unstable"),
    "turns NaN": (lambda x, y, q, a: (jnp.sqrt(a - q) - x, -y), [1, 0], (0, 5), "lost"),
    "grows without bound": (lambda x, y, q, a: (1 - (a - q) * x, -y), [1, 0], (0, 5), "lost"),
    "no equilibrium": (fold, [1, 0], (2, 5), "no_equilibrium"),
}
FIELDS = list(dict.fromkeys(case[0] for case in CASES.values()))


def any_field(t, y, p):
    branches = [lambda *x, f=f: jnp.stack(f(*x)) for f in FIELDS]
    return jax.lax.switch(p.number.astype(int), branches, *y, p.q, p.a)


def directly(number, y0, bounds):
    def value(a):
        found = jm.threshold(jm.ODE(any_field, y0, q=0, a=a, number=number), "q", bounds)
        return found.value, found

    return jax.grad(value, has_aux=True)(a0)


@pytest.mark.parametrize("solve", [directly, jax.jit(directly)], ids=["direct", "traced"])
@pytest.mark.parametrize("name", CASES)
def test_value_kind_and_gradient(name, solve):
    field, y0, bounds, word, *expected = CASES[name]
    gradient, found = solve(FIELDS.index(field), jnp.array(y0, float), jnp.array(bounds, float))
    if expected:
        assert found.ok and found.kind == word
        assert_allclose(found.value, expected[0], rtol=1e-8)
        assert_allclose(gradient, expected[1], rtol=1e-6, atol=1e-12)
        assert (found.frequency > 0) == (word == "hopf")
    else:
        assert found.status == word
        assert np.isnan([found.value, found.frequency, gradient, *found.y]).all()


def test_second_derivatives_with_a_function_that_selects_and_closes_over_a_traced_value():
    model = jm.ODE(lambda t, y, p: brusselator(*y, p.q, p.a), [1, 1], q=0, a=1)

    def outputs(a):
        found = jm.threshold(model, lambda m, q: m.replace(q=q, a=a**2), (0, 10))
        return jnp.array([found.value, found.frequency, found.y[1]])

    expected = jax.hessian(lambda a: jnp.array([1 + a**4, a**2, a**-2 + a**2]))(a0)
    assert_allclose(jax.hessian(outputs)(a0), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("parameter", "bounds", "message"),
    [
        ("e_", (0, 1), "'e_'. Did you mean"),
        (("d_N", "dP"), (0, 1), "'dP'. Did you mean 'd_P'"),
        ("d_N", (-1, 1), "d_N must .* got -1"),
        ("E", (1, 1), "bounds must differ"),
        ("E", (0, 1, 2), "bounds must be two numbers"),
        ("E", (0, np.inf), "bounds must be finite"),
        (3, (0, 1), "selected by a name"),
        (lambda model, value: value, (0, 1), "must return a model"),
    ],
)
def test_bad_input_names_its_cause(parameter, bounds, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jm.threshold(HAUZY, parameter, bounds)
