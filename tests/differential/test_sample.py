"""A quick sample of the differential test."""

import pytest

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
