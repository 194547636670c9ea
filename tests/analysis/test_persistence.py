import jax
import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.models import StageStructured
from tests.cases import random_matrix

S = np.diag([0.5, 0.4], -1)
F = np.outer([1, 0, 0], [0, 1, 2.5])


def example(inverse_alpha):
    land = jm.Landscape.from_matrix(np.ones((2, 2)) / inverse_alpha, "column")
    return StageStructured(land, S=S, F=[2.47 * F, 1.96 * F])


def radius(A):
    return abs(np.linalg.eigvals(A)).max()


def test_the_two_patch_example():
    for x, growth in ((4, 1.0417748337), (5, 0.9528491243)):
        result = jm.persistence(example(x))
        assert_allclose(result.growth_rate, growth, atol=1e-9, rtol=0)
        assert_allclose(
            [result.lower_bound, result.chi, result.upper_bound], np.array([3.92, 4.43, 4.94]) / x
        )
        assert result.persists == (x == 4)
    ys = jm.project(example(5), 400).ys
    assert_allclose(ys[-1] / ys[-2], 0.9528491243, rtol=1e-9)
    assert_allclose(ys[-1] / ys[-1].sum(), result.stable_distribution, rtol=1e-9)
    assert result.to_xarray()["lonely"].dims == ("link",)


def test_random_networks_against_numpy_and_finite_differences():
    rng = np.random.default_rng(0)
    for _ in range(20):
        C, survival, births = (
            random_matrix(rng, 5),
            rng.random((5, 2, 2)) / 2.5,
            rng.random((5, 2, 2)),
        )
        result = jm.persistence(
            StageStructured(jm.Landscape.from_matrix(C, "column"), survival, births)
        )

        def matrices(C, survival=survival, births=births):
            return [
                np.block([[W[i, j] * X[j] for j in range(5)] for i in range(5)])
                for W, X in ((np.eye(5), survival), (C, births))
            ]

        def chi(C, matrices=matrices):
            stay, born = matrices(C)
            return radius(born @ np.linalg.inv(np.eye(10) - stay))

        step = sum(matrices(C))
        assert_allclose([result.chi, result.growth_rate], [chi(C), radius(step)], atol=1e-9)
        assert result.persists == (result.growth_rate > 1)
        assert result.lower_bound <= result.chi <= result.upper_bound
        right, left = result.stable_distribution.T.ravel(), result.reproductive_value.T.ravel()
        assert_allclose(
            [step @ right, left @ step], result.growth_rate * np.array([right, left]), atol=1e-8
        )
        assert_allclose(chi(np.where(result.lonely.reshape(5, 5), 0, C)), result.chi, atol=1e-9)
        change = rng.normal(size=(5, 5))
        slope = (chi(C * (1 + 1e-5 * change)) - chi(C * (1 - 1e-5 * change))) / 2e-5
        assert_allclose(result.link_elasticity @ change.ravel() * result.chi, slope, atol=1e-7)


def test_an_acyclic_network_has_chi_of_exactly_zero():
    rng = np.random.default_rng(1)
    order = rng.permutation(40)
    C = np.tril(rng.random((40, 40)), -1)[order][:, order]
    result = jm.persistence(StageStructured(jm.Landscape.from_matrix(C, "column"), S, 100 * F))
    assert result.chi == 0 and result.upper_bound == 0 and not result.on_cycle.any()
    assert result.lonely.sum() == (C > 0).sum() and (result.link_elasticity == 0).all()


def test_gradient_where_two_equal_cycles_lie_one_behind_the_other():
    land = jm.Landscape.from_edges([(0, 0, 0.5), (0, 1, 3), (1, 1, 0.5)])
    assert_allclose(
        jax.grad(lambda R: jm.persistence(StageStructured(land, S, R * F)).chi)(3.0), 0.5
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"S": np.eye(3)}, "let individuals die"),
        ({"F": -F}, "F must"),
        ({"F": np.ones((2, 2))}, "F must have shape"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        example(4).replace(**changes)


ALONE = jm.Landscape.from_matrix([[1]], "row")
STAGES = ["young", "adult"]
SURVIVAL = pd.DataFrame([[0, 0], [0.5, 0.8]], STAGES, STAGES)
BIRTHS = pd.DataFrame([[0, 1.5], [0, 0]], STAGES, STAGES)


def test_labelled_stages_are_joined_by_name():
    turned = BIRTHS.iloc[::-1, ::-1]
    cube = xarray.DataArray(
        [turned], {"to": STAGES[::-1], "of": STAGES[::-1]}, ["patch", "to", "of"]
    )
    for births in (turned, BIRTHS.iloc[::-1], turned.reset_index(drop=True), [turned], cube):
        assert_allclose(StageStructured(ALONE, SURVIVAL, births).rates()[1][0], BIRTHS)
    model = StageStructured(ALONE, SURVIVAL, 2 * BIRTHS).replace(F=turned)
    result = jm.persistence(model)
    assert_allclose([result.growth_rate, result.chi], [0.4 + 0.91**0.5, 3.75])
    assert result.to_xarray()["stage"].values.tolist() == STAGES
    with pytest.raises(ValueError, match=r"differ in the names \['adult', 'old'\]"):
        model.replace(F=BIRTHS.rename(index={"adult": "old"}))


def test_one_patch_where_no_newborn_can_settle_gives_a_warning():
    with pytest.warns(UserWarning, match=r"No newborn can settle.*from_matrix\(\[\[1\]\]"):
        assert jm.persistence(StageStructured(jm.Landscape.complete(1), SURVIVAL, BIRTHS)).chi == 0


@pytest.mark.parametrize("adult", [1.0, 1.1])
def test_adults_that_never_die_have_a_growth_rate_but_no_chi(adult):
    survival = SURVIVAL.replace(0.8, adult)
    result = jm.persistence(StageStructured(ALONE, survival, BIRTHS))
    assert_allclose(result.growth_rate, radius(survival + BIRTHS))
    vector = result.stable_distribution[:, 0]
    assert_allclose((survival + BIRTHS).to_numpy() @ vector, result.growth_rate * vector)
    assert result.status == "immortal" and result.persists
    assert np.isnan([result.chi, result.lower_bound, *result.patch_elasticity]).all()
