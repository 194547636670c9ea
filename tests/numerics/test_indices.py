import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmeta as jm
from jaxmeta.numerics.xla.staging import stage

USES = {
    "row": lambda y, i: y[i],
    "entry": lambda y, i: y[1, i],
    "column": lambda y, i: y[:, i],
    "set": lambda y, i: y.at[i].set(1),
    "add": lambda y, i: y.at[1, i].add(1),
    "multiply": lambda y, i: y.at[:, i].multiply(2),
    "compiled": lambda y, i: jax.jit(lambda y: y[i])(y),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_exactly_the_indices_that_numpy_refuses_are_refused(use):
    y = jnp.ones((3, 3))
    for i in range(-5, 5):
        if -3 <= i < 3:
            np.testing.assert_array_equal(stage(lambda y, i=i: use(y, i), y).inline(y), use(y, i))
        else:
            with pytest.raises(IndexError, match=f"The index {i} is outside"):
                stage(lambda y, i=i: use(y, i), y)


def test_a_model_or_a_pulse_that_counts_from_one_is_refused():
    model = jm.ODE(lambda t, y, p: [-y[1], y[1] - p.m * y[2]], [1, 1], m=1)
    for analysis in (jm.equilibrium, jm.attractor, lambda model: jm.simulate(model, [0, 1])):
        with pytest.raises(IndexError, match="Indices run from 0 to 1"):
            analysis(model)
    cull = jm.Pulse(1, lambda y: y.at[2].multiply(0.5))
    with pytest.raises(IndexError, match="Indices run from 0 to 1"):
        jm.simulate(jm.models.PredatorPrey(jm.Landscape.ring(3)), [0, 2], pulses=[cull])
