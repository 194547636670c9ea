"""The manual's code and the notebooks run, and print what they say."""

import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest

import jaxmeta as jm

ROOT = Path(__file__).parents[1]


def blocks(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", sorted(filter(blocks, ROOT.glob("docs/*.md"))), ids=lambda x: x.stem
)
def test_a_page(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(blocks(ROOT / "docs/index.md") + blocks(page), {"__name__": __name__})
    plt.close("all")
    assert capsys.readouterr().out.splitlines() == re.findall(r"^# (.*)", blocks(page), re.M)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda x: x.stem)
def test_a_notebook(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir)
    notebook = nbformat.read(path, 4)
    notebook = nbclient.execute(notebook, cwd=tmp_path, timeout=1200)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)


def test_the_reference_has_every_public_name():
    listed = set(re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M))
    for module in (jm, jm.models, jm.metrics, jm.limits, jm.plot):
        public = filter(callable, (getattr(module, name) for name in module.__all__))
        assert {f"{x.__module__}.{x.__name__}" for x in public} <= listed
