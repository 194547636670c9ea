import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxmeta.numerics.arrow import Arrow
from jaxmeta.numerics.xla.staging import stage


def test_shuffled_blocks_are_found_and_solved_as_numpy_solves_them():
    rng = np.random.default_rng(0)
    pattern = np.ones((47, 47), bool)
    pattern[:45, :45] = np.kron(np.eye(15), np.ones((3, 3)))
    order = rng.permutation(47)
    pattern = pattern[np.ix_(order, order)]
    weights = rng.normal(size=(47, 47))

    def field(y):
        return jnp.where(pattern, weights, 0) @ y**2

    arrow = Arrow.of(stage(field, jnp.ones(47)))
    assert (arrow.size, arrow.blocks) == (3, 15)
    factorise, signs = jax.jit(lambda y, diagonal: arrow.factorise(field, y, diagonal)), set()
    for y, diagonal, b in rng.normal(size=(8, 3, 47)):
        matrix, factors = np.diag(diagonal) - 2 * pattern * weights * y, factorise(y, diagonal)
        assert_allclose(factors.solve(b), np.linalg.solve(matrix, b), rtol=1e-8)
        assert factors.positive_determinant == (np.linalg.det(matrix) > 0)
        signs.add(bool(factors.positive_determinant))
    assert signs == {True, False}


def test_a_dense_jacobian_is_no_arrow():
    assert Arrow.of(stage(lambda y: y * y.sum(), jnp.ones(50))) is None
