"""A kernel among JAX's transformations, its cache, and the setting that turns it off."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxmeta.numerics.kernel import kernel


def heron(a, weight):
    root = jax.lax.while_loop(lambda x: abs(x * x - a) > 1e-13, lambda x: (x + a / x) / 2, 1 + a)
    return {"root": weight * root, "label": "square root"}


def test_nested_batches_along_any_axes_are_one_call():
    a = np.arange(1.0, 7).reshape(2, 3)
    weights = np.array([[1.0, 2], [3, 4], [5, 6], [7, 8]])
    inner = jax.vmap(lambda a, weight: kernel(heron)(a, weight)["root"], (0, None))
    batch = jax.jit(jax.vmap(jax.vmap(inner, (1, None)), (None, 0), 1))
    assert_allclose(batch(a, weights), np.sqrt(a.T)[:, None, :, None] * weights[:, None])
    text = batch.lower(a, weights).as_text()
    assert text.count("@jaxmeta_kernel") == 1 and "while" not in text
    assert inner(a[0, :0], weights[0]).shape == (0, 2)
    assert kernel(heron)(a[0, 0], weights[0])["label"] == "square root"


def test_derivatives_pass_through_a_kernel():
    function = kernel(lambda x, n: (jnp.sin(x) * x**2, n + 1))
    x = np.linspace(0.1, 2, 5)
    slopes = jax.grad(lambda x: jax.vmap(function)(x, np.arange(5))[0].sum())(x)
    assert_allclose(slopes, np.cos(x) * x**2 + 2 * x * np.sin(x), rtol=1e-14)


def test_a_result_that_is_not_used_is_not_compiled():
    both = kernel(lambda x: (x + 1, jax.scipy.special.digamma(x)))
    assert jax.jit(lambda x: both(x)[0])(2.0) == 3


def test_keys_go_in_and_come_out_and_draw_what_they_do_in_xla():
    def draws(key):
        first, second, third = jax.random.split(key, 3)
        counts = jax.random.binomial(first, jnp.array([5, 500]), 0.3)
        return third, jax.random.normal(second, (30,)), counts

    keys = jax.random.split(jax.random.key(0), 20)
    ours, theirs = (jax.vmap(f)(keys) for f in (kernel(draws), draws))
    assert (ours[0] == theirs[0]).all()
    assert_allclose(ours[1], theirs[1], rtol=1e-11)
    jax.tree.map(assert_array_equal, ours[2], theirs[2])


def test_a_program_that_prints_does_so(capfd):
    kernel(lambda x: jax.debug.print("seen {}", x) or x + 1)(np.array(2.0))
    jax.effects_barrier()
    assert "seen 2.0" in capfd.readouterr().out


def test_jaxs_aids_to_debugging_see_inside():
    with jax.disable_jit():
        assert_allclose(kernel(jnp.sin)(jnp.array(2.0)), np.sin(2))
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log"):
        kernel(jnp.log)(jnp.array(-2.0))


def test_results_within_shard_map_vary_as_their_arguments_do():
    def part(x):
        result = jax.vmap(kernel(jnp.sin))(x)
        assert jax.typeof(result) == jax.typeof(x)
        return result

    mesh = jax.sharding.Mesh(jax.devices()[:1], "d")
    sharded = jax.shard_map(part, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d"))
    assert_allclose(jax.jit(sharded)(np.arange(4.0)), np.sin(np.arange(4)))


SCRIPT = """
import jax, jax.numpy as jnp, numpy as np
from jaxmeta.numerics.kernel import kernel
print(kernel(lambda x: jnp.cumsum(x)[-1])(np.arange(5.0)))
"""


def test_the_cache_replaces_a_damaged_entry_and_the_setting_leaves_it_empty(tmp_path):
    def run(**settings):
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)} | settings
        done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True)
        assert float(done.stdout) == 10, done.stderr
        return list(tmp_path.glob("kernel-*"))

    assert run(JAXMETA_KERNELS="off") == []
    (entry,) = run()
    sound = entry.read_bytes()
    written = entry.stat().st_mtime_ns
    assert run() == [entry] and entry.stat().st_mtime_ns == written
    entry.write_bytes(sound[:100] + bytes(200) + sound[300:])
    assert run() == [entry] and entry.read_bytes() == sound
