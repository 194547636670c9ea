import json
import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from jaxmeta.cli import cache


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


@pytest.mark.parametrize("setting", ["off", f"{__file__}/folder"])
def test_a_cache_that_is_off_or_cannot_be_made_is_not_used(settings, monkeypatch, setting):
    monkeypatch.setenv("JAXMETA_CACHE", setting)
    cache.enable()
    assert not settings


@pytest.mark.slow
def test_a_remembered_command_sees_every_change(tmp_path):
    def chi(weight, R):
        (tmp_path / "links.csv").write_text(f"0,{weight}\n{weight},0\n")
        arguments = f"-m jaxmeta persistence links.csv --source row --R {R} --json".split()
        environment = os.environ | {"JAXMETA_CACHE": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
        run = subprocess.run(
            [sys.executable, *arguments], cwd=tmp_path, env=environment, capture_output=True
        )
        return json.loads(run.stdout)["chi"]

    assert [chi(2, 1), chi(2, 1), chi(3, 1), chi(2, 2), chi(2, 2)] == pytest.approx([2, 2, 3, 4, 4])
    assert len(list(tmp_path.glob("compiled/jaxmeta-*"))) == 3
