import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from jaxmeta.numerics.host.rightmost import rightmost
from jaxmeta.numerics.sparse import Entries, Operator


@pytest.mark.parametrize("local", [[[-0.1]], [[-0.1, 2], [-2, -0.1]]])
def test_the_edge_of_a_dense_band(local):
    n = 4000
    chain = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    A = scipy.sparse.coo_array(scipy.sparse.kronsum(chain, np.array(local)))
    found = rightmost(Operator(Entries(A.row, A.col, A.data, A.shape[0])), np.array(2.0), 6)
    band = -0.1 - 4 * np.sin(np.pi * np.arange(1, 7) / (2 * n + 2)) ** 2
    assert_allclose(found.real, np.repeat(band, len(local))[:6], atol=1e-12)


def test_values_that_are_expected_from_a_matrix_nearby_lead_to_the_exact_ones():
    rng = np.random.default_rng(0)
    n = 150
    ring = scipy.sparse.coo_array(np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0))
    local = [scipy.sparse.coo_array([[-2 - x, 3], [-3, -2 - y]]) for x, y in rng.random((n, 2))]
    before = scipy.sparse.block_diag(local) + scipy.sparse.kron(ring, np.eye(2))
    A = scipy.sparse.coo_array(before + scipy.sparse.diags_array(rng.random(2 * n) / 100))

    def leading(matrix):
        values = np.linalg.eigvals(matrix.toarray())
        return values[np.lexsort((-values.imag, -values.real))][:2]

    operator = Operator(Entries(A.row, A.col, A.data, 2 * n))
    assert_allclose(rightmost(operator, np.array(3.0), 2, leading(before)), leading(A), atol=1e-11)
    assert np.isnan(rightmost(operator, np.array(3.0), 2, np.full(2, np.nan + 0j))).all()
