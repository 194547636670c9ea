"""Files that released versions wrote. They must always open, and are never written again."""

import json
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose

from jaxmeta.study.file import read_study
from jaxmeta.sweep.store import Store

STORED = Path(__file__).with_name("stored")


def prey(m):
    return m / (5 * (0.1 - 0.01 * m))


@pytest.mark.parametrize("name", ["results_1.nc", "store_1.zarr"])
def test_a_dataset_opens_whole(name):
    data = xarray.load_dataset(STORED / name)
    assert data.attrs["format_version"] == 1
    assert json.loads(data.attrs["versions"])["jaxmeta"] == "0.1.0"
    assert data["patch"].values.tolist() == ["007", "lake"] and data["ok"].all()
    assert_allclose(data["y"].sel(compartment="N") / prey(data["m"]), np.ones((2, 3, 2)))
    assert (data["status"] == "The computation succeeded.").all()


def test_the_store_is_still_recognised():
    with Store(STORED / "store_1.zarr") as store:
        assert store.plan().fingerprint.keys() == {"axes", "computation", "values"}
        assert store.finished() and store.complete()["stable"].dtype == bool


def test_the_table_opens():
    table = pandas.read_csv(STORED / "results_1.csv", dtype={"patch": str})
    rows = table.query("compartment == 'N' and patch == '007'")
    assert_allclose(rows["y"] / prey(rows["m"]), np.ones(6))


def test_the_study_reads():
    study = read_study(STORED / "study_1.toml")
    assert study.model_at([1, 10]).d_P == 10 and study.store == STORED / "store_1.zarr"
    assert study.grid["d"].values.tolist() == pytest.approx([0.1, 1, 10])


def test_a_store_can_be_masked_like_a_sweep_in_memory(tmp_path):
    with Store(STORED / "store_1.zarr") as store:
        data = store.complete()
    assert data["status"][1, [0, 2]].values.tolist() == ["The computation succeeded."] * 2
    assert data["status"][1, 2].item() == "The computation succeeded."
    masked = data.where(data["m"] == data["m"][0])
    assert masked["status"].notnull().sum("d").values.tolist() == [3, 0]
    data.drop_vars("eigenvalues", errors="ignore").to_netcdf(tmp_path / "copy.nc")
    assert (xarray.load_dataset(tmp_path / "copy.nc")["status"] == data["status"]).all()
