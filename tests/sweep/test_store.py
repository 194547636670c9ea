import errno
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
import zarr

import jaxmeta as jm
from jaxmeta.sweep.store import Store
from tests.sweep.test_sweep import NAMED

AXES = {"a": np.arange(7.0), "b": np.linspace(0, 1, 5)}
WEIGHTS = np.array([1.0, 2.0])


def function(a, b):
    return {"wave": jnp.sin(a * WEIGHTS + b), "big": a > 3, "root": jnp.sqrt(b - 0.5 + 0j)}


def contents(path):
    return {x: x.read_bytes() for x in path.rglob("*") if x.is_file()}


@pytest.mark.parametrize("chunk_size", [None, 1, 3, 12])
def test_a_store_holds_what_memory_does_and_opens_lazily(tmp_path, chunk_size):
    data = jm.sweep(function, AXES, store=tmp_path / "s.zarr", chunk_size=chunk_size)
    assert not data["wave"].variable._in_memory and data.attrs["format_version"] == 2
    for stored in (data, xarray.open_zarr(tmp_path / "s.zarr")):
        # With complex numbers, ours is a subclass that can save them as NetCDF.
        both = (xarray.Dataset(x.data_vars) for x in (stored.load(), jm.sweep(function, AXES)))
        xarray.testing.assert_allclose(*both, rtol=1e-14)
        assert stored["big"].dtype == bool


def test_results_keep_their_labels_and_times_that_differ_label_nothing(tmp_path):
    def run(end, d):
        return jm.simulate(NAMED.replace(d=d), jnp.array([0, end]))

    axes = {"end": [1, 2], "d": [0.1, -1]}
    data = jm.sweep(run, axes, store=tmp_path / "s", chunk_size=2).load()
    assert "time" not in data.coords and "negative rate" in data["status"].values[0, 1]
    xarray.testing.assert_equal(data, jm.sweep(run, axes, chunk_size=2))


def test_a_different_study_or_a_second_writer_is_refused_and_changes_nothing(tmp_path):
    path, other = tmp_path / "s", 2 * WEIGHTS
    with Store(path), pytest.raises(BlockingIOError, match="Another sweep"):
        jm.sweep(function, AXES, store=path)
    jm.sweep(lambda a, b: a * WEIGHTS + b + 1, AXES, store=path)
    before = contents(path)
    for changed, axes, message in [
        (lambda a, b: a * WEIGHTS + b + 1, AXES | {"a": np.arange(1, 8.0)}, "axes differ"),
        (lambda a, b: a * WEIGHTS + b + 1.0000000001, AXES, "its function"),
        (lambda a, b: a * other + b + 1, AXES, "another value"),
    ]:
        with pytest.raises(ValueError, match=message):
            jm.sweep(changed, axes, store=path)
    with jax.enable_x64(False), pytest.raises(ValueError, match="precision"):
        jm.sweep(lambda a, b: a * WEIGHTS + b + 1, AXES, store=path)
    jm.sweep(lambda b, a: a * WEIGHTS + b + 1, AXES, store=path, chunk_size=2)
    assert contents(path) == before


def test_a_folder_of_something_else_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("years")
    for path in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(FileExistsError, match="not a sweep's store"):
            jm.sweep(function, AXES, store=path)
    assert contents(tmp_path) == {tmp_path / "thesis.tex": b"years"}


def test_a_full_disk_is_explained_and_only_what_is_missing_is_done_again(tmp_path, monkeypatch):
    write, written, room = zarr.Array.__setitem__, [], [10]

    def limited(array, region, values):
        if array.basename in ("wave", "big", "root"):
            if len(written) >= room[0]:
                raise OSError(errno.ENOSPC, "No space left on device")
            written.append(region)
        write(array, region, values)

    monkeypatch.setattr(zarr.Array, "__setitem__", limited)
    with pytest.raises(OSError, match=r"no room on the disk.*resume"):
        jm.sweep(function, AXES, store=tmp_path / "s", chunk_size=5)
    room[0] = 100
    data = jm.sweep(function, AXES, store=tmp_path / "s")
    assert len(written) == 10 + 3 * 4
    xarray.testing.assert_equal(data, jm.sweep(function, AXES, chunk_size=5))


def test_a_sweep_leaves_no_conversion_of_a_table_for_a_later_trace_to_meet(tmp_path):
    table = np.array([1.0, 2.0, 5.0])
    gc.disable()
    try:
        jm.sweep(lambda a: jnp.cos(a * table), {"a": [1.0, 2.0]}, store=tmp_path / "s")
        with jax.enable_x64(False):
            single = jm.sweep(lambda a: jnp.cos(a * table), {"a": [1.0, 2.0]})["value"]
    finally:
        gc.enable()
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, np.cos(np.outer([1, 2], table)), rtol=1e-6)
