import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxmeta as jm
from jaxmeta import limits
from jaxmeta.models import Competition, ConsumerResource, NutrientChain, PredatorPrey
from tests.cases import HAUZY
from tests.reference import hauzy

# Movement on it is unbalanced, so mixing does not lead to the plain mean.
LAND = jm.Landscape.from_edges([(0, 1, 2), (1, 2, 1), (2, 0, 0.5), (1, 0, 1)])


def test_hauzys_closed_forms():
    assert_allclose(limits.K_thr(HAUZY), hauzy.K_THR)
    assert_allclose(limits.E_thr_isolated(HAUZY), hauzy.E_THR_ISOLATED)
    assert_allclose(limits.E_thr_mixed(HAUZY), hauzy.E_THR_MIXED)
    for form in (limits.E_thr_isolated, limits.E_thr_mixed):
        assert_allclose(form(HAUZY.replace(alpha=0)), hauzy.E_THR_UNIFORM)
    four = PredatorPrey(jm.Landscape.complete(4))
    assert limits.E_thr_mixed(four) == np.inf
    root = brentq(lambda E: 4 / (3 / (18.3 + E / 8) + 1 / (18.3 + 5 * E / 8)) - 220 / 9, 0, 1e3)
    assert_allclose(limits.E_thr_mixed(four.replace(alpha=0.5)), root)
    with pytest.raises(ValueError, match="use threshold on well_mixed"):
        limits.E_thr_mixed(PredatorPrey(LAND))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "fast", "rate"),
    [
        (PredatorPrey(LAND, E=5, d_P=[1, 2, 3]), "P", "d_P"),
        (NutrientChain(LAND, d_A=0.1), "N", "d_N"),
        (ConsumerResource(LAND, [[3, 0, 1], [0, 2.6, 1]], [1, 2, 3]), ("N1", "N2"), "alpha"),
        (Competition(LAND, 1, [[1, 2, 3], [3, 2, 1]], [[1, 0.5], [0.5, 1]]), None, "alpha"),
    ],
    ids=["predator and prey", "nutrient chain", "consumers", "competitors"],
)
def test_each_full_model_approaches_its_reduction_as_one_over_the_rate(model, fast, rate):
    reduced = limits.well_mixed(model, fast)
    limit = reduced.expand(jm.simulate(reduced, [0, 2], rtol=1e-10).ys[-1])
    faster = [model.replace(**{rate: factor * getattr(model, rate)}) for factor in (1e4, 1e5)]
    errors = [abs(jm.simulate(full, [0, 2], rtol=1e-10).ys[-1] - limit).max() for full in faster]
    assert_allclose(errors[0] / errors[1], 10, rtol=0.05)


def test_mixing_needs_one_destination():
    with pytest.raises(ValueError, match="no way out"):
        limits.well_mixed(PredatorPrey(jm.Landscape.from_edges([(0, 1), (0, 2)])))
