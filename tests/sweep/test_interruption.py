"""Sweeps in processes of their own, which are killed or interrupted."""

import multiprocessing
import os
import signal
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import jaxmeta as jm
from jaxmeta.cli import main
from jaxmeta.sweep.store import Store

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def started(job, *arguments):
    """The processes are copies of one that has imported everything, and computed nothing."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "jaxmeta.study.run"])
    process = context.Process(target=job, args=arguments, daemon=True)
    process.start()
    return process


def exit_code(process):
    process.join(120)
    process.kill()
    return process.exitcode


def slow_sweep(path):
    def slow(x):
        return jax.lax.fori_loop(0, 20_000, lambda _, y: jnp.cos(y) + x, x)

    with jax.enable_x64(True):
        jm.sweep(slow, {"x": np.linspace(0, 1, 200)}, store=path, chunk_size=2)


@pytest.mark.slow
def test_a_killed_sweep_loses_no_finished_chunk(tmp_path):
    path = tmp_path / "killed"
    kept = {}
    for wanted in (1, 20, 45):
        process = started(slow_sweep, path)
        while len(Store(path).finished()) < wanted and process.is_alive():
            time.sleep(0.003)
        process.kill()
        assert exit_code(process) == -signal.SIGKILL
        # A marker that the kill left empty does not count.
        for i in Store(path).blocks.keys() - kept.keys():
            kept[i] = (path / f"value/{i}").stat().st_mtime_ns
    for store in (path, tmp_path / "whole"):
        slow_sweep(store)
    assert kept == {i: (path / f"value/{i}").stat().st_mtime_ns for i in kept}
    xarray.testing.assert_identical(*(xarray.open_zarr(x) for x in (path, tmp_path / "whole")))


ENDLESS = """
import jax, jaxmeta as jm

def f(t, y, p):
    return jax.lax.while_loop(lambda x: x > 0, jax.numpy.abs, p.a) * y

model = jm.ODE(f, [1.0], a=1.0)
"""


def interrupt_once_at_work():
    def watch():
        while not any("in_chunks" in stack for stack in map(names, sys._current_frames().values())):
            time.sleep(0.01)
        time.sleep(0.2)
        os.kill(os.getpid(), signal.SIGINT)

    def names(frame):
        return [frame.f_code.co_name, *names(frame.f_back)] if frame else []

    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=watch, daemon=True).start()


def endless_sweep():
    interrupt_once_at_work()
    with pytest.raises(KeyboardInterrupt):
        jm.sweep(lambda a: jax.lax.while_loop(lambda x: x > 0, jnp.abs, a), {"a": [1.0, 2.0]})


def endless_command(study):
    interrupt_once_at_work()
    os.environ["JAXMETA_CACHE"] = "off"
    sys.argv = ["jaxmeta", "run", str(study)]
    main()


@pytest.mark.slow
def test_ctrl_c_does_not_wait_for_a_chunk_that_never_ends(tmp_path):
    assert exit_code(started(endless_sweep)) == 0
    (tmp_path / "model.py").write_text(ENDLESS)
    (tmp_path / "study.toml").write_text("""
    model.name = "model.py:model"
    analysis = { name = "simulate", ts = [0, 1] }
    grid.a = [1]
    """)
    assert exit_code(started(endless_command, tmp_path / "study.toml")) == 130
    assert {path.name for path in tmp_path.iterdir()} == {"model.py", "study.toml"}
