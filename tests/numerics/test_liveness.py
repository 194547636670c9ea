import jax
import jax.numpy as jnp

from jaxmeta.numerics.xla.liveness import peak_bytes

X = jnp.ones(1000)


def arrays_at_peak(function):
    return peak_bytes(jax.make_jaxpr(function)(X)) / X.nbytes


def chain(x):
    return jnp.sin(jnp.cos(jnp.exp(jnp.sin(x))))


def test_an_array_is_released_after_its_last_use():
    assert arrays_at_peak(chain) == 2
    assert arrays_at_peak(lambda x: jnp.sin(x) + (jnp.cos(x) + jnp.exp(x))) == 4


def test_results_stay_alive():
    assert arrays_at_peak(lambda x: (jnp.sin(x), jnp.cos(x), chain(x))) == 4


def test_only_the_larger_branch_counts_beside_the_result():
    def either(x):
        return jax.lax.cond(x[0] > 0, chain, jnp.sin, x)

    assert round(arrays_at_peak(either)) == 3
