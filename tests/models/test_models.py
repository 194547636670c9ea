import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.models import NutrientChain, PredatorPrey
from jaxmeta.models.base.model import has_valid_parameters
from tests.cases import HAUZY, TWO, Allee, numpy_field, random_matrix
from tests.reference import marleau


@pytest.mark.parametrize("movement", ["emigration", "diffusion", "mixing"])
def test_vector_fields_are_the_papers_equations(movement):
    rng = np.random.default_rng(0)
    land = jm.Landscape.from_matrix(random_matrix(rng, 4), "column")
    for model in (
        PredatorPrey(
            land, E=7, alpha=0.3, K0=rng.uniform(5, 9, 4), d_N=rng.random(4), movement=movement
        ),
        NutrientChain(land, eps_A=0.2, eps_C=0.7, d_A=2, d_C=rng.random(4), movement=movement),
    ):
        y = rng.uniform(1, 5, (len(model.compartments), 4))
        assert_allclose(model.vector_field(0, y).ravel(), numpy_field(model)(y.ravel()), rtol=1e-12)


def test_each_model_has_its_papers_rule_and_a_subclass_can_choose():
    class Mixed(Allee):
        movement = "mixing"

    models = HAUZY, NutrientChain(TWO), Allee(TWO), Mixed(TWO), Mixed(TWO, movement="emigration")
    assert [m.movement for m in models] == [
        "emigration",
        "diffusion",
        "diffusion",
        "mixing",
        "emigration",
    ]


def test_the_input_follows_the_stock_under_replace_and_grad():
    model = NutrientChain.with_stock(TWO)
    for S, E_N, eps_A, eps_C, I_N, *_ in marleau.REGIMES:
        assert_allclose(model.replace(S=S, E_N=E_N, eps_A=eps_A, eps_C=eps_C).I_N, I_N, rtol=1e-10)
    assert_allclose(eqx.filter_grad(lambda m: m.I_N)(model).eps_A, -0.4 * 3)


def test_a_closed_chain_starts_uneven_with_its_stock_in_each_patch():
    start = NutrientChain.closed(TWO, S=[4, 9]).initial_state()
    assert_allclose(start.sum(axis=0), [4, 9])
    assert (start > 0).all() and not np.allclose(start[:, 0] / 4, start[:, 1] / 9)


def test_integers_and_lists_become_floats_and_do_not_recompile():
    traces = []

    @jax.jit
    def total(model):
        traces.append(None)
        return model.K.sum()

    first = Allee(TWO, K=[1, 2])
    assert [total(m) for m in (first, first.replace(K=np.array([3.0, 4]), r=2))] == [3, 7]
    assert len(traces) == 1
    assert first.K.tolist() == [1, 2]


def test_an_ode_reads_its_parameters_and_has_gradients_by_name():
    model = jm.ODE(lambda t, y, p: p.q * y + t, [[1, -2]], q=3)
    assert_allclose(model.replace(q=2).vector_field(1, model.y0), [[3, -3]])
    assert eqx.filter_grad(lambda m: m.vector_field(0, m.y0).sum())(model).q == -1


def test_a_users_own_check_runs_again_on_replace():
    class Checked(Allee):
        def __check_init__(self):
            if self.A > self.K:
                raise ValueError("A exceeds K")

    with pytest.raises(ValueError, match="A exceeds K"):
        Checked(TWO).replace(A=5)


class Misshapen(Allee):
    def reaction(self, t, y):
        return jnp.ones(5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: PredatorPrey(TWO, d_N=-1), "d_N must be .* not negative, but got -1"),
        (lambda: HAUZY.replace(m=[1, -2]), "m must .* got -2 at index 1"),
        (lambda: HAUZY.replace(r=np.nan), "r must .* got nan"),
        (lambda: HAUZY.replace(r="fast"), "r must be a real number"),
        (lambda: HAUZY.replace(E=-20), "carrying capacity K"),
        (lambda: HAUZY.replace(share=[1, 1]), "share .* must be 1"),
        (
            lambda: PredatorPrey(TWO, K0=[1, 2, 3]),
            r"K0 .* \(patch\) = \(2,\), but got shape \(3,\)",
        ),
        (lambda: PredatorPrey(TWO, d_n=1), "'d_n'. Did you mean 'd_N'"),
        (lambda: HAUZY.replace(alfa=1), "'alfa'. Did you mean 'alpha'"),
        (lambda: PredatorPrey(2), "must be a Landscape"),
        (lambda: PredatorPrey(TWO, movement="teleport"), "movement rule: 'teleport'"),
        (lambda: HAUZY.vector_field(0, np.ones(4)), r"\(2, 2\), but got shape \(4,\)"),
        (lambda: NutrientChain(TWO, eps_A=1.5), "eps_A must be between 0 and 1"),
        (lambda: NutrientChain.closed(TWO, E_N=1), "with_stock"),
        (lambda: NutrientChain.closed(TWO).replace(I_N=1), "'I_N'"),
        (lambda: Allee(TWO, d=-1), "dispersal rate .*of N must .* got -1"),
        (lambda: Allee(TWO, K=[1, 2, 3]), r"2 patches, but K has shape \(3,\)"),
        (lambda: Allee(TWO, r=np.nan), "r must be a number"),
        (lambda: jm.simulate(Misshapen(TWO), [0, 1]), r"reaction\(\) must return shape"),
        (lambda: jm.ODE(lambda t, y, p: y, 1, rate=1).replace(rat=2), "mean 'rate'"),
        (
            lambda: jm.simulate(jm.ODE(lambda t, y, p: y[:1], [1, 2]), [0, 1]),
            "f must return the shape",
        ),
        (lambda: jax.jit(lambda E: HAUZY.replace(E=E, a=-1))(1.0), "a must"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_a_traced_bad_value_is_flagged_instead():
    valid = jax.vmap(lambda d: has_valid_parameters(HAUZY.replace(d_P=d)))(
        jnp.array([1, -1, jnp.nan, 0])
    )
    assert valid.tolist() == [True, False, False, True]
