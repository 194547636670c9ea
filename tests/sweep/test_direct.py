import numpy as np
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.numerics.checks import is_traced

MODEL = jm.ODE(lambda t, y, p: p.a - p.b * y, [1.0], a=1.0, b=1.0)


def test_a_short_sweep_of_an_analysis_makes_direct_calls_and_labels_them():
    traced = []

    def rest(a, b):
        traced.append(is_traced(a))
        return jm.equilibrium(MODEL.replace(a=a, b=b))

    data = jm.sweep(rest, {"a": [1, 2, 3], "b": [1, 4]})
    assert traced == [True] + [False] * 6
    assert data["y"].dims[:2] == ("a", "b") and data["ok"].all()
    assert_allclose(data["y"].values[..., 0], np.outer([1, 2, 3], [1, 0.25]))


def test_a_bad_value_gives_its_point_a_status():
    data = jm.sweep(lambda a: jm.equilibrium(MODEL.replace(a=a)), {"a": [2, np.nan]})
    assert data["ok"].values.tolist() == [True, False]
    assert_allclose(data["y"].values[:, 0], [2, np.nan])
