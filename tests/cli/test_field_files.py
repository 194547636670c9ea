"""Maps, food webs and life cycles, from the command line and from studies."""

import json
from pathlib import Path

import geopandas
import numpy as np
import pytest
import rasterio
import xarray
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from jaxmeta.cli import app
from jaxmeta.study.file import read_study

GRID = "ncols 4\nnrows 2\nxllcorner 100\nyllcorner 200\ncellsize 10\n{} {} {} 0\n0 0 0 {}\n"


def jaxmeta(command):
    return CliRunner().invoke(app, command.split(), catch_exceptions=False)


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("habitat.asc").write_text(GRID.format(1, 1, 1, 1))
    Path("R.asc").write_text(GRID.format(1, 2, 3, 9))
    Path("stages.csv").write_text(",young,adult\nyoung,0,1.5\nadult,.5,.8\n")


def test_from_a_raster_to_a_map_of_the_cells_that_matter():
    run = jaxmeta("persistence habitat.asc --R R.asc --json --out a.tif --out a.png --out a.csv")
    found = json.loads(run.stdout)
    assert_allclose(found["chi"], 8**0.5)
    assert [found["top_patches"][0][key] for key in "xy"] == [115, 215]
    assert "4 neighbours" in found["read_from"]
    with rasterio.open("a.tif") as image:
        band = image.read(image.descriptions.index("patch_elasticity") + 1)
    assert_allclose(band, [[1 / 8, 1 / 2, 3 / 8, np.nan], [np.nan, np.nan, np.nan, 0]])
    assert Path("a.png").read_bytes().startswith(b"\x89PNG") and Path("a.csv").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("links.txt --scale 5 --R nodes.txt", "with --patches nodes.txt."),
        ("links.txt --scale 5 --R 1 --out a.gpkg", "has no map"),
        ("links.txt --scale 5km --R 1", "states no unit"),
        ("habitat.asc --R 1 --where value>3", "no cell is habitat"),
        ("habitat.asc --R 1 --merge", "--scale 300"),
    ],
)
def test_mistakes_are_named_before_any_work(arguments, message):
    Path("links.txt").write_text("1 2 3.5\n1 3 4.5\n2 3 1.5\n")
    Path("nodes.txt").write_text("1 .5\n2 .5\n3 .5\n4 .5\n")
    run = jaxmeta(f"persistence {arguments}")
    assert run.exit_code == 1 and message in run.stderr


def test_a_study_of_a_life_cycle_on_a_map():
    Path("study.toml").write_text("""
        landscape = { file = "habitat.asc", neighbours = 8, where = "value=1" }
        model = { name = "StageStructured", stages = { file = "stages.csv" } }
        analysis = { name = "persistence" }
        output = { files = ["a.nc", "a.gpkg", "a.pdf"] }
    """)
    assert "8 neighbours" in jaxmeta("run study.toml").stdout
    assert_allclose(xarray.load_dataset("a.nc")["chi"], 3.75 * 2 * np.cos(np.pi / 5))
    wave = np.sin(np.pi * np.arange(1, 5) / 5) ** 2
    cells = geopandas.read_file("a.gpkg")
    assert_allclose(cells["patch_elasticity"], wave / wave.sum())
    assert "stable_distribution_adult" in cells and Path("a.pdf").exists()


def test_a_study_reads_a_food_web_and_sees_it_change():
    Path("nodes.csv").write_text("name,x,y\nb,0,0\na,1,1\nc,2,0\n")
    Path("links.csv").write_text("from,to\na,b\n")
    Path("study.toml").write_text("""
        landscape = { file = "links.csv", patches = "nodes.csv" }
        model = { name = "FoodWeb", feeding = { file = "web.csv" }, consumers = "column" }
        analysis = { name = "equilibrium" }
    """)
    studies = []
    for share in (0, 1):
        Path("web.csv").write_text(f",grazer,pike\nalgae,1,{share}\nweed,1,0\ngrazer,0,1\n")
        studies.append(read_study(Path("study.toml")))
    model = studies[0].model_at([])
    assert model.compartments == ("algae", "weed", "grazer", "pike")
    assert_allclose(model.trophic_levels, [1, 1, 2, 3])
    assert model.landscape.names == ("b", "a", "c")
    assert {Path("web.csv"), Path("nodes.csv")} <= set(studies[0].inputs)
    assert studies[0].identity() != studies[1].identity()
