"""The reproduction as files: each figure with its data, and one self-contained page."""

import base64
import importlib
from collections.abc import Mapping
from html import escape
from pathlib import Path

import jax

from jaxmeta.analysis.shared.datasets import in_real_parts
from jaxmeta.io.writing import netcdf
from jaxmeta.numerics.storage import atomic
from jaxmeta.papers import PAPERS
from jaxmeta.papers.findings import Claim, Findings

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; width: 100%; font-size: 0.9rem }
th, td { text-align: left; vertical-align: top; padding: 0.4rem 0.6rem }
tr { border-bottom: 1px solid #ccc }
.fails { background: #fde3d3 } .fails td:last-child { font-weight: bold }
figure { margin: 2.5rem 0 } img { max-width: 100%; zoom: 0.75 } h2 { margin-top: 3rem }
"""


def existing_files(paper: str, folder: Path) -> list[Path]:
    """Those that `reproduce` may replace."""
    return sorted(path for path in folder.glob(f"{paper}_*") if path.suffix in (".png", ".nc"))


def reproduce(paper: str, quick: bool, folder: Path, force: bool) -> tuple[list[Claim], str]:
    """Write one paper's figures and data. Returns its claims and its section of the page."""
    jax.config.update("jax_enable_x64", True)
    findings: Findings = importlib.import_module(f"jaxmeta.papers.{paper}").reproduce(quick)
    figures = []
    for number, caption, figure, data in findings.exhibits:
        path = folder / f"{paper}_{number}.png"
        with atomic(path, force) as partial:
            figure.savefig(partial, format="png", dpi=120)
        described = in_real_parts(data).assign_attrs(paper=PAPERS[paper], caption=caption)
        netcdf.write(described, path.with_suffix(".nc"), force=force)
        image = base64.b64encode(path.read_bytes()).decode()
        figures.append(
            f'<figure><img alt="{escape(caption)}" src="data:image/png;base64,{image}">'
            f"<figcaption><b>Figure {number}.</b> {escape(caption)} "
            f"Data: <code>{path.stem}.nc</code></figcaption></figure>"
        )
    return findings.claims, f'<h2 id="{paper}">{escape(PAPERS[paper])}</h2>' + _table(
        findings.claims
    ) + "\n".join(figures)


def _table(claims: list[Claim]) -> str:
    rows = []
    for *texts, holds in claims:
        verdict = "holds" if holds else "fails"
        cells = "".join(f"<td>{escape(text)}</td>" for text in (*texts, verdict))
        rows.append(f'<tr class="{verdict}">{cells}</tr>')
    head = "<tr><th>Claim</th><th>The paper</th><th>Ours</th><th>Verdict</th></tr>"
    return "\n".join(["<table>", head, *rows, "</table>"])


def page(sections: Mapping[str, tuple[list[Claim], str]], quick: bool) -> str:
    """The whole report."""
    contents = "".join(
        f'<li><a href="#{paper}">{escape(PAPERS[paper])}</a>: '
        f"{sum(claim.holds for claim in claims)} of {len(claims)} claims hold</li>"
        for paper, (claims, _) in sections.items()
    )
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>The papers, reproduced</title><style>{_STYLE}</style><h1>The papers, "
        "reproduced</h1>"
        f"<p>Every figure was computed by jaxmeta on {'coarse' if quick else 'fine'} grids. The "
        "claims are in our words. Where a paper does not give a range or its random draws, the "
        "caption gives "
        f"ours.</p><ul>{contents}</ul>{''.join(html for _, html in sections.values())}</html>"
    )
