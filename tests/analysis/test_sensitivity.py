import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.models import StageStructured
from tests.cases import Allee

LAND = jm.Landscape.from_edges([("007", "b", 2.0), ("b", "007", 0.5), ("b", "c", 1.0)])


def test_chi_by_every_rate_and_link():
    model = StageStructured(LAND, [[0.5]], np.reshape([1.0, 4.0, 9.0], (3, 1, 1)))
    found = jm.sensitivity(lambda m: jm.persistence(m).chi, model)
    assert found.ok and found.value == pytest.approx(4)
    assert_allclose(found.elasticity["F"].ravel(), [0.5, 0.5, 0], atol=1e-12)
    table = found.table()
    assert table["parameter"][0] == "S" and table["derivative"][0] == pytest.approx(8)
    links = table[table["parameter"] == "links"].set_index("place")["derivative"]
    assert dict(links) == pytest.approx({"007 → b": 1, "b → 007": 4, "b → c": 0})
    assert jm.plot.sensitivity(found).get_yticklabels()[0].get_text() == "S (0, 0)"


@pytest.mark.slow
def test_an_array_by_patch_against_finite_differences():
    model = Allee(LAND, K=[2, 3, 4], d=0.01)

    def state(model):
        return jm.equilibrium(model).y[0]

    found = jm.sensitivity(state, model, per_patch="r")
    for name, values in (("r", np.ones(3)), ("K", np.array([2.0, 3, 4]))):
        up, down = (
            [state(model.replace(**{"r": np.ones(3), name: values + h * e})) for e in np.eye(3)]
            for h in (1e-5, -1e-5)
        )
        assert_allclose(found.derivative[name].T, (np.array(up) - np.array(down)) / 2e-5, atol=1e-8)
    data = found.to_xarray()
    assert list(data["place"][data["parameter"] == "r"]) == ["007", "b", "c"]
    assert data["elasticity"].dims == ("output_0", "entry") and "K" in repr(found)


def test_an_ode_in_a_sweep_and_what_is_undefined():
    model = jm.ODE(lambda t, y, p: -y, [1.0], a=2, b=3)
    data = jm.sweep(
        lambda a: jm.sensitivity(lambda m: m.a**0.5 * m.b**2, model.replace(a=a)), {"a": [-1, 4]}
    )
    assert list(data["ok"]) == [False, True] and list(data["parameter"]) == ["a", "b"]
    assert_allclose(data["elasticity"][1], [0.5, 2])
    with pytest.raises(TypeError, match="must return real numbers"):
        jm.sensitivity(lambda m: m.a > 0, model)
    with pytest.raises(TypeError, match="a function and then a model"):
        jm.sensitivity(model, lambda m: m.a)
