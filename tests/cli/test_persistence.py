import json
from pathlib import Path

import pytest
import xarray
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from jaxmeta.cli import app
from jaxmeta.cli.terminal import printable

DATA = Path(__file__).parents[2].parent / "shared/data"
real_files = pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent")


def persistence(*arguments):
    return CliRunner().invoke(app, ["persistence", *map(str, arguments)], catch_exceptions=False)


def answer(*arguments):
    run = persistence(*arguments, "--json")
    assert run.exit_code == 0, run.stderr
    return json.loads(run.stdout, parse_constant=pytest.fail)


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("links.csv").write_text(",[red],007,=A1\n[red],0,4,0\n007,1,0,3\n=A1,0,0,0\n")
    Path("R.csv").write_text("patch;R;area\n=A1;5;\n007;0,5;1\n[red];4,5;2\n")


def test_rates_are_joined_by_name_and_names_stay_text():
    arguments = "links.csv", "--source", "row", "--R", "R.csv"
    found = answer(*arguments, "--out", "out.nc", "--out", "out.csv")
    assert_allclose(found["chi"], (4 * 4.5 * 1 * 0.5) ** 0.5)
    assert (found["links"], found["lonely_links"], found["persists"]) == (3, 1, True)
    weights = {(x["source"], x["target"]): x["weight"] for x in found["top_links"]}
    assert weights == {("[red]", "007"): 4, ("007", "[red]"): 1}
    data = xarray.load_dataset("out.nc")
    assert data["target"][data["lonely"]].item() == "=A1"
    assert data["parameter_R"].sel(patch="007") == 0.5
    assert '"007","\'=A1",3.0' in Path("out.by_link.csv").read_text()
    shown = persistence(*arguments, "--out", "out.nc", "--force").stdout
    assert "chi = 3:" in shown and "[red]" in shown and "007" in shown


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("links.csv --R 1", "Give --source row"),
        ("absent.csv --R 1", "absent.csv"),
        ("links.csv --R -1", "--R must be finite and not negative"),
        ("links.csv --R 1,5", "--R must be a number"),
        ("links.csv --source row --R R.csv --R-column area", "line 2, column 'area'"),
        ("links.csv --source row --R 1 --out links.csv --force", "also an input"),
    ],
)
def test_a_mistake_is_one_message(arguments, message):
    run = persistence(*arguments.split(), "--json")
    assert run.exit_code == 1 and not run.stdout
    assert message in run.stderr and run.stderr.count("\n") == 1


def test_a_name_cannot_command_the_terminal():
    assert printable("é\x1b[2J") == r"é\x1b[2J"


@real_files
@pytest.mark.slow
def test_the_reefs():
    found = answer(DATA / "gbr/reefFlow.csv", "--source", "row", "--R", 1)
    assert_allclose(found["chi"], 1.8435368748, rtol=1e-10)
    assert (found["links"], found["strong_components"]) == (57753, 1)
    name, *numbers = found["top_patches"][0].values()
    assert name == "185"
    assert_allclose(numbers, [0.49406, 0.53158, 0.25250], atol=1e-5)


@real_files
@pytest.mark.slow
def test_the_river():
    found = answer(DATA / "colorado_river/Edge_List.csv", "--R", 1)
    assert (found["chi"], found["patches"], found["lonely_links"]) == (0, 2907, 2924)
