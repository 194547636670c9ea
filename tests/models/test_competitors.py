import json
from math import inf
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.models import Competition, ConsumerResource, species_pool
from tests.cases import TWO

pytestmark = pytest.mark.slow

REFERENCE = json.loads((Path(__file__).parents[1] / "reference/haegeman.json").read_text())


def check(model, case):
    result = jm.equilibrium(model.replace(alpha=case["alpha"], beta=case["beta"]))
    ours = result.y[:-1].sum(axis=1), result.y[-1], result.eigenvalues[0].real
    for value, name in zip(ours, ("biomass", "R", "dominant_real_part"), strict=True):
        assert_allclose(value, case[name], rtol=1e-6, err_msg=f"{name} of {case}")
    assert_allclose(
        jm.metrics.diversity(result.y[:-1]), [case["D_loc"], case["D_reg"]], rtol=1e-6, atol=1e-12
    )


def test_two_patches():
    for case in REFERENCE["two_patch"]:
        c, resource = (
            REFERENCE["two_patch_c"][: case["species"]],
            "biotic" if case["biotic"] else "abiotic",
        )
        check(ConsumerResource(TWO, c, case["fertility"], resource), case)


def test_twenty_species_on_five_patches():
    model = ConsumerResource(
        jm.Landscape.complete(5), REFERENCE["five_patch_c"], REFERENCE["five_patch_fertility"]
    )
    for case in REFERENCE["five_patch_biotic"]:
        check(model, case)


@pytest.mark.parametrize("name", ["S32", "S33"])
def test_seven_patches(name):
    c = REFERENCE[f"seven_patch_{name}_c"]
    model = ConsumerResource(jm.Landscape.complete(7), c, 15, "abiotic", renewal=10, e=0.2, m=0.2)
    for case in REFERENCE[f"seven_patch_{name}_abiotic_e_m_0.2_renewal_10_fertility_15"]:
        check(model, case)


@pytest.mark.parametrize("alpha", [0, inf])
@pytest.mark.parametrize("beta", [0, inf])
@pytest.mark.parametrize("fertility", [(0.6, 1.4), (0.1, 0.45)])
def test_the_full_model_approaches_each_limiting_case(alpha, beta, fertility):
    model = ConsumerResource(TWO, REFERENCE["two_patch_c"], fertility)
    full = jm.equilibrium(model.replace(alpha=min(alpha, 1e6), beta=min(beta, 1e6))).y
    assert_allclose(full, jm.limits.limiting_case(model, alpha, beta), atol=1e-5)


def test_lotka_volterra_coexistence_exclusion_and_priority():
    model = Competition(TWO, r=[1, 2], K=[1, 1.2], a=[[1, 0.5], [0.4, 1]])
    assert_allclose(jm.equilibrium(model).y.T, [np.linalg.solve(model.a, model.K)] * 2)
    assert_allclose(jm.equilibrium(model.replace(K=[1, 3])).y.T, [[0, 3]] * 2, atol=0)
    assert jm.equilibrium(model.replace(a=[[1, 2], [2, 1]])).stable
    by_patch = model.replace(
        a=np.stack([np.eye(2), np.ones((2, 2))], axis=-1), r=1, K=[[1, 2], [3, 4]], alpha=0
    )
    assert_allclose(by_patch.vector_field(0, np.ones((2, 2))), [[0, 0], [2 / 3, 1 / 2]])


def test_species_pools_match_rejection_sampling():
    key, draws = jax.random.key(0), np.random.default_rng(0).exponential(1, (10**6, 3))
    assert_allclose(species_pool(key, 4000, 3).mean(), 1, rtol=0.05)
    for trade_off, power, total in (("linear", 1, 3), ("quadratic", 2, 25)):
        c = np.asarray(species_pool(key, 2000, 3, trade_off, total))
        accepted = draws[abs((draws**power).sum(axis=1) / total - 1) < 0.02]
        assert_allclose((c**power).sum(axis=1), total)
        assert_allclose(np.sort(c).mean(axis=0), np.sort(accepted).mean(axis=0), rtol=0.08)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ConsumerResource(TWO, np.ones((2, 3))), r"c must have shape \(species, patch\)"),
        (lambda: ConsumerResource(TWO, np.ones((2, 2)), resource="biotc"), "mean 'biotic'"),
        (lambda: Competition(TWO, 1, [1, 2, 3], np.eye(2)), "K must have shape"),
        (lambda: species_pool(jax.random.key(0), 2, 2, "cubic"), "trade_off"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()
