import numpy as np
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from jaxmeta.cli import app
from jaxmeta.study.file import read_study

SHAPES = """
model = { name = "HostParasitoid", d_H = 0.2 }
analysis = { name = "simulate", ts = [0, 1] }
output.files = ["out.nc", "out.csv"]
[grid]
K = [20, 2000]
landscape.ring = { shape = "ring" }
landscape.star = { shape = "star" }
size = { sets = "landscape.patches", values = [3, 4] }
"""

SCALES = """
model = { name = "StageStructured", S = 0, F = 2 }
analysis.name = "persistence"
landscape = { shape = "from_coordinates", coordinates = [[0, 0], [0, 3]], names = ["a", "b"] }
grid.scale = { sets = "landscape.scale", values = [1, 2.5] }
output.files = ["out.nc", "out.csv"]
"""


def run(folder, text):
    (folder / "study.toml").write_text(text)
    result = CliRunner().invoke(app, ["run", str(folder / "study.toml")])
    assert result.exit_code == 0, (result.output, result.exception)
    return result.output, xarray.load_dataset(folder / "out.nc")


@pytest.mark.slow
def test_a_grid_varies_the_shape_and_the_size_of_a_maps_landscape(tmp_path):
    output, data = run(tmp_path, SHAPES)
    assert "on 3 to 4 patches, at 8 points of K x landscape x size" in output
    assert data["ys"].dims[:3] == ("K", "landscape", "size")
    assert list(data["landscape"].values) == ["ring", "star"]
    assert_allclose(data["ys"].count("patch").min(["time", "compartment"]), [[[3, 4]] * 2] * 2)
    assert set(pandas.read_csv(tmp_path / "out.csv")["landscape"]) == {"ring", "star"}


@pytest.mark.slow
def test_a_grid_varies_a_kernels_scale(tmp_path):
    data = run(tmp_path, SCALES)[1]
    weights = np.exp(-3 / np.array([1, 2.5]))
    assert_allclose(data["chi"], 2 * weights)
    assert_allclose(data["link_weight"].T, [weights, weights])
    assert sorted(data["source"].values) == ["a", "b"]


def test_a_study_may_count_whole_individuals(tmp_path):
    options = "ts = [0, 1], noise = { individuals = true }, key = 0"
    (tmp_path / "study.toml").write_text(SHAPES.replace("ts = [0, 1]", options))
    result = CliRunner().invoke(app, ["run", str(tmp_path / "study.toml"), "--check"])
    assert "no mistakes" in result.output


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("landscape.patches", "landscape.paches", "at landscape = ring, size = 3.*'patches'"),
        ("[3, 4]", "[3, 4.5]", "size = 4.5"),
        ('"landscape.patches"', '["landscape.patches", "r"]', "but not both"),
        ('landscape.star = { shape = "star" }', 'landscape.star = "star"', "a name"),
        ("d_H = 0.2", "r = [1, 1, 1]", "r must have shape"),
    ],
)
def test_mistakes_are_found_before_any_work(tmp_path, old, new, message):
    (tmp_path / "study.toml").write_text(SHAPES.replace(old, new))
    with pytest.raises((ValueError, TypeError), match=message):
        read_study(tmp_path / "study.toml")
