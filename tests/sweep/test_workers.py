import os
import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from distributed import Client, LocalCluster

import jaxmeta as jm
from jaxmeta.sweep.store import Store
from tests.test_package import python

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        yield client


def test_a_model_from_a_notebook_runs_on_workers_in_the_callers_precision(client):
    class Logistic(jm.Metacommunity):
        K: float = 1 + 1e-12
        compartments = ("N",)

        def reaction(self, t, y):
            return y * (1 - y / self.K)

        def dispersal(self):
            return [0.1]

    model, axes = Logistic(jm.Landscape.complete(2)), {"x": np.arange(1, 9)}
    assert not any(client.run(lambda: jax.config.jax_enable_x64).values())
    data = jm.sweep(lambda x: jm.equilibrium(model.replace(K=x * model.K)), axes, client=client)
    np.testing.assert_allclose(data["y"][:, 0, 0], axes["x"] * (1 + 1e-12), rtol=1e-14)
    with jax.enable_x64(False):
        assert jm.sweep(jnp.sin, axes, client=client)["value"].dtype == np.float32


def test_a_large_network_runs_on_workers(client):
    model = jm.models.StageStructured(jm.Landscape.ring(3000), [[0.0]], [[1.0]])

    def chi(R):
        return jm.persistence(model.replace(F=R * model.F)).chi

    np.testing.assert_allclose(jm.sweep(chi, {"R": [1, 2]}, client=client)["value"], [2, 4])


def test_a_killed_worker_changes_nothing(client, tmp_path):
    def slow(x):
        return jax.lax.fori_loop(0, 200_000, lambda _, y: jnp.cos(y) + x, x)

    def kill():
        while len(Store(tmp_path / "s").finished()) < 5:
            time.sleep(0.01)
        os.kill(victim, signal.SIGKILL)

    victim, axes = min(client.run(os.getpid).values()), {"x": np.linspace(0, 1, 200)}
    threading.Thread(target=kill, daemon=True).start()
    data = jm.sweep(slow, axes, client=client, store=tmp_path / "s", chunk_size=2)
    assert victim not in client.run(os.getpid).values()
    xarray.testing.assert_equal(data, jm.sweep(slow, axes, chunk_size=2))


def test_no_thread_outlives_a_sweep():
    before = set(threading.enumerate())
    jm.sweep(lambda x: 2 * x, {"x": range(30)}, chunk_size=3)
    assert not [x for x in set(threading.enumerate()) - before if x.name == "jaxmeta-sweep"]


def test_every_local_device_takes_chunks():
    python("""
import jax, numpy as np, jaxmeta as jm
jax.config.update("jax_num_cpu_devices", 3)
from jaxmeta.sweep import workers
used, run = set(), workers.in_chunks
def noting(call, size, columns):
    used.update(call([x[:size] for x in columns])[0].devices())
    return run(call, size, columns)
workers.in_chunks = noting
for function in (lambda x: x * np.ones(2).sum(), lambda x: (x * np.ones(2)).sum()):
    used.clear()
    data = jm.sweep(function, {"x": range(300)}, chunk_size=3)
    assert (data["value"] == 2 * data["x"]).all() and len(used) == 3
""")
