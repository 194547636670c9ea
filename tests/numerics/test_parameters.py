import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from numpy.testing import assert_allclose

from jaxmeta.numerics.xla import parameters
from jaxmeta.numerics.xla.lanewise import run_in_lanes
from jaxmeta.numerics.xla.scalarise import run_on_scalars
from jaxmeta.numerics.xla.staging import jaxprs_within, stage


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


def test_a_primitive_with_a_new_parameter_takes_the_plain_path():
    """A stand-in for a later JAX, whose `transpose` can also multiply."""
    later = Primitive("transpose")
    later.def_abstract_eval(lambda x, **_: x)
    mlir.register_lowering(later, mlir.lower_fun(lambda x, factor, **_: factor * x, False))
    batching.defvectorized(later)
    program = stage(lambda y: later.bind(y, permutation=(0,), factor=3), jnp.ones(2)).program
    ys = np.arange(6.0).reshape(2, 3)
    assert_allclose(run_in_lanes(program, (True,), [ys]), 3 * ys)
    assert_allclose(run_on_scalars(program, [], list(ys[:, 1])), 3 * ys[:, 1])
