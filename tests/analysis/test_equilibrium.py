import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmeta as jm
from jaxmeta.models import NutrientChain
from tests.cases import HAUZY, TWO, Allee
from tests.reference import marleau

pytestmark = pytest.mark.slow


def isolated(K, r=10, e=0.1, a=5, t_h=0.01, m=1):
    N = m / (a * (e - m * t_h))
    return jnp.array([N, r / a * (1 - N / K) * (1 + a * t_h * N)])


@pytest.mark.parametrize("d", [0, 1e-9, 1, 1e6])
@pytest.mark.parametrize("K", [3, 18.3, 30, 1e4])
def test_identical_patches_rest_at_the_closed_form_stable_or_not(d, K):
    result = jm.equilibrium(HAUZY.replace(K0=K, d_N=d, d_P=d))
    assert_allclose(result.y.T, [isolated(K)] * 2, rtol=1e-8)
    assert result.stable == (K < 24.4)
    assert (np.diff(result.eigenvalues.real) <= 0).all()


def test_a_species_that_cannot_invade_is_exactly_absent():
    result = jm.equilibrium(HAUZY.replace(K0=2, E=5, d_N=0, d_P=0))
    assert_allclose(result.y, np.c_[[2, 0], isolated(7)], rtol=1e-12, atol=0)
    barely = jm.equilibrium(HAUZY.replace(K0=(1 + 1e-9) / 0.45))
    assert_allclose(barely.y[1], isolated((1 + 1e-9) / 0.45)[1], rtol=1e-4)


def test_a_start_keeps_its_absent_species_absent():
    result = jm.equilibrium(HAUZY, [[1, 1], [0, 0]])
    assert_allclose(result.y, [[18.3, 18.3], [0, 0]], atol=0)
    assert result.ok and not result.stable


def test_of_several_it_is_the_one_reached_from_the_start():
    model = Allee(TWO)
    assert_allclose(jm.equilibrium(model.replace(A=0.85)).y, 2)
    assert_array_equal(jm.equilibrium(model.replace(A=1.15)).y, 0)
    for start, expected in ((0.1, 0), (0.31, 0.3), (0.8, 2)):
        assert_allclose(jm.equilibrium(model, [[start] * 2]).y, expected)


def test_the_references_nutrient_chains():
    for model, case in (
        (NutrientChain.closed(TWO), marleau.CLOSED),
        (NutrientChain(TWO), marleau.OPEN),
    ):
        result = jm.equilibrium(model.replace(d_N=0))
        assert_allclose(result.y.T, [case["N_A_C"]] * 2, rtol=1e-9)
        assert_allclose(result.eigenvalues[0].real, case["dominant_real_part"], rtol=1e-9)
    for S, E_N, eps_A, eps_C, _, dominant, _ in marleau.REGIMES:
        result = jm.equilibrium(
            NutrientChain.with_stock(TWO, S, E_N=E_N, eps_A=eps_A, eps_C=eps_C, d_N=0)
        )
        assert_allclose(result.eigenvalues[0].real, dominant, rtol=1e-8)
        assert result.stable == (dominant < 0)


@pytest.mark.parametrize(("d_N", "zeros"), [(0, 2), (1e-6, 1), (1, 1), (1e6, 1)])
def test_conservations_zeros_come_last_and_its_totals_hold(d_N, zeros):
    result = jm.equilibrium(NutrientChain.closed(TWO, d_N=d_N))
    assert_array_equal(result.eigenvalues == 0, np.arange(6) >= 6 - zeros)
    assert_allclose(result.y.T, [marleau.CLOSED["N_A_C"]] * 2, rtol=1e-8)
    assert result.stable == (d_N < 1.9)


def test_each_connected_set_of_patches_keeps_its_own_total():
    land = jm.Landscape.from_edges([(0, 1)], patches=3, directed=False)
    y = jm.equilibrium(NutrientChain.closed(land, S=[4, 8, 5])).y
    assert_allclose(y.sum(axis=0), [6, 6, 5], rtol=1e-10)


def test_of_a_continuum_it_is_the_flat_one():
    result = jm.equilibrium(NutrientChain.closed(TWO, S=2))
    assert_allclose(result.y.T, [[5 / 12, 19 / 12, 0]] * 2, rtol=1e-10)
    assert result.stable


def test_gradients_of_the_state_and_the_eigenvalues():
    def summary(model):
        result = jm.equilibrium(model)
        return jnp.array([result.y[1, 0], result.eigenvalues[0].real])

    def closed_form(K):
        N = isolated(K)[0]
        return jnp.array([isolated(K)[1], 5 * N * ((1 - N / K) * 0.05 / (1 + 0.05 * N) - 1 / K)])

    assert_allclose(eqx.filter_jacrev(summary)(HAUZY).K0, jax.jacfwd(closed_form)(18.3), rtol=1e-9)


def test_an_undeclared_total_with_weights_that_are_parameters():
    def infected(w):
        model = jm.ODE(lambda t, y, p: (y[0] - 1) * y[1] * jnp.array([-1 / p.w, 1]), [1.5, 1], w=w)
        return jm.equilibrium(model).y[1]

    assert_allclose(jax.jvp(infected, (2.0,), (1.0,)), [2, 0.5], rtol=1e-10)


def test_an_ode_may_be_negative_far_away_missing_or_forced():
    model = jm.ODE(lambda t, y, p: jnp.arctan(y + 3) + p.c + p.b * jnp.sin(t), 40.0, c=0, b=0)
    result = jm.equilibrium(model)
    assert_allclose(result.y, -3)
    assert not result.stable
    for changed, word in ((model.replace(c=2), "no_equilibrium"), (model.replace(b=1), "forced")):
        result = jm.equilibrium(changed)
        assert result.status == word and not result.ok
        assert np.isnan(result.y) and np.isnan(result.eigenvalues).all()


def test_dispersal_beyond_the_precision_is_refused():
    assert jm.equilibrium(HAUZY.replace(d_N=1e15)).status == "imprecise"
