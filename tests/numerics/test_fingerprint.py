"""Snapshots are equal if their functions compute the same, and only then."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmeta.numerics.xla.fingerprint import snapshot


def program(function):
    return snapshot(function, jnp.ones(())).program


@jax.jit
def evaluate(staged, x):
    return staged(x)


def forward_rule(k):
    function = jax.custom_jvp(lambda x: jnp.round(x))
    function.defjvp(lambda x, dx: (function(*x), k * dx[0]))
    return function


def reverse_rule(k):
    function = jax.custom_vjp(lambda x: jnp.round(x))
    function.defvjp(lambda x: (function(x), None), lambda _, dy: (k * dy,))
    return function


def second_order_rule(k):
    function = jax.custom_jvp(lambda x: x**2)
    function.defjvp(lambda x, dx: (function(*x), forward_rule(k)(*x) * dx[0]))
    return function


def table_in_rule(k):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda x, dx: (x[0], (np.full(300, k) * dx[0]).sum()))
    return function


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda x: k * jax.nn.softplus(jax.nn.relu(x)),
        lambda k: jax.jit(lambda x: (x * np.full(300, k)).sum()),
        lambda k: lambda x: jax.lax.cond(x > 0, jax.jit(lambda z: (z * np.full(3, k))[0]), abs, x),
        lambda k: jax.jit(lambda x, key=jax.random.key(int(k)): x * jax.random.normal(key)),  # noqa: B008
        forward_rule,
        reverse_rule,
        second_order_rule,
        table_in_rule,
        lambda k: jax.jit(forward_rule(k)),
    ],
)
def test_the_same_code_is_recognised_and_any_change_is_seen(make):
    first = program(make(1.0))
    assert first == program(make(1.0)) and hash(first) == hash(program(make(1.0)))
    assert first != program(make(2.0))


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.parametrize("dtype", [float, int])
def test_a_table_that_is_changed_in_place_is_seen(wrap, double, dtype):
    table = np.ones(300, dtype)
    with jax.enable_x64(double):
        kept = []
        for value in (1, 3, 1):
            table[:] = value
            kept.append(snapshot(wrap(lambda x: (x * table).mean()), jnp.ones(())))
            assert evaluate(kept[-1], jnp.ones(())) == pytest.approx(value)


def test_a_snapshot_owns_its_constants():
    table = np.ones(300)
    staged = snapshot(lambda x: (x * table).mean(), jnp.ones(()))
    table[:] = 2
    assert staged(jnp.ones(())) == 1


def test_a_program_whose_table_has_changed_stands_for_no_other():
    def reading(table):
        return program(jax.jit(lambda x: (x * table).sum()))

    table = np.ones(300)
    old = reading(table)
    table[:] = 2
    assert old != reading(np.ones(300)) and old != reading(table)


def test_a_rule_that_raises_does_not_stop_a_plain_call():
    function = jax.custom_jvp(lambda x: 2 * x)
    function.defjvp(lambda *_: 1 / 0)
    assert snapshot(function, jnp.ones(()))(jnp.ones(())) == 2
