import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmeta.numerics import linear
from jaxmeta.numerics.xla.products import has_medium_products, run_fused
from jaxmeta.numerics.xla.staging import stage

RANDOM = np.random.default_rng(0)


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
