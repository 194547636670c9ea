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


def test_hill_numbers_are_richness_shannon_simpson_and_dominance():
    biomass = np.array([[5.0, 1], [3, 0], [0, 1], [0, 0]])
    regional, weights = np.array([0.6, 0.3, 0.1]), np.array([0.8, 0.2])
    simpson = weights @ [(25 + 9) / 64, 0.5], (regional**2).sum()
    assert_allclose(jm.metrics.hill(biomass, 0), jm.metrics.richness(biomass))
    for q in (1, 1 + 1e-9):
        assert_allclose(jm.metrics.hill(biomass, q), np.exp(jm.metrics.diversity(biomass)))
    assert_allclose(jm.metrics.hill(biomass, 2), 1 / np.array(simpson))
    assert_allclose(jm.metrics.hill(biomass, np.inf), [8 / 5, 1 / 0.6])
    assert jm.metrics.hill(0 * biomass) == (0, 0)


def test_variability_and_synchrony_of_two_shifted_waves():
    phase, shift = np.linspace(0, 2 * np.pi, 100, endpoint=False), 1.0
    waves = np.c_[3 + np.sin(phase), 5 + np.sin(phase + shift)]
    ys, together = np.stack([waves, 0 * waves + 0.1], axis=1), np.cos(shift / 2) ** 2
    assert_allclose(jm.metrics.synchrony(ys), [together, np.nan])
    assert_allclose(jm.metrics.synchrony(ys, "species"), [1, 1])
    alpha = 2 / 8.2**2
    assert_allclose(jm.metrics.variability(ys, total=True), [alpha, 1 / together, alpha * together])
    assert_allclose(jm.metrics.variability(ys).gamma, [2 / 64 * together, 0])
