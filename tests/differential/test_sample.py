"""A quick sample of the differential test."""

import pytest

import jaxmeta as jm
from tests.differential import curves
from tests.differential.cases import Case
from tests.differential.compare import comparisons
from tests.differential.families import FAMILIES

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["Allee effect", "closed epidemic", "Beverton-Holt map"])
def test_values_kinds_and_gradients_agree_with_scipy(name):
    (family,) = (family for family in FAMILIES if family.name == name)
    found = [(seed, *x) for seed in range(4) for x in comparisons(Case.drawn(family, seed))]
    assert len(found) >= 20
    assert [x for x in found if x[-1] != "right"] == []


def test_an_empty_patch_upstream_does_not_disturb_a_deep_trough():
    (family,) = (family for family in FAMILIES if family.name == "plankton")
    case = Case.drawn(family, 1)
    cycle = jm.attractor(case.model(), case.y0())
    assert not cycle.maximum[:, 0].any() and cycle.minimum[1, 1] < 1e-8 * cycle.maximum[1, 1]
    verdicts = [x for _, x in curves.cycles(case, cycle, (0.7, 1.5), case.y0())]
    assert len(verdicts) >= 12 and set(verdicts) == {"right"}
