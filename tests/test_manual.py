"""The manual's code runs, prints what it says, and has drawn the figures that it shows."""

import dataclasses
import re
from pathlib import Path

import pytest

import jaxmeta as jm
from docs import pages

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.parametrize("page", pages.pages(), ids=lambda x: x.stem)
def test_a_page(page):
    printed, figures = pages.run(page)
    assert printed == pages.said(page)
    assert len(pages.images(page)) in (0, len(figures))


def test_every_figure_was_drawn_by_its_pages_present_code():
    assert not [x for page in pages.pages() for x in pages.stale(page)], "python -m docs.pages"
    shown = {image for page in pages.pages() for image in pages.images(page)}
    assert shown == set(pages.DOCS.glob("figures/*"))


def test_each_models_table_has_its_parameters_and_their_defaults():
    sections = (ROOT / "docs/models.md").read_text("utf-8").split("\n## ")[1:]
    tables = {re.search(r"`(\w+)` is", text)[1]: text for text in sections}
    classes = {name for name in jm.models.__all__ if isinstance(getattr(jm.models, name), type)}
    assert classes <= set(tables)
    for name in classes:
        fields = {x.name: x.default for x in dataclasses.fields(getattr(jm.models, name))}
        rows = re.findall(r"^\| (`\w+`(?:, `\w+`)*) \| (-?[\d.]+) \|", tables[name], re.M)
        listed = {key: float(x) for keys, x in rows for key in re.findall(r"\w+", keys)}
        assert listed == {key: x for key, x in fields.items() if isinstance(x, float)}


def test_the_reference_has_every_public_name():
    listed = set(re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M))
    for module in (jm, jm.models, jm.metrics, jm.limits, jm.plot):
        public = filter(callable, (getattr(module, name) for name in module.__all__))
        assert {f"{x.__module__}.{x.__name__}" for x in public} <= listed
