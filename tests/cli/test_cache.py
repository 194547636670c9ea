import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest
from jax.experimental.compilation_cache import compilation_cache
from typer.testing import CliRunner

from jaxmeta.cli import app, cache
from jaxmeta.cli.terminal import explaining_mistakes
from jaxmeta.sweep import memo
from tests.sweep.test_damage import harm


@pytest.fixture
def settings(monkeypatch):
    settings = {}
    config = SimpleNamespace(jax_compilation_cache_dir=None, update=settings.__setitem__)
    monkeypatch.setattr(cache, "jax", SimpleNamespace(config=config))
    return settings


def test_the_cache_goes_where_it_is_told_and_keeps_the_newest(settings, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMETA_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "_LARGEST", 10)
    (folder := tmp_path / "compiled").mkdir()
    for time, name in enumerate(["notes", "old-cache", "new-cache"]):
        (folder / name).write_text("8 bytes.")
        os.utime(folder / name, (time, time))
    cache.enable()
    assert settings["jax_compilation_cache_dir"] == str(folder)
    assert {path.name for path in folder.iterdir()} == {"notes", "new-cache"}


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have no such variable")
def test_the_cache_is_in_the_users_folder_by_default(settings, tmp_path, monkeypatch):
    monkeypatch.delenv("JAXMETA_CACHE", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    cache.enable()
    assert settings["jax_compilation_cache_dir"] == str(tmp_path / "jaxmeta/compiled")


@pytest.mark.parametrize("setting", ["off", f"{__file__}/folder"])
def test_a_cache_that_is_off_or_cannot_be_made_is_not_used(settings, monkeypatch, setting):
    monkeypatch.setenv("JAXMETA_CACHE", setting)
    cache.enable()
    assert not settings


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A cache for the commands of this process, which remember nothing except through it."""
    monkeypatch.chdir(tmp_path)
    before = jax.config.jax_compilation_cache_dir
    (tmp_path / "compiled").mkdir()
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "compiled"))
    compilation_cache.reset_cache()
    yield tmp_path / "compiled"
    jax.config.update("jax_compilation_cache_dir", before)
    compilation_cache.reset_cache()


def persistence(weight, R):
    Path("links.csv").write_text(f"0,{weight}\n{weight},0\n")
    return f"persistence links.csv --source row --R {R} --json".split()


def chi(weight, R):
    return json.loads(CliRunner().invoke(app, persistence(weight, R)).stdout)["chi"]


@pytest.mark.slow
def test_a_remembered_command_sees_every_change(folder):
    assert [chi(2, 1), chi(2, 1), chi(3, 1), chi(2, 2)] == pytest.approx([2, 2, 3, 4])
    command = [sys.executable, "-m", "jaxmeta", *persistence(2, 2)]
    environment = os.environ | {"JAXMETA_CACHE": ".", "JAX_COMPILATION_CACHE_DIR": ""}
    run = subprocess.run(command, env=environment, capture_output=True)
    assert json.loads(run.stdout)["chi"] == pytest.approx(4)
    assert len(list(folder.glob("jaxmeta-*"))) == 3


@pytest.mark.parametrize("how", ["empty", "cut", "end zeroed", "flipped"])
def test_a_damaged_program_is_made_again(folder, how):
    def three():
        traces.append(1)
        return jnp.arange(3.0).sum()

    traces = []
    memo.once("three", three)
    harm(*folder.glob("jaxmeta-*"), how)
    assert [memo.once("three", three), memo.once("three", three)] == [3, 3]
    assert len(traces) == 2


def test_a_damaged_entry_of_jax_is_replaced(folder):
    def compile_anew():
        jax.jit(lambda x: x + 1).lower(1.0).compile()

    least = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        compile_anew()
        (entry,) = folder.glob("*-cache")
        entry.write_bytes(entry.read_bytes()[:100])
        explaining_mistakes(compile_anew)()
    finally:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", least)
    assert entry.stat().st_size > 100
