import os

import jax
import numpy as np
import pytest
import xarray
from typer.testing import CliRunner

from jaxmeta.cli import app
from jaxmeta.cli.reproduce import _each_paper
from jaxmeta.papers.findings import agrees, claim


@pytest.mark.slow
def test_the_report_is_self_contained_and_shows_what_fails(tmp_path):
    run = CliRunner().invoke(app, ["reproduce", "artzy", "--quick", "--out", str(tmp_path)])
    assert "4 of 6 claims hold" in run.output
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count('<tr class="fails">') == 2
    assert page.count("<img") == page.count('src="data:image/png') == 2
    growth = xarray.load_dataset(tmp_path / "artzy_S3.nc")["growth_rate"]
    assert abs(growth.sel(case="unequal patches", inverse_alpha=4) - 1.0417748337) < 1e-9


def test_on_a_gpu_the_papers_share_one_process(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert dict(_each_paper(lambda _: os.getpid(), ["a", "b"])) == dict.fromkeys("ab", os.getpid())


def test_a_claim_with_no_evidence_or_a_nan_does_not_hold():
    assert not claim("", "", "", []).holds
    assert not agrees("", 1, [1, np.nan], 0.1).holds


def test_an_unknown_paper_suggests_the_nearest():
    run = CliRunner().invoke(app, ["reproduce", "hauzi"])
    assert run.exit_code == 2 and "'hauzy'" in run.output
