import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from tests.cases import TWO

pytestmark = pytest.mark.slow


def test_a_parasitoid_grows_by_the_geometric_mean_of_its_hosts():
    model = jm.models.HostParasitoid(TWO, a=0.2, r=1)
    assert_allclose(jm.metrics.invasion_rate(model, "P"), np.log(2))
    hosts = [5.0]
    for _ in range(500):
        hosts.append(hosts[-1] * np.exp(2.3 * (1 - hosts[-1] / 10)))
    exact = np.log(0.2 * np.array(hosts[-2:])).mean()
    assert_allclose(jm.metrics.invasion_rate(model.replace(r=2.3), "P", [[5, 5], [0, 0]]), exact)


def test_a_forced_invader_is_averaged_over_whole_periods():
    attacks = jm.Forcing.from_series([0, 1, 2], [0.1, 0.2, 0.7], "step", period=3)
    model = jm.models.HostParasitoid(TWO, a=attacks)
    assert_allclose(jm.metrics.invasion_rate(model, "P"), np.log([1, 2, 7]).mean())
