"""A kernel's linear algebra beside LAPACK's."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment

import jaxmeta as jm
from jaxmeta.numerics.kernel import kernel
from jaxmeta.numerics.route import Work

EPS = np.finfo(float).eps
eigenvalues = jax.vmap(kernel(jnp.linalg.eigvals))


def drawn(*shape, dtype=float, seed=0):
    parts = np.random.default_rng(seed).normal(size=(2, *shape))
    return parts[0] + 1j * parts[1] if dtype is complex else parts[0]


def distances(found, expected):
    """For each matrix, how far each expected eigenvalue is from the one that is matched with it."""
    gaps = np.abs(np.asarray(expected)[:, :, None] - np.asarray(found)[:, None])
    return np.array([gap[linear_sum_assignment(gap)] for gap in gaps])


def similar(forms):
    Q = np.linalg.qr(drawn(*forms.shape))[0]
    return Q @ forms @ Q.swapaxes(1, 2)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 7, 20])
@pytest.mark.parametrize("decades", [0, 8, 60])
def test_eigenvalues_do_not_depend_on_units(n, decades):
    A = drawn(200, n, n)
    rng = np.random.default_rng(1)
    units = 10 ** rng.uniform(-decades, decades, (200, n, 1))
    speed = 10 ** rng.uniform(-decades, decades, (200, 1))
    found = eigenvalues(speed[..., None] * units * A / units.swapaxes(1, 2)) / speed
    assert distances(found, np.linalg.eigvals(A)).max() < 1e-11
    assert_array_equal(np.sort_complex(found), np.sort_complex(found.conj()))


@pytest.mark.parametrize("block", [2, 3, 4])
def test_defective_eigenvalues_are_as_good_as_lapacks(block):
    jordan = scipy.linalg.block_diag(2 * np.eye(block) + np.eye(block, k=1), -1, -1)
    A = similar(np.tile(jordan, (300, 1, 1)))
    exact = np.tile(np.diag(jordan), (300, 1))
    ours, theirs = (distances(x, exact).max(axis=0) for x in (eigenvalues(A), np.linalg.eigvals(A)))
    assert (ours < 3 * theirs + 10 * EPS).all()


@pytest.mark.parametrize(
    "landscape", [jm.Landscape.complete(2), jm.Landscape.complete(5), jm.Landscape.ring(8)]
)
def test_the_repeated_eigenvalues_of_identical_patches_at_any_dispersal(landscape):
    links = np.asarray(landscape.matrix)
    movement = links - np.diag(links.sum(axis=0))
    local = drawn(400, 2, 2)
    rates = np.logspace(-12, 9, 400)
    A = np.array(
        [
            np.kron(J, np.eye(len(links))) + d * np.kron(np.eye(2), movement)
            for J, d in zip(local, rates, strict=True)
        ]
    )
    modes = rates[:, None] * np.linalg.eigvalsh(movement)
    exact = (np.linalg.eigvals(local)[:, :, None] + modes[:, None]).reshape(400, -1)
    error = distances(eigenvalues(A), exact).max(axis=1)
    assert (error < 300 * EPS * np.linalg.norm(A, axis=(1, 2))).all()


def test_every_small_matrix_of_zeros_and_ones_converges():
    """Among them are the permutations, at which an iteration with no odd shift stands still."""
    A = np.array(list(itertools.product([0.0, 1], repeat=16))).reshape(-1, 4, 4)[::7]
    A = np.r_[A, [np.eye(4)[list(order)] for order in itertools.permutations(range(4))]]
    found = np.asarray(eigenvalues(A))
    for power in range(1, 5):
        traces = np.trace(np.linalg.matrix_power(A, power), axis1=1, axis2=2)
        assert_allclose((found**power).sum(axis=1), traces, rtol=1e-13, atol=1e-13)


def test_an_isolated_eigenvalue_is_exact_and_a_graded_one_has_its_own_accuracy():
    A = drawn(50, 5, 5) * 1e6
    A[:, 2] = 0
    A[:, 2, 2] = 1e-200
    assert (np.asarray(eigenvalues(A)) == 1e-200).any(axis=1).all()
    grades = 10.0 ** -np.arange(0, 15, 3)
    graded = drawn(50, 5, 5) * np.sqrt(grades * grades[:, None])
    expected = np.linalg.eigvals(graded)
    assert (distances(eigenvalues(graded), expected) < 1e-9 * np.abs(expected)).all()


def test_a_matrix_that_is_not_finite_gives_nan_and_harms_no_other():
    A = drawn(3, 4, 4)
    A[0, 1, 2], A[1, 0, 0] = np.nan, np.inf
    for values in (eigenvalues(A), *jax.vmap(kernel(jnp.linalg.svd))(A)[:2]):
        assert np.isnan(values[:2]).all() and np.isfinite(values[2]).all()


@pytest.mark.parametrize("scale", [1e-300, 1e300, np.float32(1e-32)])
def test_eigenvalues_near_the_ends_of_the_range_of_floats(scale):
    A = drawn(20, 3, 3).astype(type(scale))
    error = distances(eigenvalues(A * scale) / scale, np.linalg.eigvals(A))
    assert error.max() < 1e3 * np.finfo(A.dtype).eps


@pytest.mark.parametrize("work", [Work.ANY, Work.STEPS])
def test_a_nan_in_a_sparse_matrix_reaches_its_solution_and_no_other(work):
    A = np.tile(np.eye(9), (5, 1, 1))
    A[0, 0, 3] = np.nan
    solved = jax.vmap(kernel(lambda A: jnp.linalg.solve(A, np.eye(9)[0]), work))(A)
    assert np.isnan(solved[0]).all() and (solved[1:] == np.eye(9)[0]).all()


def awkward_matrices(shape, dtype):
    """Ordinary ones, and then badly scaled ones, some of low rank, and zero."""
    A = drawn(40, *shape, dtype=dtype)
    A[10:20] *= 10 ** np.random.default_rng(2).uniform(-12, 12, (10, shape[0], 1))
    A[20:25] = A[20:25, :, :1] * A[20:25, :1]
    A[25:30, 0] = A[25:30, :, -1] = 0
    A[30:35] *= 1e150
    A[35:38] = np.eye(*shape)
    A[38:] = 0
    return A


SHAPES = [((1, 1), float), ((4, 4), complex), ((3, 8), float), ((9, 5), float), ((2, 3), complex)]


def adjoint(A):
    return np.conj(A).swapaxes(1, 2)


def assert_orthonormal(Q):
    assert np.abs(adjoint(Q) @ Q - np.eye(Q.shape[-1])).max() < 30 * EPS


def assert_same(B, A):
    assert (np.abs(B - A).max(axis=(1, 2)) <= 100 * EPS * np.abs(A).max(axis=(1, 2))).all()


@pytest.mark.parametrize(("shape", "dtype"), SHAPES)
@pytest.mark.parametrize("full", [False, True])
def test_singular_values_and_qr_factors(shape, dtype, full):
    A = awkward_matrices(shape, dtype)

    def factors(A):
        values = jnp.linalg.svd(A, compute_uv=False)
        return *jnp.linalg.svd(A, full), values, *jax.lax.linalg.qr(A, full_matrices=full)

    U, values, Vh, alone, Q, R = map(np.asarray, jax.vmap(kernel(factors))(A))
    assert_same(values[:, None], np.linalg.svd(A, compute_uv=False)[:, None])
    assert_array_equal(alone, values)
    assert_same(U[..., : min(shape)] * values[:, None] @ Vh[:, : min(shape)], A)
    assert_same(Q @ R, A)
    assert_same(R[:10], np.linalg.qr(A[:10], "complete" if full else "reduced")[1])
    for basis in (U, adjoint(Vh), Q):
        assert_orthonormal(basis)


@pytest.mark.parametrize(("shape", "dtype"), [*SHAPES, ((12, 12), float), ((40, 40), float)])
@pytest.mark.parametrize("work", [Work.ANY, Work.STEPS])
def test_lu_factors_have_lapacks_pivots(shape, dtype, work):
    A = awkward_matrices(shape, dtype)

    def factors(A):
        both, pivots, order = jax.lax.linalg.lu(A)
        return both, pivots, order, jax.lax.linalg.lu_pivots_to_permutation(pivots, len(A))

    both, pivots, order, again = map(np.asarray, jax.vmap(kernel(factors, work))(A))
    assert_array_equal(pivots[:20], jax.lax.linalg.lu(A[:20])[1])
    assert_array_equal(again, order)
    L = (np.tril(both, -1) + np.eye(*shape))[..., : min(shape)]
    assert_same(L @ np.triu(both)[:, : min(shape)], np.take_along_axis(A, order[..., None], 1))


@pytest.mark.parametrize(("n", "dtype", "work"), [(3, complex, Work.ANY), (7, float, Work.STEPS)])
def test_every_form_of_triangular_solve(n, dtype, work):
    A = drawn(9, 2, n, n, dtype=dtype) + 3 * np.eye(n)
    B = drawn(9, 2, n, n, dtype=dtype, seed=1)
    names = "left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal"

    def solutions(A, B):
        forms = (
            dict(zip(names, x, strict=True)) for x in itertools.product([False, True], repeat=5)
        )
        return [jax.lax.linalg.triangular_solve(A, B, **form) for form in forms]

    assert_allclose(jax.vmap(kernel(solutions, work))(A, B), solutions(A, B), rtol=1e-11)
