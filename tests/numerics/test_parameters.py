import jax
import jax.numpy as jnp

from jaxmeta.numerics.xla import parameters
from jaxmeta.numerics.xla.staging import jaxprs_within


def test_this_jax_has_the_parameters_that_the_rules_know():
    def everything(y):
        A = jnp.stack([y, y[::-1]]).T
        first, second = jnp.split(jnp.concatenate([y, A.ravel()]), 2)
        return A @ jnp.unstack(A)[0] + first.sum() * second.prod() + y.max() - y.min() + y[1]

    jaxprs = jaxprs_within(jax.make_jaxpr(everything)(jnp.ones(4)))
    equations = [x for jaxpr in jaxprs for x in jaxpr.eqns]
    ruled = [x for x in equations if x.primitive.name in parameters._KNOWN]
    assert len({x.primitive.name for x in ruled}) >= 12
    assert [x for x in ruled if parameters.understood(x) is None] == []
