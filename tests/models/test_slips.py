"""A newcomer's slips work, or get a message that names the cause."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm

ONE = jm.Landscape.complete(1)
THREE = jm.Landscape.chain(3)


def filled_in(y, r):
    change = np.zeros(np.shape(y))
    change[(0,) * y.ndim] = r
    return change


SLIPS = [
    (lambda y, r: np.exp(-y) - r, "in place of numpy"),
    (lambda y, r: math.exp(r) - y, "numpy and math"),
    (lambda y, r: min(y, r), "jnp.minimum"),
    (lambda y, r: r if y > 1 else -y, "jnp.where"),
    (lambda y, r: y if r > 1 else -y, "jnp.where"),
    (filled_in, "in place of numpy"),
]
ANALYSES = {
    "simulate": lambda model: jm.simulate(model, [0, 1]),
    "equilibrium": jm.equilibrium,
    "threshold": lambda model: jm.threshold(model, "r", (1, 2)),
    "branch": lambda model: jm.branch(model, "r", (1, 2)),
    "attractor": jm.attractor,
    "sweep": lambda model: jm.sweep(lambda r: jm.equilibrium(model.replace(r=r)), {"r": [1.0]}),
}


def models_with(rate):
    class Local(jm.Metacommunity):
        r: float = 1.0
        compartments = ("N",)

        def reaction(self, t, y):
            return rate(y, self.r)

        def dispersal(self):
            return 0.1

    return Local(THREE), jm.ODE(lambda t, y, p: rate(y, p.r), [1.0], r=1)


@pytest.mark.parametrize(("rate", "remedy"), SLIPS)
def test_python_that_jax_cannot_follow_is_named(rate, remedy):
    for model in models_with(rate):
        with pytest.raises(TypeError, match=f"must be written with jax.numpy.*{remedy}"):
            jax.eval_shape(
                lambda r, y, m=model: m.replace(r=r).vector_field(0, y), 1.0, model.initial_state()
            )


@pytest.mark.parametrize("name", ANALYSES)
def test_every_analysis_passes_the_message_on(name):
    for model in models_with(lambda y, r: min(y, r)):
        with pytest.raises(TypeError, match=r"jnp\.minimum"):
            ANALYSES[name](model)


class Still(jm.Metacommunity):
    r: float = jm.parameter(1.0, shapes=["", "guild patch"])
    compartments = ("a", "b")

    def sizes(self):
        return {"guild": 2}

    def reaction(self, t, y):
        return self.r * y


def test_one_patch_needs_no_dispersal_and_sizes_gives_only_further_axes():
    assert_allclose(Still(ONE, r=[[2], [3]]).vector_field(0, jnp.ones((2, 1))), [[2], [3]])
    with pytest.raises(TypeError, match=r"no dispersal\(self\).*return 0"):
        Still(THREE)

    class Unsized(Still):
        def sizes(self):
            return {}

    with pytest.raises(ValueError, match="axis 'guild' of unknown length"):
        Unsized(ONE)


def test_a_negative_value_points_to_the_declaration():
    with pytest.raises(ValueError, match=r'r must be .* got -1.*domain="real"'):
        Still(ONE, r=-1)


def test_an_odes_states_can_be_densities():
    model = jm.ODE(lambda t, y, p: -p.k * y, [1.0], k=1, nonnegative=True)
    assert model.nonnegative and model.replace(k=2).nonnegative
    assert model.replace(y0=[2.0]).nonnegative and not model.replace(nonnegative=False).nonnegative
    assert list(model.parameters) == ["k"]
    with pytest.raises(ValueError, match="y0 must be finite and not negative"):
        model.replace(y0=[-1.0])


@pytest.mark.parametrize("value", [True, 1.0])
def test_a_parameter_may_still_be_named_nonnegative(value):
    model = jm.ODE(lambda t, y, p: p.nonnegative * y, [-2.0], nonnegative=value)
    assert not model.nonnegative and model.vector_field(0, model.y0) == -2
