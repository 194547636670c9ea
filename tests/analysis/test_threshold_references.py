"""The papers' thresholds, against values computed independently."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.models import NutrientChain, PredatorPrey
from tests.cases import HAUZY, TWO
from tests.reference import hauzy, marleau


def with_gradient(model, parameter, bounds):
    def value(model):
        found = jm.threshold(model, parameter, bounds)
        return found.value, found

    return eqx.filter_grad(value, has_aux=True)(model)


def test_hauzy_two_patches():
    limits = [(0, 3, 0, hauzy.E_THR_UNIFORM), (1, 0, 0, hauzy.E_THR_ISOLATED)]
    for alpha, d_N, d_P, expected in hauzy.TWO_PATCHES + limits:
        found = jm.threshold(HAUZY.replace(alpha=alpha, d_N=d_N, d_P=d_P), "E", (0, 30))
        assert_allclose(found.value, expected, rtol=1e-7)
        assert found.kind == "hopf"
    assert_allclose(
        jm.threshold(HAUZY, "E", (0, 30)).frequency, 2 * np.pi / 2.1931550167, rtol=1e-7
    )


@pytest.mark.slow
def test_hauzy_two_patches_in_a_long_sweep_with_points_that_have_no_threshold():
    rows = np.array([*hauzy.TWO_PATCHES, (1, -1, 1, np.nan), (1, np.nan, 1, np.nan)])

    def onset(row, last):
        model = HAUZY.replace(alpha=row[0], d_N=row[1], d_P=row[2])
        return jm.threshold(model, "E", (0, last))

    ends = np.r_[5, np.linspace(25, 60, 99)]
    data = jm.sweep(onset, {"row": rows, "last": ends}, chunk_size=2048)
    assert_allclose(data["value"][:, 1:], np.tile(rows[:, 3:], 99), rtol=1e-7)
    assert (data["kind"][:-2, 1:] == "hopf").all() and not data["ok"][:, 0].any()


def test_hauzy_limit_of_fast_dispersal():
    """E_thr approaches its limit as 1 / d, so two rates extrapolate to it."""
    slow, fast = (jm.threshold(HAUZY.replace(d_N=d, d_P=d), "E", (0, 30)).value for d in (5e4, 1e5))
    assert_allclose(2 * fast - slow, hauzy.E_THR_MIXED, rtol=1e-7)


@pytest.mark.slow
def test_hauzy_gradients_and_a_nan_point_beside_them():
    def total(model, rates):
        found = jax.vmap(lambda d: jm.threshold(model.replace(d_N=model.d_N * d), "E", (0, 30)))(
            rates
        )
        return jnp.nansum(found.value), found

    rates = jnp.array([jnp.nan, 1, -1])
    (by_model, by_rates), found = jax.grad(total, (0, 1), has_aux=True)(HAUZY, rates)
    assert (found.status == "invalid").tolist() == [True, False, True]
    assert_allclose(found.value, [np.nan, 14.04004089, np.nan], rtol=1e-7)
    assert_allclose(by_rates[1], hauzy.GRADIENT["d_N"], rtol=1e-5)
    for name in hauzy.GRADIENT.keys() - {"d_N"}:
        assert_allclose(getattr(by_model, name), hauzy.GRADIENT[name], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("patches", "d", "expected"), hauzy.COMPLETE)
def test_hauzy_complete_graphs(patches, d, expected):
    found = jm.threshold(PredatorPrey(jm.Landscape.complete(patches), d_N=d, d_P=d), "E", (0, 1000))
    if expected is None:
        assert found.status == "stays_stable" and "stays stable" in str(found.status)
        assert np.isnan(found.value) and found.kind == "none" and not found.ok
    else:
        assert_allclose(found.value, expected, rtol=1e-7)


@pytest.mark.slow
def test_hauzy_single_patch_values_and_an_unbalanced_chain():
    chain = PredatorPrey(jm.Landscape.chain(3))
    assert_allclose(jm.threshold(chain, "K0", (10, 50)).value, 31.32, atol=0.005)
    balanced = chain.replace(landscape=jm.Landscape.complete(3))
    for bounds, value, kind in [
        ((10, 50), hauzy.K_THR, "hopf"),
        ((50, 10), hauzy.K_THR, "hopf"),
        ((1, 50), 1 / 0.45, "branch"),
        ((10, 1), 1 / 0.45, "branch"),
    ]:
        found = jm.threshold(balanced, "K0", bounds)
        assert_allclose(found.value, value, rtol=1e-9)
        assert found.kind == kind


@pytest.mark.slow
def test_a_predator_lost_from_one_patch_does_not_hide_the_threshold_in_another():
    model = PredatorPrey(jm.Landscape.chain(3), E=23, d_N=0, d_P=0)
    found = jm.threshold(model, "K0", (5, 0.5))
    assert_allclose(found.value, hauzy.K_THR - 23, rtol=1e-8)
    assert_allclose(found.y[1, :2], 0, atol=0)


def test_marleau_regimes_and_gradients_at_fixed_stock():
    for S, E_N, eps_A, eps_C, _, _, expected in marleau.REGIMES:
        model = NutrientChain.with_stock(TWO, S, E_N=E_N, eps_A=eps_A, eps_C=eps_C)
        gradient, found = with_gradient(model, "d_N", (0, 20))
        if expected is None:
            assert found.status == "stays_unstable"
            assert np.isnan(found.value) and np.isnan(gradient.S)
        else:
            assert_allclose(found.value, expected, rtol=1e-7)
        if (S, eps_A) == (marleau.GRADIENT["S"], marleau.GRADIENT["eps_A"]):
            assert_allclose(gradient.eps_A, marleau.GRADIENT["by_eps_A"], rtol=1e-5)
            assert_allclose(gradient.eps_C, marleau.GRADIENT["by_eps_C"], rtol=1e-5)


@pytest.mark.slow
def test_marleau_open_chain_over_a_very_wide_range():
    assert_allclose(
        jm.threshold(NutrientChain(TWO), "d_N", (0, 1e6)).value, marleau.OPEN["d_N_crit"], rtol=1e-7
    )


@pytest.mark.slow
def test_marleau_stock_transitions_with_repeated_eigenvalues_and_a_continuum():
    """Two identical patches have the transitions of one. S = N* and N* + A* have closed forms."""
    model, values = NutrientChain.closed(TWO, d_N=0.01), marleau.SINGLE_PATCH
    ranges = (1, 20), (10, 0), (5, 2), (2, 7)
    for d_N, bounds in itertools.product((1e-7, 1e-5, 1e-4, 1e-3, 1, 1e3), ranges):
        gradient, found = with_gradient(model.replace(d_N=d_N), "S", bounds)
        assert_allclose(found.value, values["consumer_invades"], rtol=1e-7)
        assert_allclose([gradient.delta_A, gradient.delta_C], [100 / 9.6**2, 2.25], atol=1e-5)
    for bounds, name, kind, by_delta_C in [
        ((0, 20), "autotroph_invades", "branch", 0),
        ((1, 20), "consumer_invades", "branch", 2.25),
        ((10, 0), "consumer_invades", "branch", 2.25),
    ]:
        gradient, found = with_gradient(model, "S", bounds)
        assert_allclose(found.value, values[name], rtol=1e-7)
        assert found.kind == kind
        expected = [100 / 9.6**2, by_delta_C, 0]
        assert_allclose([gradient.delta_A, gradient.delta_C, gradient.d_A], expected, atol=1e-5)
    assert_allclose(
        with_gradient(model.replace(d_N=0), "S", (5, 20))[1].value, values["hopf"], rtol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize(("patches", "expected"), marleau.RINGS)
def test_marleau_rings(patches, expected):
    found = jm.threshold(NutrientChain.closed(jm.Landscape.ring(patches)), "d_N", (0, 2))
    assert_allclose(found.value, expected, rtol=1e-7)
