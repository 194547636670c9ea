import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.numerics.ode import dormand_prince
from jaxmeta.numerics.ode.rosenbrock import SingleSystem, take_step


def logistic(t, y):
    return y * (1 - y)


def forced(t, y):
    return -jnp.cos(t) * y**2


PROBLEMS = [(logistic, lambda t: 1 / (1 + np.exp(-t))), (forced, lambda t: 1 / (2 + np.sin(t)))]


@pytest.mark.parametrize(("field", "exact"), PROBLEMS)
def test_the_order_is_five_in_diffeqsolve(field, exact):
    term = diffrax.ODETerm(lambda t, y, _: field(t, y))
    errors = [
        diffrax.diffeqsolve(term, jm.Rodas5P(), 0, 2, jnp.array(2 / steps), 0.5).ys[0] - exact(2)
        for steps in (16, 32, 64)
    ]
    assert_allclose(np.log2(np.abs(np.divide(errors[:-1], errors[1:]))), 5, atol=0.3)


@pytest.mark.parametrize(("field", "exact"), PROBLEMS)
def test_a_step_has_local_order_six_and_dense_output_five(field, exact):
    h, t = jnp.array([0.08, 0.04]), 0.7
    system = SingleSystem(field, unrolled=True)
    step = jax.jit(jax.vmap(lambda h: take_step(system, t, jnp.array([exact(t)]), h)[0], 0, -1))(h)
    for value, time, order in ((step.end, t + h, 6), (step.at(0.3), t + 0.3 * h, 5)):
        coarse, fine = np.abs(value[0] - exact(time))
        assert_allclose(np.log2(coarse / fine), order, atol=0.3)
    alone = take_step(SingleSystem(field), t, jnp.array([exact(0.7)]), h[0])[0]
    assert_allclose(alone.end, step.end[:, 0], rtol=1e-13)


def test_dop853_has_order_eight_in_diffeqsolve():
    term = diffrax.ODETerm(lambda t, y, _: jnp.array([y[1], -y[0]]))
    ends = [
        diffrax.diffeqsolve(term, jm.DOP853(), 0, 8, jnp.array(8 / steps), jnp.array([0.0, 1])).ys
        for steps in (8, 16, 32)
    ]
    errors = np.linalg.norm(np.concatenate(ends) - [np.sin(8), np.cos(8)], axis=1)
    assert_allclose(np.log2(errors[:-1] / errors[1:]), 8, atol=0.5)


@pytest.mark.parametrize("unrolled", [False, True])
def test_dop853s_dense_output_has_local_order_eight(unrolled):
    system = SingleSystem(lambda t, y: y, unrolled=unrolled)
    at = jax.jit(lambda h: dormand_prince.take_step(system, 0.0, jnp.ones(1), h).curve.at(0.3))
    coarse, fine = (abs(at(h)[0] - np.exp(0.3 * h)) for h in (0.4, 0.2))
    assert_allclose(np.log2(coarse / fine), 8, atol=0.3)


@pytest.mark.parametrize("solver", [jm.Rodas5P(), jm.DOP853()], ids=["Rodas5P", "DOP853"])
def test_pytrees_backward_time_dense_output_and_gradients_in_diffeqsolve(solver):
    ts = jnp.linspace(2, 0, 7)

    def solve(rate):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, rate: {"a": rate * t * y["a"], "b": y["a"] * jnp.ones(2)}),
            solver,
            2,
            0,
            None,
            {"a": 1.0, "b": jnp.zeros(2)},
            rate,
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=diffrax.PIDController(1e-10, 1e-12),
        ).ys["a"]

    values, pull = jax.vjp(solve, 0.5)
    exact = np.exp(0.25 * (ts**2 - 4))
    assert_allclose(values, exact, rtol=1e-8)
    assert_allclose(pull(jnp.ones(7))[0], (exact * (ts**2 - 4) / 2).sum(), rtol=1e-7)
