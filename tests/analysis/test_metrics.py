import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import entropy

import jaxmeta as jm

BIOMASS = np.array([[3, 0, 0], [1, 0.02, 0], [0, 0.04, 0]])
WEIGHTS = np.array([4, 0.06]) / 4.06


def test_diversity_and_richness_with_empty_patches_and_absent_species():
    expected = entropy(BIOMASS[:, :2]) @ WEIGHTS, entropy(BIOMASS.sum(axis=1))
    assert_allclose(jm.metrics.diversity(BIOMASS), expected)
    assert_allclose(jm.metrics.richness(BIOMASS), [2, 3])
    assert_allclose(jm.metrics.richness(BIOMASS, 0.05), [2 * WEIGHTS[0], 2])
    assert_allclose(jm.metrics.diversity(0 * BIOMASS), 0)
    assert np.isnan(
        [*jm.metrics.diversity(BIOMASS * np.nan), *jm.metrics.richness(BIOMASS * np.nan)]
    ).all()
    assert jnp.isfinite(jax.grad(lambda x: sum(jm.metrics.diversity(x)))(BIOMASS)).all()
    with pytest.raises(ValueError, match="biomass must be not negative"):
        jm.metrics.diversity(-BIOMASS)


def test_variability_of_sampled_states():
    wave = np.sin(np.arange(40) * np.pi / 20)
    ys = np.stack([3 + 2 * wave, 3 - wave], axis=1)[:, None]
    assert_allclose(jm.metrics.amplitude(ys), [[4, 2]])
    assert_allclose(jm.metrics.regional_minimum(ys), [5])
    assert_allclose(jm.metrics.spatial_covariance(ys), [[[2, -1], [-1, 0.5]]])
