import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from tests.cases import HAUZY
from tests.reference import hauzy

pytestmark = pytest.mark.slow


def test_the_references_curves_and_the_slope():
    def along(model, d):
        return model.replace(d_N=d, d_P=model.d_P * d)

    for ratio in (1, 100, 0.01):
        rows = [
            row for row in hauzy.TWO_PATCHES if row[0] == 1 and np.isclose(row[2] / row[1], ratio)
        ]
        _, ds, _, expected = np.transpose(rows)
        curve = jm.track(HAUZY.replace(d_P=ratio), "E", (0, 30), along=along, values=ds)
        assert_allclose(curve.value, expected, rtol=1e-7)
        if ratio == 1:
            assert_allclose(
                curve.slope[4], hauzy.GRADIENT["d_N"] + hauzy.GRADIENT["d_P"], rtol=1e-5
            )
    data = curve.to_xarray()
    assert data["y"].dims == ("point", "compartment", "patch")
    assert (data["kind"] == "hopf").all() and data["ok"].all()


def test_it_stays_on_the_first_loss_carries_on_past_gaps_and_has_gradients():
    """A Hopf point at q = c + s^2, and a branch point that comes first around s = 1."""

    def field(t, y, p):
        growth = p.q - p.c - p.s**2
        return growth * y[0] - y[1], y[0] + growth * y[1], (p.q - 0.5 - 9 * (p.s - 1) ** 2) * y[2]

    s = np.array([-3, -1, 0, 0.5, 0.9, 1, 1.2, 1.7, 2.5, 3, 1])

    def total(c):
        curve = jm.track(jm.ODE(field, jnp.zeros(3), q=0, s=0, c=c), "q", (0, 5), "s", s)
        return jnp.nansum(curve.value), curve

    gradient, curve = jax.grad(total, has_aux=True)(1.0)
    hopf, branch = 1 + s**2, 0.5 + 9 * (s - 1) ** 2
    exists = np.minimum(hopf, branch) < 5
    assert_allclose(curve.value, np.where(exists, np.minimum(hopf, branch), np.nan), rtol=1e-9)
    slopes = np.where(hopf < branch, 2 * s, 18 * (s - 1))
    assert_allclose(curve.slope, np.where(exists, slopes, np.nan), atol=1e-8)
    assert (curve.kind == "hopf").tolist() == (exists & (hopf < branch)).tolist()
    assert (curve.status == "stays_stable").tolist() == (~exists).tolist()
    assert_allclose(gradient, (exists & (hopf < branch)).sum())


@pytest.mark.parametrize(
    ("along", "values", "message"),
    [
        ("d_N", [1, -1], "d_N must"),
        ("dN", [1], "mean 'd_N'"),
        ("d_N", 1, "values must list"),
        ("E", [1], "both set E"),
    ],
)
def test_bad_input_names_its_cause(along, values, message):
    with pytest.raises(ValueError, match=message):
        jm.track(HAUZY, "E", (0, 30), along, values)
