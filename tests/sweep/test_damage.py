"""A store after a kill or a power cut, under any names, and after its study has changed."""

import contextlib
import os
import pickle
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import jaxmeta as jm
from jaxmeta.analysis.shared.labels import Status
from jaxmeta.numerics import storage
from jaxmeta.sweep.store import reading, resuming
from jaxmeta.sweep.store.names import substitutes
from tests.sweep.test_store import contents

AXES = {"a": np.linspace(1, 2, 4), "b": np.linspace(-1, 2, 300)}


def function(a, b):
    status = Status.first((b > 0, "ok"), otherwise="invalid")
    return {"wave": jnp.sin(a * b), "flag": a > 1.5, "none": jnp.nan * a, "status": status}


def run(path, function=function):
    return jm.sweep(function, AXES, store=path, chunk_size=300)


def flipped(content, rng):
    changed = bytearray(content)
    changed[rng.integers(len(content))] ^= 1 << rng.integers(8)
    return changed


HARMS = {
    "missing": None,
    "empty": lambda x, _: b"",
    "cut": lambda x, rng: x[: rng.integers(len(x))],
    "zeroed": lambda x, _: bytes(len(x)),
    "end zeroed": lambda x, _: x[: len(x) // 2].ljust(len(x), b"\0"),
    "flipped": flipped,
}


def harm(path, how, rng=None):
    if HARMS[how] is None or not path.stat().st_size:
        path.unlink()
    else:
        path.write_bytes(HARMS[how](path.read_bytes(), rng or np.random.default_rng(0)))


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "s"
    run(path)
    return path


@pytest.fixture(scope="module")
def unbroken(whole):
    return run(whole).load()


def relative(path):
    found = contents(path).items()
    return {file.relative_to(path): x for file, x in found if file.suffix != ".partial"}


@pytest.mark.parametrize("seed", range(50))
def test_a_sweep_that_is_stopped_and_damaged_ends_as_an_unbroken_one(
    whole, unbroken, tmp_path, monkeypatch, seed
):
    rng = np.random.default_rng(seed)
    waits = iter(range(rng.integers(30, 80)))

    def stop_at_some_write(_):
        if next(waits, None) is None:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", stop_at_some_write)
    with contextlib.suppress(KeyboardInterrupt):
        run(tmp_path / "s")
    monkeypatch.setattr(os, "fsync", lambda _: None)
    files = sorted(contents(tmp_path))
    harm(files[rng.integers(len(files))], rng.choice(list(HARMS)), rng)
    xarray.testing.assert_identical(run(tmp_path / "s").load(), unbroken)
    assert relative(tmp_path / "s") == relative(whole)


def test_a_marker_is_written_only_after_its_files_are_on_the_disk(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append(os.fstat(file).st_ino))
    run(tmp_path / "s")

    def turn(name):
        return len(synced) - synced[::-1].index((tmp_path / "s" / name).stat().st_ino)

    assert all(turn(f"wave/{i}.0") < turn(f".finished/{i}") for i in range(4))
    assert turn("wave") < max(turn(f".finished/{i}") for i in range(4))


def test_a_resumed_run_says_from_where(whole, tmp_path, capsys):
    path = shutil.copytree(whole, tmp_path / "s")
    run(path)
    assert not capsys.readouterr().err
    harm(path / "wave/1.0", "end zeroed")
    harm(path / ".finished/3", "missing")
    run(path)
    assert "600 of 1,200 points are done. 300 that were damaged" in capsys.readouterr().err


def test_metadata_that_cannot_be_rebuilt_is_named(whole, tmp_path):
    path = shutil.copytree(whole, tmp_path / "s")
    for name in (".layout", ".zmetadata"):
        harm(path / name, "empty")
    xarray.testing.assert_identical(run(path).load(), run(whole).load())
    for names, message in [(["b/0"], "coordinate"), ([".zmetadata", "wave/.zarray"], "zmetadata")]:
        for name in [".layout", *names]:
            (path / name).unlink(missing_ok=True)
        with pytest.raises(OSError, match=f"is damaged.*{message}"):
            run(path)


def test_a_dataset_never_shows_the_numbers_of_a_later_store(tmp_path, monkeypatch):
    def anew(k):
        shutil.rmtree(tmp_path / "s", ignore_errors=True)
        return jm.sweep(lambda a: k * a, {"a": [1.0, 2.0]}, store=tmp_path / "s")

    small = anew(1)
    monkeypatch.setattr(reading, "_MOST_BYTES_HELD", 0)
    large = anew(2)
    assert pickle.loads(pickle.dumps(large))["value"].values.tolist() == [2, 4]
    anew(3)
    assert small["value"].values.tolist() == [1, 2]
    with pytest.raises(OSError, match="replaced"):
        large.load()


def test_results_own_their_axes():
    axis = np.array([1.0, 2.0])
    data = jm.sweep(jnp.sum, {"x": axis[:, None]})
    axis[:] = 0
    assert data["x_values"].values.tolist() == [[1], [2]]


NAMES = ["prey/predator", "e", "E", "e~1", "R*", "..", ".zattrs", "con", "é", "e\u0301", "x" * 300]


def test_any_name_is_kept_in_folders_that_every_system_tells_apart(tmp_path):
    def results(*point):
        return {name: i * sum(point) * jnp.ones(2) for i, name in enumerate(NAMES)}

    table = jm.random_points({"growth rate": (0, 1)}, 2)
    axes = {"d/dt": [1.0, 2.0], "K": [3.0], "k": [4.0], "../site": table}
    for _ in range(2):
        xarray.testing.assert_equal(
            jm.sweep(results, axes, store=tmp_path / "s"), jm.sweep(results, axes)
        )
    folders = [path.name.casefold() for path in (tmp_path / "s").iterdir()]
    assert len(set(folders)) == len(folders) and os.listdir(tmp_path) == ["s"]
    assert len(xarray.open_zarr(tmp_path / "s").data_vars) == len(NAMES)


def test_an_ordinary_name_is_its_own_folder():
    assert not substitutes(["prey density", "α", "d_N", "a.b", "console"])


def behind_a_callback(host):
    def call(a, b):
        return jax.pure_callback(
            host, jax.ShapeDtypeStruct((), a.dtype), a + b, vmap_method="expand_dims"
        )

    return call


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda k: behind_a_callback(
                lambda x: np.asarray(x) * np.where(np.asarray(x) > 3.9, k, 1)
            ),
            "computed again",
        ),
        (lambda k: jax.jit(lambda a, b: (a * b * np.full(500, k)).sum()), "differs"),
        (lambda k: jax.jit(lambda a, b, w=jnp.full(500, k): (a * b * w).sum()), "differs"),  # noqa: B008
    ],
)
def test_all_that_a_function_reads_is_part_of_its_study(tmp_path, make, message):
    first = run(tmp_path / "s", make(1.0)).load()
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"different study.*{message}"):
        run(tmp_path / "s", make(1 + 1e-9))
    xarray.testing.assert_identical(run(tmp_path / "s", make(1.0)), first)
    assert contents(tmp_path) == before


def test_after_an_upgrade_the_recomputed_points_decide(whole, tmp_path, monkeypatch):
    path = shutil.copytree(whole, tmp_path / "s")
    harm(path / ".finished/2", "missing")
    monkeypatch.setattr(resuming, "environment", lambda: "another version")
    for other, message in [
        (lambda a, b: function(a, 1.001 * b), "'wave' at the point"),
        (lambda a, b: function(a, b) | {"more": a}, "only one of the two gives 'more'"),
        (lambda a, b: function(a, b) | {"wave": jnp.ones(2)}, "shape of 'wave'"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(path, other)
    xarray.testing.assert_allclose(run(path, lambda a, b: function(a, b * (1 + 1e-12))), run(whole))
    with pytest.raises(ValueError, match="a number written in it"):
        run(path)


def test_any_damage_fails_a_checksum():
    stored = storage.with_checksum(b"some content" * 9)
    assert storage.checked(stored) == b"some content" * 9
    for change in filter(None, HARMS.values()):
        assert storage.checked(bytes(change(stored, np.random.default_rng(0)))) is None
