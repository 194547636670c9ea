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
