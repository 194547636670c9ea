import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxmeta import Landscape
from tests.cases import movement_matrix, random_matrix

RULES = ("emigration", "diffusion", "mixing")


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("patches", [1, 5, 40])
def test_movement_follows_its_formula_and_conserves_mass(rule, patches):
    rng = np.random.default_rng(patches)
    for _ in range(20 if patches < 40 else 2):
        C, x = random_matrix(rng, patches), rng.random((2, patches))
        edges = [(j, i, C[i, j]) for i, j in np.argwhere(C)]
        for land in (
            Landscape.from_matrix(C, "column"),
            Landscape.from_matrix(C.T, source="row"),
            Landscape.from_edges(edges, patches=patches),
        ):
            change = land.move(x, rule)
            assert_allclose(land.matrix, C)
            assert_allclose(change, x @ movement_matrix(C, rule).T, atol=1e-13)
            assert_allclose(change.sum(axis=1), 0, atol=1e-12)


def test_rules_on_the_complete_graph_are_the_papers():
    land, x = Landscape.complete(4), np.array([1.0, 2, 5, 9])
    assert_allclose(land.move(x, "emigration"), (x.sum() - x) / 3 - x)
    assert_allclose(land.move(x, "diffusion"), x.sum() - 4 * x)
    assert_allclose(land.move(x, "mixing"), x.mean() - x)


@pytest.mark.parametrize(
    ("land", "degrees"),
    [
        (Landscape.chain(4), [1, 2, 2, 1]),
        (Landscape.chain(1), [0]),
        (Landscape.ring(2), [1, 1]),
        (Landscape.ring(50), [2] * 50),
        (Landscape.star(4), [3, 1, 1, 1]),
        (Landscape.lattice(2, 3), [2, 3, 2] * 2),
        (Landscape.lattice(3, periodic=True), [4] * 9),
    ],
)
def test_shapes(land, degrees):
    assert_array_equal(land.matrix.sum(axis=0), degrees)
    assert_array_equal(land.matrix, land.matrix.T)
    assert land.matrix.max() <= 1


def test_a_large_landscape_is_applied_without_a_matrix():
    land = Landscape.ring(200_000)
    x = np.cos(2 * np.pi * np.arange(200_000) / 8)
    assert_allclose(land.move(x, "diffusion"), (np.sqrt(2) - 2) * x, atol=1e-9)


def test_named_and_undirected_edges():
    land = Landscape.from_edges(
        [("b", "007"), ("b", "b")], [2, 3], names=["007", "b", "c"], directed=False
    )
    assert land.names == ("007", "b", "c")
    assert_array_equal(land.matrix, [[0, 2, 0], [2, 3, 0], [0, 0, 0]])


def test_weights_have_gradients_even_at_a_dead_end():
    def arriving(w):
        return Landscape.from_edges([(0, 1), (0, 2)], w).move([1.0, 5, 5], "emigration")[1]

    assert_allclose(jax.grad(arriving)(np.array([1.0, 3])), [3 / 16, -1 / 16])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Landscape.from_matrix(np.eye(2)), "never guessed"),
        (lambda: Landscape.from_matrix(np.ones((2, 3)), "row"), r"square.*\(2, 3\)"),
        (
            lambda: Landscape.from_matrix([[0, -1], [1, 0]], "row"),
            r"negative.*-1 at index \(0, 1\)",
        ),
        (lambda: Landscape.from_matrix([[0, np.nan], [1, 0]], "row"), "nan"),
        (lambda: Landscape.from_matrix(np.eye(2), "row", names="aa"), "repeated"),
        (lambda: Landscape.from_edges([(0, 1), (0, 1)]), r"repeated.*\(0, 1\)"),
        (lambda: Landscape.from_edges([(0, 1), (1, 0)], directed=False), "repeated"),
        (lambda: Landscape.from_edges([(0, 2)], patches=2), "from 0 to 1, but got 2"),
        (lambda: Landscape.from_edges([(0, -1)]), "got -1"),
        (lambda: Landscape.from_edges([(0, 1)], [1, 2]), "weights.*shape"),
        (
            lambda: Landscape.from_edges([("north", "soth")], names=["north", "south"]),
            "mean 'south'",
        ),
        (lambda: Landscape.ring(0), "patches"),
        (lambda: Landscape.ring(3).move(np.ones(3), "difusion"), "mean 'diffusion'"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("kernel", "weight"),
    [("exponential", np.exp(-2.5)), ("gaussian", np.exp(-3.125)), ("fat_tailed", 1 / 7.25**2)],
)
def test_kernels_and_their_gradients(kernel, weight):
    def matrix(scale):
        return Landscape.from_coordinates(
            [[0, 0], [3, 4], [90, 0]], scale, kernel, cutoff=10
        ).matrix

    assert_allclose(matrix(2.0), [[0, weight, 0], [weight, 0, 0], [0, 0, 0]])
    assert_allclose(jax.jacfwd(matrix)(2.0), (matrix(2.00001) - matrix(1.99999)) / 2e-5, rtol=1e-7)
    assert_allclose(Landscape.from_distances([[0, 5], [5, 0]], 2, kernel).matrix[0, 1], weight)


def test_distances_on_the_globe_cross_the_date_line():
    land = Landscape.from_coordinates([[179, 0], [-179, 0], [0, 90]], 1000, geographic=True)
    assert_allclose(-1000 * np.log(land.matrix[0, 1:]), np.radians([2, 90]) * 6371.0088)
    with pytest.raises(ValueError, match="Latitude must be between -90 and 90"):
        Landscape.from_coordinates([[40, -105], [41, -106]], 1, geographic=True)
    with pytest.raises(ValueError, match="never guessed"):
        Landscape.from_distances([[0, 1], [2, 0]], 1)


def test_random_networks_have_their_defining_structure():
    near = Landscape.random_geometric(50, 0.3, seed=1).matrix
    points = np.random.default_rng(1).random((50, 2))
    assert_array_equal(near + np.eye(50), np.linalg.norm(points - points[:, None], axis=2) <= 0.3)
    for land, links in (
        (Landscape.small_world(200, 4, 0.5), 400),
        (Landscape.scale_free(200, 2), 396),
    ):
        C = np.asarray(land.matrix)
        assert C.sum() == 2 * links and C.max() == 1 and (C == C.T).all() and C.trace() == 0
    assert Landscape.scale_free(200, 2).matrix.sum(axis=0).max() > 15
    assert_array_equal(Landscape.small_world(9, 2, 0).matrix, Landscape.ring(9).matrix)
    down = np.asarray(Landscape.river(200).matrix)
    assert_array_equal(down.sum(axis=0), np.arange(200) > 0)
    assert down.sum(axis=1).max() == 2 and not np.tril(down).any()
    assert_allclose(Landscape.river(200, 0.1).matrix, down + 0.1 * down.T)


def test_sizes_past_the_limits_are_refused_at_once():
    with pytest.raises(ValueError, match="may have 5,000,000 patches"):
        Landscape.lattice(100_000)
    with pytest.raises(ValueError, match="Give a cutoff"):
        Landscape.from_coordinates(np.random.default_rng(0).random((20_000, 2)), 1)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: Landscape.from_coordinates([[0, 0], [1, 0], [5, 0]], x, cutoff=2),
        lambda x: Landscape.from_distances([[0, 1], [1, 0]], x, cutoff=2),
        lambda x: Landscape.river(4, x),
        lambda x: Landscape.small_world(8),
        lambda x: Landscape.random_geometric(8, 0.5),
    ],
)
def test_every_constructor_works_under_jit(build):
    assert_allclose(jax.jit(lambda x: build(x).matrix)(0.5), build(0.5).matrix)
