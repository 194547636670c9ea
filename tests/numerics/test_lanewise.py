import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmeta.numerics import linear
from jaxmeta.numerics.xla.lanewise import has_medium_products, run_fused, run_in_lanes
from jaxmeta.numerics.xla.staging import stage

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize(
    "function",
    [
        lambda A, y: A @ y + y @ A - jnp.einsum("ij,kj,k->i", A, A, y),
        lambda A, y: jnp.einsum("ij,ij->i", A, y[:, None] * A.T) + (A * y).sum(0) + y.sum(),
        lambda A, y: jnp.stack([y, A[0]]).T.ravel()[2:7] * jnp.r_[y[:2], 1.0, A[1, :2]],
        lambda A, y: jnp.where(y > 0.5, y, 2.0) ** 2 + jnp.clip(y, 0.2, A[0]) + jnp.sort(y)[::-1],
        lambda A, y: jax.nn.softplus(y[np.array([4, 0, 0, 1, 2])]).at[1].add(y.max()),
        lambda A, y: A[0],
    ],
)
@pytest.mark.parametrize("shared", [True, False])
def test_a_program_in_lanes_gives_what_a_loop_does(function, shared):
    As, ys = RANDOM.random((5, 5, 3)), RANDOM.random((5, 3))
    staged = stage(function, As[..., 0], ys[:, 0])
    varies = *[False] * len(staged.constants), not shared, True
    found = run_in_lanes(
        staged.program, varies, (*staged.constants, As[..., 0] if shared else As, ys)
    )
    each = [
        function(jnp.asarray(As[..., i * (not shared)]), jnp.asarray(ys[:, i])) for i in range(3)
    ]
    assert_allclose(found.T, each, rtol=1e-13)


@pytest.mark.parametrize("subscripts", ["ik,kj", "ki,kj", "ik,jk", "ki,jk"])
@pytest.mark.parametrize(("columns", "medium"), [(1, False), (7, True), (8, True), (99, False)])
def test_a_product_that_is_written_out_agrees_with_numpy(subscripts, columns, medium):
    sizes = {"i": 13, "j": columns, "k": 20}
    a, b = (RANDOM.random([sizes[x] for x in axes]) for axes in subscripts.split(","))
    staged = stage(jax.jit(lambda a, b: jnp.einsum(subscripts, a, b)), a, b)
    assert has_medium_products(staged.program) == medium
    found = run_fused(staged.program, a, b, thorough=True)
    assert_allclose(found, np.einsum(subscripts, a, b), rtol=1e-13)


@pytest.mark.parametrize("size", [9, 12])
def test_elimination_in_panels_inverts(size):
    A = RANDOM.random((3, size, size)) + size * np.eye(size)
    inverse, pivots = linear.gauss_jordan(jnp.asarray(A).transpose(1, 2, 0), lambda x: x)
    assert_allclose(inverse.transpose(2, 0, 1), np.linalg.inv(A), atol=1e-14)
    assert_allclose(pivots.prod(axis=0), np.linalg.det(A))
