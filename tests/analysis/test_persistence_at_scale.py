import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.analysis.persistence import _persistence
from jaxmeta.landscape.links import DenseLinks
from jaxmeta.models import StageStructured
from jaxmeta.numerics.tolerances import networks

N = 120


def graph(kind, rng):
    index = np.arange(N)
    C = rng.lognormal(0, 1, (N, N))
    chance = rng.random((N, N))
    if kind == "two tied cycles":
        return np.kron(np.eye(2), np.roll(np.eye(N // 2), 1, axis=0))
    return (
        C
        * {
            "connected": chance < 0.1,
            "reducible": chance < 0.012,
            "one behind another": (chance < 0.15) & (index[:, None] // 40 >= index // 40),
            "periodic": (chance < 0.3) & ((index[:, None] - index) % 3 == 1),
            "one cycle": (index[:, None] - index) % N == 1,
        }[kind]
    )


@pytest.fixture(scope="module")
def both_paths():
    """Compiled once each, for a full table of links."""

    def compiled(largest):
        def run(model):
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(networks, "LARGEST_DENSE_PERRON", largest)
                return _persistence.__wrapped__(model)

        return eqx.filter_jit(run)

    return compiled(1000), compiled(0)


@pytest.mark.parametrize(
    "kind",
    ["connected", "reducible", "one behind another", "periodic", "one cycle", "two tied cycles"],
)
def test_sparse_and_dense_paths_agree(kind, both_paths):
    rng = np.random.default_rng(0)
    S, F = rng.random((N, 2, 2)) / 3, rng.random((N, 2, 2))
    if kind == "two tied cycles":
        S, F = np.broadcast_to(S[0], S.shape), np.broadcast_to(F[0], F.shape)
    model = StageStructured(jm.Landscape(DenseLinks(jax.numpy.asarray(graph(kind, rng)))), S, F)
    dense, sparse = (path(model).to_xarray().drop_vars("status") for path in both_paths)
    assert dense["ok"]
    for name in dense:
        assert_allclose(sparse[name], dense[name], rtol=1e-8, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("seed", range(5))
def test_equal_but_separate_networks_get_equal_shares(seed, both_paths):
    rng = np.random.default_rng(seed)
    S, F = (np.tile(rng.random((N // 2, 2, 2)) / scale, (2, 1, 1)) for scale in (3, 1))
    C, order = np.kron(np.eye(2), rng.random((N // 2, N // 2))), rng.permutation(N)
    links = DenseLinks(jax.numpy.asarray(C[order][:, order]))
    for path in both_paths:
        result = path(StageStructured(jm.Landscape(links), S[order], F[order]))
        for x in (result.patch_elasticity, result.stable_distribution, result.reproductive_value):
            assert_allclose(x[..., order < N // 2].sum(), 0.5, atol=1e-9)


@pytest.mark.parametrize("patches", [150, 3000])
def test_a_shuffled_chain_with_a_strong_drift(patches):
    order = np.random.default_rng(0).permutation(patches)
    C = scipy.sparse.diags_array([1.0, 0.01], offsets=[-1, 1], shape=(patches,) * 2).tocsr()
    land = jm.Landscape.from_matrix(C[order][:, order], "column")
    result = jm.persistence(StageStructured(land, [[0]], [[1]]))
    assert_allclose(result.chi, 0.2 * np.cos(np.pi / (patches + 1)), rtol=1e-10)
    wave = np.sin(np.pi * (order + 1) / (patches + 1)) ** 2
    assert_allclose(result.patch_elasticity, wave / wave.sum(), atol=1e-9)
    assert order[result.stable_distribution.argmax()] == patches - 1


def test_a_long_cycle_that_is_strong_on_one_side():
    weights = np.repeat([1.5, 0.5], 400)
    land = jm.Landscape.from_edges([(i, (i + 1) % 800) for i in range(800)], weights)
    result = jm.persistence(StageStructured(land, [[0]], [[1]]))
    assert_allclose(result.chi, 0.75**0.5, rtol=1e-10)
    assert_allclose(result.link_elasticity, 1 / 800, rtol=1e-7)


def test_a_large_lattice_and_its_gradient():
    land = jm.Landscape.lattice(60, 70)
    radius = 2 * np.cos(np.pi / 61) + 2 * np.cos(np.pi / 71)

    def chi(F):
        return jm.persistence(StageStructured(land, [[0.5]], F)).chi

    value, gradient = jax.value_and_grad(chi)(np.full((4200, 1, 1), 0.2))
    wave = np.outer(*(np.sin(np.pi * np.arange(1, n) / n) ** 2 for n in (61, 71))).ravel()
    assert_allclose(value, 0.4 * radius, rtol=1e-10)
    assert_allclose(gradient.ravel(), 2 * radius * wave / wave.sum(), atol=1e-10)


def test_a_large_river_has_chi_of_exactly_zero():
    result = jm.persistence(StageStructured(jm.Landscape.river(3000), [[0.5]], [[9]]))
    assert result.ok and result.chi == 0 and result.growth_rate == 0.5
    assert len(result.link_table()) == 2999 and result.link_table()["lonely"].all()
