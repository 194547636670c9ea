import subprocess
import sys

import pytest
import xarray
from matplotlib.image import imread
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from jaxmeta.cli import app


@pytest.mark.slow
def test_the_demo_prints_draws_and_stores_the_references_values(tmp_path):
    run = CliRunner().invoke(app, ["demo", "--out", str(tmp_path)], catch_exceptions=False)
    assert "14.040041" in run.output and "-0.6708" in run.output
    enrichment = xarray.load_dataset(tmp_path / "enrichment_threshold.nc")
    assert enrichment["ok"].all()
    assert_allclose(enrichment["by_K0"].sel(alpha=1, d=1), -2.6430266403, rtol=1e-5)
    diffusion = xarray.load_dataset(tmp_path / "diffusion_threshold.nc")
    assert_allclose(diffusion["value"].sel(regime="closed", S=10), 1.9774294675, rtol=1e-7)
    assert (diffusion["ok"] | diffusion["status"].str.contains("stays unstable")).all()
    assert [imread(path).std() > 0 for path in tmp_path.glob("*.png")] == [True, True]


def test_a_folder_that_cannot_be_made_is_a_message(tmp_path):
    (tmp_path / "file").touch()
    command = [sys.executable, "-m", "jaxmeta", "demo", "--out", str(tmp_path / "file")]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 1
    assert "file" in run.stderr and "Traceback" not in run.stderr
