"""Functions that are not worth compiling, beside `jax.jit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmeta as jm
from jaxmeta.numerics.tolerances.interpreting import LARGEST_BRIEF_ARRAY
from jaxmeta.numerics.xla.interpreter.brief import brief


def straight(x, power, *, shift=None):
    total = jnp.exp(x) ** power @ np.linspace(1, 2, 900).reshape(3, 300)
    return {"total": total if shift is None else total + shift, "given": x, "ones": jnp.ones(2)}


@pytest.mark.parametrize("double", [True, False])
def test_straight_code_gives_what_xla_gives_and_compiles_nothing(compilations, double):
    x = np.array([0.1, 0.2, 0.3])
    with jax.enable_x64(double):
        found = [brief(straight)(x, 2), brief(straight)(x, 3, shift=x[0])]
        assert compilations == []
        jitted = jax.jit(straight, static_argnums=1)
        expected = [jitted(x, 2), jitted(x, 3, shift=x[0])]
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, right in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert ours.dtype == right.dtype
        assert_allclose(ours, right, rtol=20 * np.finfo(right.dtype).eps)


def test_a_result_may_be_overwritten_without_harm():
    function = brief(straight)
    x = np.zeros(3)
    for result in function(x, 2).values():
        result[...] = np.nan
    assert_array_equal(x, 0)
    assert_array_equal(function(x, 2)["ones"], 1)


@pytest.mark.parametrize(
    ("function", "size"),
    [
        (lambda x: jax.lax.map(jnp.sin, x), 3),
        (lambda x: jax.lax.while_loop(lambda y: y[0] < 5, lambda y: 2 * y, x), 3),
        (lambda x: jax.scipy.special.gammaln(x + 2), 3),
        (lambda x: x + jax.random.normal(jax.random.key(0)), 3),
        (lambda x: x.sum(), LARGEST_BRIEF_ARRAY + 1),
    ],
    ids=["scan", "while", "no rule", "random", "large"],
)
def test_anything_else_is_compiled_whole(compilations, function, size):
    x = np.ones(size)
    found = brief(function)(x)
    assert compilations == ["jit(<lambda>)"]
    assert_array_equal(found, jax.jit(function)(x))


def test_it_goes_through_the_transformations():
    sine = brief(jnp.sin)
    x = np.array([0.5, 1.0])
    assert_allclose(jax.jit(jax.vmap(jax.grad(sine)))(x), np.cos(x))


def test_a_first_simulation_compiles_its_steps_and_nothing_else(compilations):
    model = jm.ODE(lambda t, y, p: -p.rate * y / 1.0625, [1.0, 2.0], rate=1.0625)
    ts = np.linspace(0, 1, 7)
    run = jm.simulate(model, ts)
    assert compilations == ["jit(_slice)"]
    assert all(isinstance(x, jax.Array) for x in jax.tree.leaves(run))
    assert_allclose(run.ys, np.exp(-ts)[:, None] * [1, 2], rtol=1e-7)
