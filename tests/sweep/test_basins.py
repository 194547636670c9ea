import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxmeta as jm
from tests.cases import HAUZY, TWO, Ricker

# Founder control. With equal rates, the boundary is the line through the saddle, N2 = N1 / 2.
RIVALS = jm.models.Competition(jm.Landscape.complete(1), r=1, K=1, a=[[1, 3], [2, 1]])
CUBIC = jm.Map(lambda t, y, p: 1.5 * y - 0.5 * y**3, [0.5])


def test_a_map_over_two_states_has_the_exact_boundary():
    first = np.linspace(0.1, 1, 4)
    second = np.linspace(0.07, 0.61, 5)
    found = jm.basins(RIVALS, {"N1": first, ("N2", 0): second})
    assert_array_equal(found.labels, second < first[:, None] / 2)
    assert_allclose([x.mean[:, 0] for x in found.attractors], [[0, 1], [1, 0]], atol=1e-9)
    assert_allclose(found.fractions, [0.6, 0.4])
    exact = stats.binomtest(12, 20).proportion_ci(method="wilson")
    assert_allclose(found.intervals[:, 0], [exact.low, exact.high])
    data = found.to_xarray()
    assert data["labels"].dims == ("N1", "N2 in patch 0") and data["ok"].all()
    assert_allclose(data["N1"], first)
    assert [type(x) for x in data["kind"].values] == [str, str]
    assert found.plot().get_xlabel() == "N1"
    assert "0: 60.0% (38.7% to 78.1%) equilibrium at (0, 1)" in repr(found)


@pytest.mark.slow
def test_a_batch_finds_the_exact_fractions_and_counts_those_that_escape():
    """The cubic keeps its sign up to sqrt(3), and escapes beyond its 2-cycle at sqrt(5)."""
    starts = np.random.default_rng(0).uniform(-1, 3, 1200)
    found = jm.basins(CUBIC, starts, samples=32)
    y = np.where(abs(starts) < 5**0.5, starts, np.nan)
    for _ in range(200):
        y = 1.5 * y - 0.5 * y**3
    assert_array_equal(found.labels, np.select([y > 0, y < 0], [0, 1], -1))
    assert_array_equal(found.ok, np.isfinite(y))
    assert_allclose(found.fractions.sum() + found.failed, 1)
    assert abs(found.failed - (3 - 5**0.5) / 4) < 0.035
    assert "failed: " in repr(found)


@pytest.mark.parametrize(("r", "kind"), [(2.2, "cycle"), (2.73, "irregular")])
def test_phases_are_told_apart_although_their_extremes_are_the_same(r, kind):
    starts = [[[0.5, 0.52]], [[0.5, 1.6]], [[1.6, 1.55]], [[1.6, 0.5]], [[0.45, 0.5]]]
    model = Ricker(TWO, r=r, d=0)
    found = jm.basins(model, starts)
    assert_array_equal(found.labels, [0, 1, 0, 1, 0])
    assert all(x.kind == kind for x in found.attractors)
    assert len(jm.attractors(model, starts)) == 2


def test_one_cycle_is_one_attractor_from_any_phase():
    found = jm.basins(HAUZY.replace(E=21.7), 5)
    assert_array_equal(found.labels, 0)
    assert found.attractors[0].kind == "cycle"


@pytest.mark.parametrize(
    ("starts", "message"),
    [
        ({"N3": [1]}, "Unknown compartment"),
        ({"N1": [1], ("N1", 0): [2]}, "twice"),
        ({"N1": [-1]}, "not negative"),
        (jnp.ones((3, 2)), r"states of shape \(2, 1\)"),
    ],
)
def test_bad_starts_are_refused(starts, message):
    with pytest.raises(ValueError, match=message):
        jm.basins(RIVALS, starts)
