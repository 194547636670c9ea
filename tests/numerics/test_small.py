import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment

from jaxmeta.numerics import linear, spectrum
from jaxmeta.numerics.small import FEW_MATRICES, elimination, francis

COUNT = FEW_MATRICES + 8
EIGENVALUES = jax.jit(jax.vmap(spectrum.fixed_eigenvalues))
IN_LANES = jax.jit(francis.eigenvalues)


def matrices(kind, n, rng):
    A = rng.normal(size=(COUNT, n, n))
    if kind == "unequal units":
        units = 10 ** rng.uniform(-8, 8, (COUNT, n, 1))
        return A * units / units.swapaxes(1, 2)
    if kind == "identical patches":
        d = 10 ** rng.uniform(-8, 8, (COUNT, 1, 1))
        return np.kron(A[:, :2, :2], np.eye(2)) + d * np.kron(np.eye(2), [[-1, 1], [1, -1]])
    if kind == "separate patches":
        return np.kron(A[:, :2, :2], np.eye(2))
    if kind == "conserving":
        return abs(A) - np.eye(n) * abs(A).sum(axis=1, keepdims=True)
    if kind == "cyclic":
        return np.roll(np.eye(n), 1, axis=0) * A[:, :1, :1]
    return A * {"ordinary": 1, "huge": 1e200, "tiny": 1e-200}[kind]


def distance(found, expected):
    """The largest, over the best matching of each pair of spectra."""
    gaps = abs(found[:, :, None] - expected[:, None]) / abs(expected).max(axis=1)[:, None, None]
    return max(gap[linear_sum_assignment(gap)].max() for gap in gaps)


@pytest.mark.parametrize(
    ("kind", "n"),
    [("ordinary", 2), ("ordinary", 3)]
    + [(kind, 4) for kind in ("ordinary", "huge", "tiny", "unequal units", "conserving", "cyclic")]
    + [("identical patches", 4), ("separate patches", 4)],
)
def test_eigenvalues_against_lapack(kind, n):
    A = matrices(kind, n, np.random.default_rng(0))
    values, trusted = map(np.asarray, IN_LANES(np.moveaxis(A, 0, -1)))
    assert trusted.mean() > 0.99
    values = values.T[trusted]
    assert distance(values, np.linalg.eigvals(A[trusted])) < 1e-12
    assert_array_equal(values, np.sort_complex(values.conj())[:, ::-1])
    if kind == "conserving":
        assert (abs(values[:, 0]) < linear.noise() / 4 * abs(values).max(axis=1)).all()


def test_what_the_iteration_cannot_do_goes_to_lapack_and_spoils_no_other():
    A = matrices("ordinary", 4, np.random.default_rng(1))
    before, order = np.asarray(EIGENVALUES(A)), [2, 0, 3, 1]
    A[0] = (np.eye(4, k=1) - np.eye(4))[order][:, order]
    A[1], A[2, 0, 0], A[3, 1, 2] = 0, np.nan, np.inf
    values = np.asarray(EIGENVALUES(A))
    assert_array_equal(values[:2], [[-1] * 4, [0] * 4])
    assert np.isnan(values[2:4]).all()
    assert_array_equal(values[4:], before[4:])


def test_factors_are_lapacks():
    A = matrices("ordinary", elimination.LARGEST, np.random.default_rng(2))[:20]
    factors, pivots, _ = jax.jit(elimination.lu)(np.moveaxis(A, 0, -1))
    for lane, (lu, exchanges) in enumerate(map(scipy.linalg.lu_factor, A)):
        assert_allclose(factors[..., lane], lu, atol=1e-12)
        assert_array_equal(pivots[:, lane], exchanges)


@pytest.mark.parametrize("n", [1, 5])
def test_solves_under_nested_vmaps_with_singular_members(n):
    rng = np.random.default_rng(3)
    A, b = matrices("ordinary", n, rng)[: COUNT // 2], rng.normal(size=(2, n))
    A[0, :, 0], A[1] = 0, np.eye(n)[::-1]
    A /= np.maximum(abs(A).max(axis=2, keepdims=True), 1e-300)

    def one(A, b):
        return linear.shortest_solutions(A, b[None])[0]

    solve = jax.jit(jax.vmap(jax.vmap(one, (None, 0)), (0, None)))
    assert "optimization_barrier" in solve.lower(A, b).as_text()
    assert_allclose(solve(A, b), (np.linalg.pinv(A) @ b.T).swapaxes(1, 2), rtol=1e-8, atol=1e-12)
