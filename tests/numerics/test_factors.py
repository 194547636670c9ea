import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmeta.numerics.host.band import BandFactors
from jaxmeta.numerics.host.factors import Factors
from jaxmeta.numerics.sparse import Entries, Operator

SIZE = 120


def listed(matrix):
    rows, columns = np.nonzero(matrix)
    return Operator(Entries(rows, columns, matrix[rows, columns], len(matrix)))


def shuffled_ring(rng, diagonal, hub):
    """A directed ring with links of two lengths, and perhaps a node that all others feed."""
    same = np.eye(SIZE)
    pattern = np.roll(same, 1, axis=0) + np.roll(same, -2, axis=0)
    if hub:
        pattern[0] = 1
    matrix = pattern * rng.normal(size=pattern.shape)
    matrix += np.diag(diagonal * rng.choice([-1, 1], SIZE))
    order = rng.permutation(SIZE)
    return matrix[np.ix_(order, order)]


@pytest.mark.parametrize("hub", [False, True])
@pytest.mark.parametrize("diagonal", [0.5, 20])
@pytest.mark.parametrize("shift", [0.0, 0.3 + 2j])
def test_solves_and_determinants_are_those_of_numpy(shift, diagonal, hub):
    rng = np.random.default_rng(0)
    for _ in range(8):
        matrix = shuffled_ring(rng, diagonal, hub)
        factors = Factors(listed(matrix), shift)
        assert isinstance(factors.lu, BandFactors) != hub
        if isinstance(factors.lu, BandFactors) and not shift:
            assert (factors.lu.exchanges > 0) == (diagonal < 1)
        shifted = matrix - shift * np.eye(SIZE)
        b = rng.normal(size=SIZE)
        assert_allclose(factors.solve(b), np.linalg.solve(shifted, b), rtol=1e-7)
        assert_allclose(factors.solve(b, True), np.linalg.solve(shifted.T, b), rtol=1e-7)
        if not shift:
            assert factors.positive_determinant() == (np.linalg.slogdet(matrix)[0] > 0)


def test_a_singular_band_gives_its_null_vector():
    matrix = np.diag(np.arange(float(SIZE)))
    x = Factors(listed(matrix)).solve(np.ones(SIZE))
    assert_allclose(x / x[0], np.eye(SIZE)[0], atol=1e-12)


def test_a_matrix_that_is_not_finite_gives_nan():
    matrix = np.diag(np.r_[np.nan, np.ones(SIZE - 1)])
    assert np.isnan(Factors(listed(matrix)).solve(np.ones(SIZE))).all()
