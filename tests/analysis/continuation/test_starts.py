"""A start that is not a point of the given model is never given back as one."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from tests.analysis.test_jumps import liebig


def brusselator(t, y, p):
    """Its Hopf points lie at b = 1 + a^2, and its equilibrium is (a, b / a)."""
    u, v = y
    return [p.a - (p.b + 1) * u + u**2 * v, p.b * u - u**2 * v]


def shifted(t, y, p):
    """The equilibrium is 0 whatever the parameters. Cycles have a squared radius of b - a."""
    u, v = y
    growth = p.b - p.a - u**2 - v**2
    return [growth * u - v, growth * v + u]


@pytest.mark.parametrize("error", [0, 1e-6, 1e-3])
@pytest.mark.parametrize(
    ("field", "y0", "hopf"), [(brusselator, [1, 1], lambda a: 1 + a**2), (shifted, [0, 0], abs)]
)
def test_the_start_of_another_model_is_only_a_guess(field, y0, hopf, error):
    model = jm.ODE(field, y0, a=1.0, b=0.5)
    start = jm.threshold(model.replace(a=1 + error), "b", (0.5, 3))

    curve = jm.locus(model, "b", (0.5, 3), "a", (0.8, 1.2), start=start)
    assert curve.ok.all()
    assert_allclose(curve.value, hopf(curve.along), rtol=1e-9)
    assert_allclose([curve.along.min(), curve.along.max()], [0.8, 1.2])
    assert (curve.along == 1).any() == (error == 0)

    cycles = jm.cycles(model, "b", (0.5, hopf(1) + 0.1), start=start)
    assert cycles.ok.all()
    points = (cycles.maximum - cycles.minimum).max(axis=1) < 1e-12
    assert_allclose(cycles.value[points], [] if error else [hopf(1)], rtol=1e-9)
    assert cycles.value.min() > hopf(1) - 1e-9


def test_the_doubling_of_another_map_is_only_a_guess():
    model = jm.Map(lambda t, y, p: p.c * p.r * y * (1 - y), [0.5], r=2.0, c=1.0)
    start = jm.threshold(model.replace(c=1.001), "r", (2, 3.3))
    curve = jm.locus(model, "r", (2, 3.3), "c", (0.95, 1.05), start=start)
    assert curve.ok.all()
    assert_allclose(curve.value * curve.along, 3, rtol=1e-9)
    orbits = jm.cycles(model, "r", (2, 3.3), start=start)
    assert orbits.ok.all()
    assert orbits.value.min() > 3


def test_a_jump_has_no_locus():
    curve = jm.locus(jm.ODE(liebig, [3, 1.5], top=3.0, m=3.0), "m", (3, 1), "top", (2.5, 3.5))
    assert list(curve.status) == ["no_start"] * 2
    assert np.isnan(curve.value).all()


@pytest.mark.slow
def test_a_traced_start_is_judged_as_a_direct_one_is():
    model = jm.ODE(shifted, [0, 0], a=1.0, b=0.5)
    start = jm.threshold(model, "b", (0.5, 3))

    def follow(a):
        return jm.locus(model.replace(a=a), "b", (0.5, 3), "a", (0.8, 1.2), start=start, steps=5)

    compiled = jax.jit(follow)
    for a in (1.0, 1.001):
        curve = compiled(a)
        assert_allclose(curve.value[curve.ok], curve.along[curve.ok], rtol=1e-9)
        assert curve.ok.sum() == follow(a).ok.sum()
