import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmeta as jm
from tests.cases import HAUZY


def test_the_ishigami_function():
    def ishigami(x, y, z):
        return jnp.sin(x) + 7 * jnp.sin(y) ** 2 + 0.1 * z**4 * jnp.sin(x)

    found = jm.global_sensitivity(ishigami, dict.fromkeys("xyz", (-np.pi, np.pi)), 8192)
    first, joint = np.array([(1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0]), 8 * np.pi**8 / 22500
    for name, parts in (("first_order", first), ("total", first + np.array([joint, 0, joint]))):
        exact, (low, high) = parts / (first.sum() + joint), found[f"{name}_interval"].values.T
        assert_allclose(found[name], exact, atol=0.005)
        assert ((low < exact) & (exact < high) & (high - low < 0.1)).all()
    assert found["mean_square_derivative"].sel(parameter="y") == pytest.approx(49 / 2, rel=1e-3)
    assert (found["total_upper_bound"] > found["total"]).all() and found["failures"].sum() == 0
    assert [x.get_text() for x in jm.plot.sensitivity(found).get_yticklabels()] == list("xyz")


def test_other_distributions():
    found = jm.global_sensitivity(
        lambda b, a: a + b, {"a": stats.norm(5, 2), "b": stats.expon()}, 4096
    )
    assert_allclose(found["total"], [0.8, 0.2], atol=0.01)


@pytest.mark.slow
def test_points_with_no_threshold_are_counted():
    def onset(K0, d):
        return jm.threshold(HAUZY.replace(K0=K0, d_N=d, alpha=0), "E", (0, 10))

    ranges = {"K0": (220 / 9 - 6, 220 / 9 - 2), "d": (0.1, 1)}
    with pytest.warns(UserWarning, match="64 of 256 points gave no number"):
        found = jm.global_sensitivity(onset, ranges, 64)
    assert "stays stable" in found["reason"].item() and found["failures"].item() == 64
    assert_allclose(found["mean_derivative"], [-2, 0], atol=1e-8)
    capped = jm.global_sensitivity(onset, ranges, 64, missing=10)
    assert capped["samples_used"] == 64 and capped["failures"].item() == 64


def test_bad_input():
    with pytest.raises(ValueError, match=r"range of a must be \(low, high\)"):
        jm.global_sensitivity(lambda a: a, {"a": (2, 1)})
    with pytest.raises(ValueError, match="power of 2"):
        jm.global_sensitivity(lambda a: a, {"a": (0, 1)}, 1000)
    with pytest.raises(TypeError, match="one number or a threshold"):
        jm.global_sensitivity(lambda a: a * jnp.ones(2), {"a": (0, 1)})


def test_a_discrete_distribution_has_indices():
    found = jm.global_sensitivity(lambda a, b: a + b, {"a": stats.randint(1, 5), "b": (0, 1)})
    assert_allclose(found["total"], [15 / 16, 1 / 16], atol=0.01)


def test_one_parameter_explains_everything_and_a_constant_has_no_indices():
    alone = jm.global_sensitivity(lambda a: a**2, {"a": (0, 1)})
    assert_allclose([alone["first_order"], alone["total"]], 1, atol=0.01)
    assert jm.global_sensitivity(lambda a: 0 * a, {"a": (0, 1)}, 8)["total"].isnull().all()


def test_samples_that_fail_leave_the_indices_of_the_rest():
    def partly(a, b, c):
        return jnp.where(c < 0.8, 100 + a + 2 * b, jnp.nan)

    with pytest.warns(UserWarning, match="gave no number"):
        found = jm.global_sensitivity(partly, dict.fromkeys("abc", (0, 1)), 4096)
    assert 2048 < found["samples_used"] < 4096
    assert_allclose([found["first_order"], found["total"]], [[0.2, 0.8, 0]] * 2, atol=0.01)
