"""Stores that earlier releases wrote, met by the calls that wrote them."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from typer.testing import CliRunner

import jaxmeta as jm
from jaxmeta.cli import app
from tests.cases import HAUZY
from tests.sweep.test_damage import harm
from tests.sweep.test_store import contents

STORED = Path(__file__).parents[1] / "stored"


def thresholds(path, model=HAUZY):
    def onset(d, K0):
        return jm.threshold(model.replace(d_N=d, d_P=d, K0=K0), "E", (0, 30))

    axes = {"K0": [1.0, 17.0, 18.3], "d": [0.01, 1.0, 100.0]}
    return jm.sweep(onset, axes, store=path, chunk_size=3).load()


def trajectories(path, model=HAUZY):
    def run(m):
        return jm.simulate(model.replace(m=m), [0, 1, 5])

    return jm.sweep(run, {"m": [0.5, 1.0, -1.0, -2.0]}, store=path, chunk_size=2).load()


def test_an_unfinished_store_is_completed_for_its_own_study_only(tmp_path, capsys):
    path = shutil.copytree(STORED / "unfinished_1.zarr", tmp_path / "s")
    before = contents(path)
    old = xarray.load_dataset(path, engine="zarr")
    with pytest.raises(ValueError, match="different study"):
        thresholds(path, HAUZY.replace(m=1.001))
    assert contents(path) == before
    data = thresholds(path)
    assert "6 of 9 points are done" in capsys.readouterr().err
    done = old["status"].values != ""
    np.testing.assert_array_equal(data["value"].values[done], old["value"].values[done])
    np.testing.assert_allclose(data["value"], thresholds(None)["value"], rtol=1e-7)
    assert xarray.open_zarr(path).attrs["complete"] == 1
    xarray.testing.assert_identical(thresholds(path), data)


def test_an_unfinished_store_of_format_2_is_completed(tmp_path, capsys):
    path = shutil.copytree(STORED / "unfinished_2.zarr", tmp_path / "s")
    old = xarray.load_dataset(path, engine="zarr")
    assert old.attrs["format_version"] == 2
    with pytest.raises(ValueError, match="different study"):
        trajectories(path, HAUZY.replace(K0=18.31))
    data = trajectories(path)
    assert "2 of 4 points are done" in capsys.readouterr().err
    np.testing.assert_array_equal(data["ys"][:2], old["ys"][:2])
    np.testing.assert_allclose(data["ys"], trajectories(None)["ys"], rtol=1e-7)


def test_a_finished_store_is_returned_as_it_is(tmp_path):
    path = shutil.copytree(STORED / "finished_1.zarr", tmp_path / "s")
    before = contents(path)
    np.testing.assert_array_equal(trajectories(path)["ys"], xarray.open_zarr(path)["ys"])
    with pytest.raises(ValueError, match="different study"):
        trajectories(path, HAUZY.replace(K0=18.31))
    assert contents(path) == before


@pytest.mark.parametrize(
    ("name", "how"),
    [
        *(("ys/0.0.0.0", how) for how in ("missing", "empty", "cut", "zeroed", "end zeroed")),
        ("status/1", "missing"),
        ("status/0", "end zeroed"),
        ("ok/0", "missing"),
        (".zmetadata", "empty"),
        ("ys/.zarray", "cut"),
    ],
)
def test_damage_is_mended_without_checksums_too(tmp_path, name, how):
    path = shutil.copytree(STORED / "finished_1.zarr", tmp_path / "s")
    old = xarray.load_dataset(path, engine="zarr")
    harm(path / name, how)
    for data in (trajectories(path), xarray.open_zarr(path, consolidated=False)):
        np.testing.assert_allclose(data["ys"], old["ys"], rtol=1e-6)
        assert (data["ok"] == old["ok"]).all() and all(data["status"].values)


@pytest.mark.slow
def test_the_command_line_returns_its_store(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMETA_CACHE", "off")
    path = shutil.copytree(STORED / "store_1.zarr", tmp_path / "store_1.zarr")
    before = contents(path)
    run = CliRunner().invoke(app, ["run", str(shutil.copy(STORED / "study_1.toml", tmp_path))])
    assert "6 of 6 ok" in run.output and contents(path) == before
