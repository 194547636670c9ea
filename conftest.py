"""Settings for the tests and for the examples in docstrings."""

import gc
import math
import signal
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import pytest

import jaxmeta as jm
from jaxmeta.numerics import route

jax.config.update("jax_enable_x64", True)
matplotlib.use("agg")
# A shell's background job ignores Ctrl-C, and then the tests that press it would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jm=jm)


@pytest.fixture
def compilations():
    """The names of the programs that XLA compiles during a test."""
    names = []

    def listen(event, seconds, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True, scope="session")
def _compile_once(tmp_path_factory, worker_id):
    """Nearly all of the tests' time is compilation, so the workers of one run share theirs."""
    if jax.config.jax_compilation_cache_dir:
        return
    base = tmp_path_factory.getbasetemp()
    folder = (base if worker_id == "master" else base.parent) / "compiled"
    jax.config.update("jax_compilation_cache_dir", str(folder))


@pytest.fixture(autouse=True, scope="session")
def _stay_on_numpy():
    """Otherwise the calls of earlier tests would decide which test waits for a compilation."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(route, "DIRECT_CALLS", math.inf)
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled program holds memory maps, and Linux allows a process only 65,530 of them."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and len(maps.read_bytes().splitlines()) > 15_000:
        jax.clear_caches()
        gc.collect()
