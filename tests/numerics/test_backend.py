import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxmeta.numerics.backend import on_numpy, while_loop, xp
from jaxmeta.numerics.method import method
from jaxmeta.numerics.tolerances import interpreting


def test_a_method_steps_on_numpy_until_compiling_has_been_paid_for(monkeypatch):
    monkeypatch.setattr(interpreting, "SECONDS_PER_PASS", 0.1)
    hosts = []

    @method("square root", compile_seconds=1)
    def heron(a):
        hosts.append(on_numpy())
        return while_loop(lambda x: abs(x * x - a) > 1e-12, lambda x: (x + a / x) / 2, xp.ones(()))

    assert_allclose([heron(jnp.array(2.0)) for _ in range(6)], np.sqrt(2))
    assert hosts == [True, True, True, False]
    assert_allclose(jax.vmap(heron)(jnp.array([4.0, 9.0])), [2, 3])
