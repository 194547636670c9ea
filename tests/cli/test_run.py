import json

import numpy as np
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from jaxmeta.cli import app

MODEL = """\
import jaxmeta as jm

class Growth(jm.Metacommunity):
    r: float = 1.0
    d: float = 0.0
    compartments = ("N",)

    def reaction(self, t, y):
        return self.r * y

    def dispersal(self):
        return [self.d]
"""
STUDY = """\
[landscape]
shape = "from_edges"
edges = [["[red]", "007"]]
[model]
name = "growth.py:Growth"
r = { file = "patches.csv" }
[analysis]
name = "simulate"
ts = { linear = [0, 2], points = 3 }
y0 = [[1, 1]]
rtol = 1e-9
[grid]
d = [-1, 0, 0.5]
[output]
files = ["out/growth.nc", "out/growth.csv"]
"""


def jaxmeta(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def study(tmp_path):
    (tmp_path / "growth.py").write_text(MODEL)
    (tmp_path / "patches.csv").write_text("patch,r\n007,-1\n[red],1\n")
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def test_a_users_model_runs_over_a_grid_and_its_files_are_not_replaced(study, tmp_path):
    run = jaxmeta("run", study)
    assert run.exit_code == 0 and "[red]" in run.stdout
    assert "2 of 3 ok" in run.stdout and "1 of 3 invalid" in run.stdout
    assert "At d = -1.0: The dispersal rate d of N must be" in run.stdout
    data = xarray.load_dataset(tmp_path / "out/growth.nc")
    ys, t = data["ys"].sel(compartment="N"), np.arange(3)
    assert_allclose(ys.sel(d=0.5, patch="[red]"), np.exp(t / 2), rtol=1e-7)
    assert_allclose(ys.sel(d=0, patch="007"), np.exp(-t), rtol=1e-7)
    assert ys.sel(d=-1).isnull().all() and data["ok"].values.tolist() == [False, True, True]
    assert data["parameter_r"].sel(patch="007") == -1 and data.attrs["study"] == STUDY
    assert json.loads(data.attrs["parameters"])["d"] == {"axis": "d"}
    assert json.loads(data.attrs["tolerances"]).items() >= {"rtol": 1e-9, "atol": 2**-970}.items()
    table = pandas.read_csv(tmp_path / "out/growth.csv", dtype={"patch": str})
    assert_allclose(table.query("d == 0 and patch == '007'")["ys"], np.exp(-t), rtol=1e-7)

    again = jaxmeta("run", study)
    assert again.exit_code == 1 and "--force" in again.stderr and not again.stdout


def test_a_mistake_in_a_users_code_is_a_message_with_its_line(study, tmp_path):
    (tmp_path / "growth.py").write_text(MODEL.replace("self.r * y", "rate * y"))
    run = jaxmeta("run", study)
    assert run.exit_code == 1 and "NameError" in run.stderr and "growth.py, line 9" in run.stderr
    assert not (tmp_path / "out").exists()


def test_check_finds_a_bad_option_of_the_analysis(study):
    study.write_text(STUDY.replace("[[1, 1]]", "[1, 1, 1]"))
    run = jaxmeta("run", study, "--check")
    assert run.exit_code == 1 and "[analysis]: y0 must have shape" in run.stderr


@pytest.mark.parametrize("flags", [["--check"], []])
def test_results_that_cannot_fit_in_a_file_are_refused_before_any_work(study, flags):
    large = STUDY.replace("points = 3", "points = 10000")
    study.write_text(large.replace("[-1, 0, 0.5]", "{ linear = [0, 1], points = 10000000 }"))
    run = jaxmeta("run", study, *flags)
    assert run.exit_code == 1 and "10,000,000 points would need 2,400" in run.stderr
    assert "give a store and no files" in run.stderr


RAINFALL = """\
import numpy as np, jax.numpy as jnp, jaxmeta as jm
RAIN = np.loadtxt("rain.csv")
model = jm.ODE(lambda t, y, p: jnp.interp(p.a, np.arange(200), RAIN) - y, [1.0], a=1.0)
"""


def test_a_store_is_refused_once_a_file_that_the_model_reads_has_changed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rainfall.py").write_text(RAINFALL)
    (tmp_path / "study.toml").write_text("""
    model.name = "rainfall.py:model"
    analysis.name = "equilibrium"
    grid.a = [1]
    output.store = "kept.zarr"
    """)
    np.savetxt("rain.csv", np.ones(200))
    assert jaxmeta("run", "study.toml").exit_code == 0
    np.savetxt("rain.csv", np.r_[np.ones(199), 2])
    assert "another value that the function reads" in jaxmeta("run", "study.toml").stderr


def test_only_the_chosen_variables_are_kept(study):
    study.write_text("""
    landscape = { shape = "from_matrix", matrix = [[0, 4], [1, 0]], source = "row" }
    model = { name = "StageStructured", S = 0.5 }
    analysis.name = "persistence"
    grid.F = [0.1, 1]
    output.variables = ["chi", "link_elasticity"]
    """)
    assert jaxmeta("run", study).exit_code == 0
    data = xarray.load_dataset(study.with_suffix(".nc"))
    assert set(data) == {"chi", "link_elasticity", "ok", "status", "parameter_S"}
    assert_allclose(data["chi"], [0.4, 4])
    assert dict(zip(data["source"].values, data["weight"].values, strict=True)) == {0: 4, 1: 1}


def test_the_first_study_runs(tmp_path):
    path = tmp_path / "first.toml"
    assert [jaxmeta("init", path).exit_code for _ in range(2)] == [0, 1]
    assert jaxmeta("run", path).exit_code == 0
    values = xarray.load_dataset(tmp_path / "results/first.nc")["value"]
    assert_allclose(values.sel(K0=18.3, d=1), 14.040041, rtol=1e-7)
    columns = list(pandas.read_csv(tmp_path / "results/first.csv"))
    assert columns == ["K0", "d", "frequency", "kind", "ok", "status", "value"]


def test_models_lists_parameters_and_defaults():
    listing = jaxmeta("models").stdout
    assert "K0 = 18.3" in listing and "c = (required)" in listing
    assert "E_N" not in jaxmeta("models", "NutrientChain.closed").stdout
    assert "dP/dt" in jaxmeta("models", "PredatorPrey").stdout


@pytest.mark.parametrize("command", ["persistence", "run", "init", "models", "demo", "reproduce"])
def test_help_has_an_example(command):
    assert f"  jaxmeta {command} " in jaxmeta(command, "--help").stdout.split("Example")[1]


@pytest.mark.parametrize(
    ("command", "name"), [("demo", "diffusion_threshold.png"), ("reproduce", "hauzy_1.nc")]
)
def test_figures_are_not_replaced_without_force(tmp_path, command, name):
    (tmp_path / name).touch()
    run = jaxmeta(command, "--out", tmp_path)
    assert run.exit_code == 1 and f"{name} already exists" in run.stderr


DISTURBED = """\
[landscape]
shape = "complete"
patches = 1
[model]
name = "PredatorPrey"
r = 0
a = 0
m = { ts = [0, 1], values = [0, 2], interpolation = "step" }
dispersal_loss = { P = 0.5 }
[analysis]
name = "simulate"
ts = [0, 2]
y0 = [[1], [1]]
pulses = [{ time = 0.25, period = 1, multiply = [3, 1], add = [0, 1] }]
noise = { environmental = { P = 0 } }
key = 1
[grid]
e = [0.1, 0.2]
"""


@pytest.mark.slow
def test_a_study_takes_series_pulses_and_noise_and_keeps_a_store_if_asked(tmp_path):
    (path := tmp_path / "study.toml").write_text(DISTURBED)
    assert jaxmeta("run", path).exit_code == 0
    data = xarray.load_dataset(tmp_path / "study.nc")
    assert_allclose(data["ys"][0, -1, :, 0], [9, 2 * np.exp(-2) + np.exp(-1.5)], rtol=1e-7)
    assert json.loads(data.attrs["options"])["pulses"][0]["period"] == 1
    assert not list(tmp_path.glob("*.unfinished"))

    path.write_text(DISTURBED + '[output]\nstore = "kept.zarr"')
    assert jaxmeta("run", path).exit_code == 0
    assert_allclose(xarray.open_zarr(tmp_path / "kept.zarr")["ys"], data["ys"])
    path.write_text(path.read_text().replace("r = 0", "r = 1"))
    assert "holds a different study" in jaxmeta("run", path, "--force").output
