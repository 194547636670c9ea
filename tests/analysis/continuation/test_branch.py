import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.models import NutrientChain, PredatorPrey
from tests.cases import TWO, numpy_eigenvalues
from tests.textbook import LORENZ, expect, planar

slow = pytest.mark.slow


@pytest.mark.parametrize("y0", [(0, 0), (1, 0), (1 / 3, 2)])
def test_harvested_predator_and_prey_from_each_start(y0):
    found = jm.branch(planar("harvested", y0), "p", (0, 1))
    points = {"branch": [0.6, 2 / 3 / (1 - np.exp(-5 / 3))], "fold": [0.83292932223]}
    expect(found, points | {"hopf": [0.67159384794]})
    assert_allclose(found.special_points.first("hopf").period, 10.389169997, rtol=1e-6)
    assert found.ok.all() and not found.closed


@pytest.mark.parametrize(("units", "unit"), [((1, 1), 1), ((1e6, 1), 1e-6), ((1e-6, 1e6), 1e6)])
def test_stirred_reactor_in_any_units(units, unit):
    model = planar("reactor", (0, 0), q=2, units=units, unit=unit)
    points = {"fold": [0.10573897827, 0.088931846186], "hopf": [0.13090004479]}
    expect(
        jm.branch(model, "p", (0, 0.2 * unit)), {k: unit * np.array(x) for k, x in points.items()}
    )


def test_bazykin():
    found = jm.branch(planar("bazykin", (10 / 7, 1.4), q=0.3), "p", (0, 1))
    expect(found, {"hopf": [0.2285094524], "fold": [0.4365438863, 0.26374311313]})


@pytest.mark.parametrize("A", [0.5, 2])
def test_brusselator_with_its_frequency_and_coefficient(A):
    found = jm.branch(planar("brusselator", (A, 1 / A), q=A), "p", (1, 10))
    expect(found, {"hopf": [1 + A**2]})
    (hopf,) = found.special_points
    assert_allclose(hopf.frequency, A, rtol=1e-9)
    assert_allclose(
        hopf.lyapunov_coefficient,
        -(2 + A**2) / (2 * A * (1 + A**2) * (1 + 2 * A**2)) * (1 + A**2),
        rtol=1e-7,
    )
    away = np.abs(found.value - hopf.value) > 1e-8
    assert (found.stable == (found.value < 1 + A**2))[away].all()
    assert_allclose(found.y, np.c_[np.full(len(found.y), A), found.value / A], rtol=1e-9)


@pytest.mark.parametrize("gap", [1e-2, 1e-4])
def test_two_hopf_points_within_one_step(gap):
    found = jm.branch(planar("window", (0, 0), q=gap), "p", (0, 1))
    expect(found, {"hopf": [0.4321 - gap, 0.4321 + gap]}, rtol=1e-9)
    # In z' = (mu + i) z - |z|^2 z the coefficient is -2.
    assert_allclose(found.special_points.lyapunov_coefficient, -2, rtol=1e-7)


def test_two_folds_within_one_step():
    found = jm.branch(planar("cusp", (-1, 0), q=1e-4), "p", (-1, 1))
    expect(found, {"fold": np.array([-2, 2]) * (1e-4 / 3) ** 1.5})


def test_a_neutral_saddle_is_no_hopf_point():
    found = jm.branch(planar("saddle", (0, 0)), "p", (-0.5, 0.5))
    traces = found.eigenvalues.real.sum(axis=1)
    assert traces[0] < 0 < traces[-1] and len(found.special_points) == 0 and found.ok.all()


@pytest.mark.parametrize(
    ("model", "bounds", "kind"),
    [
        (planar("brusselator", (2, 2.5), q=2), (5, 6), "hopf"),
        (planar("circle", (0, 0)), (-1, 0.5), "fold"),
        (planar("harvested", (0, 0)), (0.6, 0.65), "branch"),
    ],
)
def test_a_start_on_a_special_point(model, bounds, kind):
    found = jm.branch(model, "p", bounds)
    expect(found, {kind: [bounds[0]]})
    assert found.ok.all() and (found.value == bounds[1]).sum() == (1 if kind == "hopf" else 2)


@pytest.mark.parametrize("bounds", [(0, 12), (12, 0)])
def test_a_diagram_from_a_rate_of_zero_covers_the_range_and_the_models_own_equilibrium(bounds):
    def switch(t, u, p):
        x, y = u
        return [2 * p.k * y - x * x - x * y - 1.5 * x, x * x - p.k * y]

    found = jm.branch(jm.ODE(switch, [6.0, 4.5], k=8.0), "k", bounds)
    assert_allclose(found.special_points.first("fold").value, 6, rtol=1e-9)
    ends = np.sort(found.y[(found.value == 12) & (found.y[:, 0] > 1), 0])
    assert_allclose(ends, np.sort(np.roots([1, -12, 18])), rtol=1e-9)


def test_a_diagram_that_only_touches_a_bound_is_not_ok():
    found = jm.branch(planar("circle", (0, 0)), "p", (1, 2))
    assert not found.ok.any() and not found.special_points.ok.any() and np.isnan(found.y).all()


def test_a_closed_curve_is_followed_once():
    found = jm.branch(planar("circle", (1, 0)), "p", (-2, 2))
    expect(found, {"fold": [-1, 1]})
    angles = np.unwrap(np.arctan2(found.value, found.y[:, 0]))
    assert found.closed and abs(angles[-1] - angles[0]) == pytest.approx(2 * np.pi)


def test_the_branch_so_far_is_kept_when_the_field_turns_nan():
    found = jm.branch(planar("ends", (0, 0), q=0.7), "p", (0, 1))
    expect(found, {"hopf": [0.3]})
    assert found.ok[:-1].all() and found.status[-1] == "lost" and np.isnan(found.y[-1]).all()
    assert found.value[-2] == pytest.approx(0.7, abs=1e-6)


def test_no_equilibrium_and_no_room_are_statuses():
    assert list(jm.branch(planar("circle", (1, 0)), "p", (2, 3)).status) == ["no_equilibrium"]
    crowded = jm.branch(planar("circle", (1, 0)), "p", (-2, 2), steps=5000)
    assert crowded.status[-1] == "full" and crowded.ok[:-1].all()


def test_bad_input():
    model = planar("circle", (1, 0))
    with pytest.raises(ValueError, match="start must lie between the bounds 0 and 1, but is 2"):
        jm.branch(model, "p", (0, 1), start=2)
    with pytest.raises(ValueError, match="There is no hopf point"):
        jm.branch(model, "p", (0, 2)).special_points.first("hopf")
    with pytest.raises(IndexError, match="There are 1 special points"):
        jm.branch(model, "p", (0, 2)).special_points[1]


def test_xarray():
    data = jm.branch(planar("circle", (1, 0)), "p", (-2, 2)).to_xarray()
    assert data["y"].dims == ("point", "state") and list(data["special_kind"]) == ["fold"] * 2
    assert_allclose(data["value"][data["special_index"]], data["special_value"], atol=1e-12)


@slow
def test_gradients_of_folds_a_hopf_point_and_the_branch_itself():
    def numbers(beta):
        found = jm.branch(planar("reactor", (0, 0), q=2).replace(q=beta), "p", (0, 0.2))
        hopf = found.special_points[2]
        return jnp.r_[
            found.special_points.value, hopf.period, hopf.lyapunov_coefficient, found.y[-1]
        ]

    assert_allclose(
        jax.jacrev(numbers)(2.0), (numbers(2 + 1e-4) - numbers(2 - 1e-4)) / 2e-4, rtol=1e-5
    )


@slow
def test_lorenz_in_a_batch_with_a_failed_member():
    def points(sigma):
        return jm.branch(LORENZ.replace(sigma=sigma), "rho", (0, 30), max_points=400)

    found = eqx.filter_jit(jax.vmap(points))(jnp.array([10, jnp.nan, 12]))
    hopf = found.special_points.first("hopf")
    assert_allclose(hopf.value, [470 / 19, np.nan, 12 * (15 + 8 / 3) / (11 - 8 / 3)], rtol=1e-9)
    assert_allclose(found.special_points[0].value[0], 1, rtol=1e-9)
    assert list(found.special_points.kind[0][:4]) == ["branch", "hopf", "hopf", "none"]
    assert hopf.lyapunov_coefficient[0] > 0 and found.status[1, 0] == "invalid"


@slow
@pytest.mark.parametrize("bounds", [(0, 20), (20, 0.1)])
def test_a_closed_food_chain_is_invaded_twice_and_then_cycles(bounds):
    found = jm.branch(NutrientChain.closed(jm.Landscape.complete(1)), "S", bounds)
    expect(found, {"branch": [0.41666666667, 3.4166666667], "hopf": [14.345029266]})
    assert found.ok.all() and (found.y >= 0).all()
    assert_allclose(found.y.sum(axis=(1, 2)), found.value, atol=1e-9)


@slow
def test_two_pairs_cross_at_once_on_a_ring():
    model = NutrientChain.closed(jm.Landscape.ring(5))
    found = jm.branch(model, "d_N", (0, 10))
    # A mode's threshold is that of two patches, scaled by its eigenvalue of movement.
    expect(found, {"hopf": 1.9774294675 / (1 - np.cos(2 * np.pi * np.array([2, 1]) / 5))})
    assert list(found.special_points.multiplicity) == [2, 2]
    assert np.isnan(found.special_points.lyapunov_coefficient).all()


@slow
def test_every_point_of_two_patches_has_the_stability_that_numpy_finds():
    model = PredatorPrey(TWO)
    found = jm.branch(model, "K0", (1, 40))
    expect(found, {"branch": [20 / 9], "hopf": [220 / 9]})
    for K0, y, values in list(zip(found.value, found.y, found.eigenvalues, strict=True))[::7]:
        assert_allclose(values.real, numpy_eigenvalues(model.replace(K0=K0), y).real, atol=1e-8)
    ax = jm.plot.diagram(found, state=("P", 1))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("K0", "P in patch 1")
    assert {line.get_linestyle() for line in ax.lines} == {"-", "--", "None"}
