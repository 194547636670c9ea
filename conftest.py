"""Settings for the tests and for the examples in docstrings."""

import jax
import jax.numpy as jnp
import matplotlib
import pytest

import jaxmeta as jm

jax.config.update("jax_enable_x64", True)
matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jm=jm)


@pytest.fixture(autouse=True, scope="session")
def _compile_once(tmp_path_factory, worker_id):
    """Nearly all of the tests' time is compilation, so the workers of one run share theirs."""
    base = tmp_path_factory.getbasetemp()
    folder = (base if worker_id == "master" else base.parent) / "compiled"
    jax.config.update("jax_compilation_cache_dir", str(folder))
