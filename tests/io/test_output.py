import csv
import json

import jax
import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

import jaxmeta as jm
from jaxmeta.analysis.equilibrium import Equilibrium
from jaxmeta.analysis.shared.labels import Status
from jaxmeta.io.writing import output
from jaxmeta.numerics.storage import atomic

NAMES = ["=SUM(A1)", "<b>", "[red]", "$x$", "007", "-3", 'Île, "nord"', "_a", r"$\frac$"]
DATA = xarray.Dataset(
    {
        "y": (("d", "patch"), np.arange(18.0).reshape(2, 9) / 7),
        "stable": ("d", [True, False]),
        "kind": ("d", np.array(["hopf", "none"], object)),
        "eigenvalues": (("d", "mode"), [[1 + 2j], [np.nan]]),
    },
    {"d": [0.1, 1], "patch": NAMES},
)


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_netcdf_keeps_values_and_says_how_they_were_made(tmp_path):
    parameters = {"r": np.array(2.0), "K": xarray.Variable("patch", np.arange(9.0))}
    output.save(DATA, [tmp_path / "a.nc"], "y", parameters=parameters, tolerances={"rtol": 1e-6})
    back = xarray.load_dataset(tmp_path / "a.nc")
    assert back["patch"].values.tolist() == NAMES and back["stable"].dtype == bool
    assert back["kind"].values.tolist() == ["hopf", "none"]
    assert_array_equal(back["y"], DATA["y"])
    assert_array_equal(back["eigenvalues_real"], [[1], [np.nan]])
    assert_array_equal(back["eigenvalues_imag"], [[2], [np.nan]])
    assert back["parameter_K"].sel(patch="007") == 4 and back.attrs["format_version"] == 1
    assert json.loads(back.attrs["parameters"]) == {"r": 2, "K": {"variable": "parameter_K"}}
    assert json.loads(back.attrs["tolerances"])["rtol"] == 1e-6
    assert json.loads(back.attrs["versions"])["jax"] == jax.__version__


def test_csv_keeps_every_digit_and_names_as_text(tmp_path):
    main, modes = output.save(DATA, [tmp_path / "a.csv"], "y")
    assert [row["patch"] for row in rows(main)[:9]] == ["'=SUM(A1)", *NAMES[1:]]
    assert [float(row["y"]) for row in rows(main)] == DATA["y"].values.ravel().tolist()
    assert rows(main)[-1]["stable"] == "False" and '"007"' in main.read_text("utf-8")
    assert modes.name == "a.by_mode.csv"
    assert [row["eigenvalues_imag"] for row in rows(modes)] == ["2.0", ""]


def test_names_stay_text_in_figures():
    ax, across, grid = Figure().subplots(3)
    jm.plot.lines(DATA["y"].T, ax=ax)
    jm.plot.lines(DATA["y"], ax=across)
    jm.plot.parameter_map(DATA["y"], ax=grid)
    # As mathematics, the last name could not be drawn.
    ax.figure.draw_without_rendering()
    for texts in (ax.get_legend().texts, across.get_xticklabels(), grid.get_yticklabels()):
        assert [text.get_text() for text in texts][3:5] == [r"\$x\$", "007"]
        assert len(texts) == len(NAMES)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "a.nc").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(path, force=True) as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert [x.read_text() for x in tmp_path.iterdir()] == ["old"]


def test_a_file_that_appears_during_the_work_is_kept_and_so_is_the_work(tmp_path):
    path = tmp_path / "a.nc"
    with pytest.raises(FileExistsError, match="the new file is"), atomic(path) as partial:
        partial.write_text("ours")
        path.write_text("theirs")
    assert path.read_text() == "theirs"
    assert [x.read_text() for x in tmp_path.glob("a-*.nc")] == ["ours"]


@pytest.mark.parametrize(
    ("name", "force", "message"),
    [
        ("a.csv", False, r"a\.by_mode\.csv already exists.*--force"),
        ("in.csv", True, "also an input"),
        ("a.txt", True, r"\.nc"),
        ("in.csv/a.nc", True, "Cannot write"),
    ],
)
def test_outputs_are_checked_beforehand(tmp_path, name, force, message):
    for existing in ("in.csv", "a.by_mode.csv"):
        (tmp_path / existing).touch()
    with pytest.raises((OSError, ValueError), match=message):
        output.check([tmp_path / name], force, [tmp_path / "in.csv"])


@pytest.mark.parametrize("engine", [None, "netcdf4", "h5netcdf"])
def test_results_with_eigenvalues_save_with_either_engine(tmp_path, engine):
    def result(x):
        values = {name: x * np.ones(2) for name in Equilibrium.__annotations__ if name[0] != "_"}
        values = {name: y if name in Equilibrium._dims else y[0] for name, y in values.items()}
        values["eigenvalues"] = x * np.array([1 + 2j, 1 - 2j])
        return Equilibrium(**values, status=Status.of("ok"), axes=(("state", ("é", "b")),))

    swept = jm.sweep(result, {"x": [1.0, 2.0]})
    for data in (result(1.0).to_xarray(), swept, swept.sel(x=2.0)):
        data.to_netcdf(tmp_path / "a.nc", engine=engine)
        back = xarray.load_dataset(tmp_path / "a.nc", engine=engine)
        if engine != "h5netcdf":
            parts = ["eigenvalues_real", "eigenvalues_imag"]
            back = back.assign(eigenvalues=back[parts[0]] + 1j * back[parts[1]]).drop_vars(parts)
        assert back.equals(data)
