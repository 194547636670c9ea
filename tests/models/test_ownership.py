"""A model is a value: it owns its arrays, and making one compiles nothing."""

import jax
import numpy as np
import pandas
import pytest
from numpy.testing import assert_array_equal

import jaxmeta as jm

CHAIN = jm.Landscape.chain(3)


def aligned(values, dtype=float):
    """An array at a multiple of 64 bytes, which JAX would use without copying it."""
    values = np.asarray(values, dtype)
    memory = np.zeros(values.nbytes + 64, np.uint8)
    start = -memory.ctypes.data % 64
    array = memory[start : start + values.nbytes].view(dtype).reshape(values.shape)
    array[...] = values
    return array


class Masked(jm.Metacommunity):
    r: float = jm.parameter(1.0, shapes=["", "species"])
    reserve: np.ndarray | None = None
    d: float = 0.1
    compartments = ("a", "b")

    def sizes(self):
        return {"species": 2}

    def requirements(self):
        yield "r - d", self.r - self.d, "positive"
        yield "d", self.d.at[...].multiply(2), ("below 1/2", lambda x: x < 1)

    def reaction(self, t, y):
        return -y

    def dispersal(self):
        return self.d


@pytest.mark.parametrize(
    ("build", "given"),
    [
        (lambda x: jm.models.PredatorPrey(CHAIN, K0=x), [1, 2, 3]),
        (lambda x: jm.models.PredatorPrey(CHAIN).replace(K0=jax.numpy.asarray(x)), [1, 2, 3]),
        (lambda x: jm.ODE(lambda t, y, p: y, x, table={"a": x}), [1, 2, 3]),
        (lambda x: jm.Forcing.from_series(x, x), [1, 2, 3]),
        (lambda x: jm.Landscape.from_matrix(x, "column"), [[1, 2], [3, 4]]),
        (lambda x: Masked(CHAIN, reserve=x), np.ones(3, bool)),
    ],
)
def test_a_later_write_to_an_argument_changes_nothing(build, given):
    array = aligned(given, getattr(given, "dtype", float))
    built = build(array)
    arrays = [x for x in jax.tree.leaves(built) if hasattr(x, "shape")]
    before = [np.array(x) for x in arrays]
    array[...] = 0
    for now, then in zip(arrays, before, strict=True):
        assert_array_equal(now, then)


def test_making_and_checking_a_model_compiles_nothing(caplog):
    with jax.log_compiles():
        model = jm.models.PredatorPrey(jm.Landscape.ring(17), share=np.ones(17) / 17)
        model.replace(E=3.0, d_P=np.arange(17))
    assert "Compiling" not in caplog.text


def test_a_users_model_has_requirements_and_species_by_name():
    assert_array_equal(Masked(CHAIN, r=pandas.Series({"b": 2, "a": 1})).r, [1, 2])
    with pytest.raises(ValueError, match="r - d must be finite and positive"):
        Masked(CHAIN).replace(r=0.05)
    with pytest.raises(ValueError, match="d must be below 1/2"):
        Masked(CHAIN, d=0.6)
