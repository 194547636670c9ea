"""Functional responses, and the options of dispersal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, fsolve

import jaxmeta as jm
from jaxmeta.models import PredatorPrey

ONE, TWO, RING = jm.Landscape.complete(1), jm.Landscape.complete(2), jm.Landscape.ring(4)
Y = np.random.default_rng(0).uniform(1, 5, (2, 4))
N, P = Y


@pytest.mark.parametrize(
    ("options", "intake", "death"),
    [
        ({"response": "holling1"}, 5 * N, 1),
        ({"response": "holling3"}, 5 * N**2 / (1 + 0.05 * N**2), 1),
        ({"response": "ivlev"}, 100 * (1 - np.exp(-0.05 * N)), 1),
        ({"response": "ivlev", "t_h": 0}, 5 * N, 1),
        (
            {"response": "beddington_deangelis", "interference": 2},
            5 * N / (1 + 0.05 * N + 2 * P),
            1,
        ),
        ({"response": lambda N: N**0.5, "crowding": 0.3}, N**0.5, 1 + 0.3 * P),
        ({"response": lambda N, P, p: p.a * N / P, "mortality": lambda P: P**2}, 5 * N / P, P**2),
    ],
)
def test_each_response_is_its_formula_under_plain_jit(options, intake, death):
    model = PredatorPrey(RING, d_N=0, d_P=0, **options)
    expected = [10 * N * (1 - N / 18.3) - intake * P, (0.1 * intake - death) * P]
    assert_allclose(jax.jit(lambda model: model.vector_field(0, Y))(model), expected)


@pytest.mark.slow
def test_type_three_has_its_hopf_point():
    # At rest a t_h N^2 = s / (1 - s) for s = m t_h / e, and the trace vanishes at this K.
    s = 8 * 0.01 / 0.1
    prey = np.sqrt(s / (1 - s) / 0.05)
    found = jm.threshold(PredatorPrey(ONE, m=8, response="holling3"), "K0", (10, 50))
    assert found.kind == "hopf"
    assert_allclose(found.value, 2 * s * prey / (2 * s - 1), rtol=1e-9)


def moved(C, x, survival=1):
    return survival * C @ x - C.sum(axis=0) * x


def test_own_landscapes_loss_and_cues_are_their_formulas():
    names, C = list("abcd"), np.random.default_rng(1).random((4, 4)) * (1 - np.eye(4))
    land = jm.Landscape.from_matrix(RING.matrix, "row", names=names)
    own = jm.Landscape.from_matrix(C[::-1, ::-1], "column", names=names[::-1])
    plain = PredatorPrey(land, d_N=2, d_P=3, movement="diffusion")
    local = np.asarray(plain.replace(d_N=0, d_P=0).vector_field(0, Y))
    model = plain.replace(
        landscapes={"P": own},
        dispersal_loss={"P": 0.25},
        responds_to={"N": "P", "P": "fitness"},
        responsiveness=[0.1, 2],
    )
    prey = moved(np.asarray(RING.matrix), 2 * np.exp(0.1 * P) * N)
    predators = moved(C, 3 * np.exp(-2 * local[1] / P) * P, 0.75)
    assert_allclose(model.vector_field(0, Y), local + np.array([prey, predators]))
    crowded = plain.replace(responds_to={"N": "density", "P": lambda y: y[0] ** -2})
    fluxes = 2 * np.exp(N) * N, 3 * P / N**2
    assert_allclose(crowded.vector_field(0, Y) - local, [moved(RING.matrix, x) for x in fluxes])
    assert np.isfinite(jax.jacfwd(model.vector_field, 1)(0.0, 0 * Y)).all()


class Fleeing(jm.Metacommunity):
    """Two competitors, of which one avoids the other: the cross-diffusion of Shigesada et al."""

    avoidance: float = 0.0
    compartments = ("U", "V")

    def reaction(self, t, y):
        U, V = y
        return U * (5 - 3 * U - V), V * (2 - U - 3 * V)

    def dispersal(self, t, y):
        return 0.1 + 10 * self.avoidance * y[1], 0.1


def growth_by_hand(model, y):
    return np.linalg.eigvals(
        jax.jacfwd(model.vector_field, 1)(0.0, y).reshape(y.size, -1)
    ).real.max()


@pytest.mark.slow
def test_spatial_modes_and_large_thresholds_feel_rates_that_respond():
    model = Fleeing(jm.Landscape.ring(80), avoidance=3, dispersal_loss=0.001)

    def growth(avoidance):
        changed = model.replace(avoidance=avoidance)
        rest = fsolve(
            lambda x: changed.vector_field(0, x[:, None] * np.ones(80))[:, 0],
            [1.6, 0.1],
            xtol=1e-13,
        )
        return growth_by_hand(changed, rest[:, None] * np.ones(80))

    assert_allclose(jm.spatial_modes(model).growth.max(), growth(3), rtol=1e-7)
    assert_allclose(jm.threshold(model, "avoidance", (0, 3)).value, brentq(growth, 0, 3), rtol=1e-7)


@pytest.mark.slow
def test_a_large_network_takes_all_the_options():
    model = PredatorPrey(
        jm.Landscape.lattice(16),
        K0=np.random.default_rng(0).uniform(10, 20, 256),
        landscapes={"P": jm.Landscape.small_world(256)},
        dispersal_loss=0.1,
        responds_to={"N": "P"},
        responsiveness=0.2,
    )
    rest = jm.equilibrium(model)
    assert len(rest.eigenvalues) == 6 and np.abs(model.vector_field(0, rest.y)).max() < 1e-10
    assert_allclose(rest.eigenvalues[0].real, growth_by_hand(model, rest.y), rtol=1e-7)


def test_sensitivity_lists_the_links_of_each_landscape():
    model = PredatorPrey(RING, landscapes={"P": jm.Landscape.chain(4)}, movement="diffusion")
    table = jm.sensitivity(lambda m: m.vector_field(0, Y)[1, 0], model).table()
    links = table[table["parameter"] == "links of P"].set_index("place")["derivative"]
    assert_allclose(links[["1 → 0", "0 → 1", "2 → 3"]], [P[1], -P[0], 0])


def test_a_well_mixed_compartment_follows_its_own_landscape():
    model = PredatorPrey(RING, landscapes={"P": jm.Landscape.chain(4)})
    mixed = jm.limits.well_mixed(model, "P")
    assert_allclose(mixed.expand(jnp.ones(5))[1], np.array([1, 2, 2, 1]) * 4 / 6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PredatorPrey(TWO, response="holing3"), "Did you mean 'holling3'"),
        (lambda: PredatorPrey(TWO, interference=1), "no effect"),
        (lambda: PredatorPrey(TWO, response="beddington_deangelis"), "needs a value"),
        (lambda: PredatorPrey(TWO, landscapes={"P": RING}), "must have 2 patches"),
        (lambda: PredatorPrey(TWO, landscapes={"Q": TWO}), "Unknown compartment"),
        (lambda: PredatorPrey(TWO, dispersal_loss=1.5), "between 0 and 1"),
        (lambda: PredatorPrey(RING, dispersal_loss=[0.1] * 4), "for the compartments"),
        (lambda: PredatorPrey(TWO, responds_to={"N": "fittness"}), "Did you mean 'fitness'"),
        (lambda: PredatorPrey(TWO, responsiveness=1), "no effect"),
        (lambda: jm.limits.K_thr(PredatorPrey(TWO, response="ivlev")), "as published"),
        (lambda: jm.limits.well_mixed(Fleeing(TWO)), "depends on the state"),
        (lambda: jm.limits.well_mixed(PredatorPrey(TWO, dispersal_loss=0.1)), "none would survive"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
