import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxmeta.numerics import route
from jaxmeta.numerics.backend import on_numpy, while_loop, xp
from jaxmeta.numerics.method import method


def test_a_direct_call_that_is_repeated_moves_to_a_kernel(monkeypatch):
    monkeypatch.setattr(route, "DIRECT_CALLS", 3)
    hosts = []

    @method("square root", repeats=True)
    def heron(a):
        hosts.append(on_numpy())
        return while_loop(lambda x: abs(x * x - a) > 1e-12, lambda x: (x + a / x) / 2, xp.ones(()))

    assert_allclose([heron(jnp.array(2.0)) for _ in range(6)], np.sqrt(2))
    assert hosts == [True, True, True, False]
    assert_allclose(jax.vmap(heron)(jnp.array([4.0, 9.0])), [2, 3])
