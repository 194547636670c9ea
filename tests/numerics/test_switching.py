import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from jaxmeta.numerics.ode import dormand_prince
from jaxmeta.numerics.ode.integrate import Control, Problem, integrate
from jaxmeta.numerics.ode.system import SingleSystem
from jaxmeta.numerics.xla.staging import stage


def following(rate, ts, rtol=1e-8, switches=True):
    """Prothero and Robinson's problem. Whatever `rate(t)` is, y = 2 + sin(t)."""
    y0 = jnp.array([2.0])
    field = stage(lambda t, y: jnp.cos(t) - rate(t) * (y - 2 - jnp.sin(t)), 0.0, y0)
    control = Control.over(
        ts, rtol, None, forced=False, max_steps=10**6, nonnegative=False, switches=switches
    )
    return integrate(Problem(field, y0, ts, control))


def test_an_explicit_step_finds_the_fastest_rate():
    rates = jnp.array([1.0, 500.0])
    system = SingleSystem(lambda t, y: -rates * y)
    step = dormand_prince.take_step(system, jnp.array(0.0), jnp.array([1, 1e-8]), jnp.array(0.01))
    slopes, states = map(np.linalg.norm, step.contrast)
    assert_allclose(slopes / states, 5, rtol=0.01)


def test_implicit_steps_that_win_by_a_little_are_kept():
    ts = jnp.array([0.0, 300])
    either, implicit = (following(lambda t: 300, ts, 1e-8, x) for x in (True, False))
    assert_allclose(either.ys[-1], 2 + np.sin(300), rtol=1e-7)
    assert either.attempts < 1.2 * implicit.attempts


def test_explicit_steps_return_when_stiffness_has_passed():
    ts = jnp.array([0.0, 3000])
    either, implicit = (
        following(lambda t: 1 + 1e3 * jnp.exp(-t), ts, 1e-10, x) for x in (True, False)
    )
    assert_allclose(either.ys[-1], 2 + np.sin(3000), rtol=1e-8)
    assert either.attempts < implicit.attempts / 2


def test_a_batch_gives_each_system_its_own_steps_and_right_outputs():
    rates = np.logspace(0, 7, 40)
    ts = np.linspace(0, np.linspace(20, 40, 40), 8, axis=1)
    solve = jax.jit(jax.vmap(lambda rate, ts: following(lambda t: rate, ts)))
    found = solve(rates, ts)
    assert_allclose(found.ys[..., 0], 2 + np.sin(ts), rtol=1e-6)
    order = np.random.default_rng(0).permutation(40)
    assert_array_equal(solve(rates[order], ts[order]).ys, found.ys[order])
