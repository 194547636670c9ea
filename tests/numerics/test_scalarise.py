import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmeta.numerics.xla.lanes import InLanes, LaneSystem
from jaxmeta.numerics.xla.staging import stage

A = np.random.default_rng(0).random((6, 6))
FIELDS = {
    "products": lambda t, y: A @ y + (y.reshape(2, 3).T @ A[:2, :2]).ravel() + y @ y,
    "batched product": lambda t, y: jnp.einsum(
        "ijk,jk->ik", A.reshape(3, 6, 2)[:, :3], y.reshape(3, 2)
    ).ravel(),
    "shuffles": lambda t, y: (
        jnp.roll(y, 2) * y[::-1] + jnp.r_[y[1::2], y[::2]] + jnp.tile(y[:2], 3)
    ),
    "pieces": lambda t, y: jnp.stack([a * b for a, b in zip(*jnp.split(y, 2), strict=True)] * 2),
    "reductions": lambda t, y: (
        y * y.sum() + y.max() - y.reshape(2, 3).prod(axis=0).mean() + y.min()
    ),
    "switches": lambda t, y: jnp.where(y > 0.5, y**1.5, jnp.exp(-t * y)) + jnp.clip(y, 0.3, 0.6),
    "no rule": lambda t, y: jnp.cumsum(y).at[2].add(y[0] ** 2) + y[np.array([5, 0, 0, 1, 2, 3])],
    "own derivative": lambda t, y: (
        jax.nn.relu(y - 0.5) + jax.nn.softplus(y) + jnp.interp(t, A[0].cumsum(), A[1])
    ),
    "control flow": lambda t, y: jax.lax.cond(y[0] > 0.5, jnp.sin, jnp.cos, y),
    "constant": lambda t, y: jnp.arange(6.0),
}


@pytest.mark.parametrize("name", FIELDS)
def test_a_field_in_lanes_equals_the_field_itself(name):
    field, rng = FIELDS[name], np.random.default_rng(1)
    t, y = jnp.asarray(rng.random(5)), jnp.asarray(rng.random((6, 5)))

    @jax.jit
    def both(t, y):
        staged = stage(field, t[0], y[:, 0]).hoisted()
        system = LaneSystem(InLanes(staged, [False] * len(staged.constants)))
        plain = [jax.vmap(f, -1, -1)(t, y) for f in (field, jax.jacfwd(field, 1))]
        return system.field(t, y), system.jacobian(t, y), *plain

    values, jacobians, expected_values, expected_jacobians = both(t, y)
    assert_allclose(values, expected_values, rtol=1e-13, atol=1e-15)
    assert_allclose(jacobians, expected_jacobians, rtol=1e-13, atol=1e-15)
