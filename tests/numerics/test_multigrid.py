"""The roots of maps, against ARPACK's shift and invert."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse import linalg

from jaxmeta.numerics.host import multigrid, perron

SIDE = 100


def raster(habitat):
    line = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(SIDE, SIDE))
    cells = np.flatnonzero(habitat)
    return sparse.csr_array(sparse.kronsum(line, line))[cells][:, cells]


def root(A):
    A = A.tocoo()
    entries = SimpleNamespace(rows=A.row, columns=A.col, values=A.data, size=A.shape[0])
    with np.errstate(all="ignore"):
        return perron.root(entries)


@pytest.mark.parametrize("unequal", [False, True])
@pytest.mark.parametrize("share", [0.3, 0.55, 0.8, 1])
def test_random_habitat(share, unequal, monkeypatch):
    rng = np.random.default_rng(0)
    C = raster(rng.random((SIDE, SIDE)) < share)
    units = np.sqrt(rng.uniform(0.5, 1, C.shape[0]) ** unequal)
    values, vectors = linalg.eigsh(sparse.csc_array(C * units * units[:, None]), 1, sigma=4)
    if share > 0.6:
        monkeypatch.setattr(perron, "_by_powers", None)
    value, left, right, *_ = root(C * units**2)
    assert_allclose(value, values[0], rtol=1e-12)
    for found, expected in ((left, vectors[:, 0] * units), (right, vectors[:, 0] / units)):
        assert_allclose(found, expected / expected.sum(), atol=1e-9)


def test_equal_woods_share_alike():
    lines = np.arange(SIDE) % 10 < 7
    value, _, right, *_ = root(raster(np.outer(lines, lines)))
    assert_allclose(value, 4 * np.cos(np.pi / 8))
    assert_allclose(right.reshape(10, 7, 10, 7).sum(axis=(1, 3)), 0.01)


def test_a_network_with_long_links_is_no_map():
    A = raster(np.ones((SIDE, SIDE)))
    order = np.random.default_rng(0).permutation(SIDE**2)
    assert multigrid.suits(A) and not multigrid.suits(A + A[order][:, order])
