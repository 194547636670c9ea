"""`jaxmeta reproduce`"""

import functools
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Annotated, TypeVar

import jax
import typer
from rich.console import Console
from rich.progress import track

from jaxmeta.cli import cache
from jaxmeta.cli.terminal import Force
from jaxmeta.numerics.checks import UnknownNameError, require_known
from jaxmeta.papers import PAPERS

T = TypeVar("T")


def reproduce(
    paper: Annotated[
        str | None, typer.Argument(help=f"One of {', '.join(PAPERS)}; or all.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Use coarse grids.")] = False,
    out: Annotated[Path, typer.Option(help="The folder for the report, figures and data.")] = Path(
        "results"
    ),
    force: Force = False,
) -> None:
    """Redraw the papers' figures from our models, and check their claims.

    \b
    Examples:
      jaxmeta reproduce --quick
      jaxmeta reproduce hauzy --out hauzy
    """
    from jaxmeta.io.writing.output_files import require_writable
    from jaxmeta.numerics.storage import atomic
    from jaxmeta.papers import report

    papers = (
        list(PAPERS) if paper in (None, "all") else [str(paper).lower().removesuffix("-randrup")]
    )
    try:
        require_known("paper", papers[0], PAPERS)
    except UnknownNameError as error:
        raise typer.BadParameter(str(error)) from None
    earlier = [path for name in papers for path in report.existing_files(name, out)]
    require_writable([out / "report.html", *earlier], force)
    console = Console(highlight=False, markup=False, soft_wrap=True)
    finished = _each_paper(
        functools.partial(report.reproduce, quick=quick, folder=out, force=force), papers
    )
    found = dict(track(finished, "Reproducing", len(papers), console=console, transient=True))
    sections = {name: found[name] for name in papers}
    for name, (claims, _) in sections.items():
        console.print(
            f"{name}: {sum(claim.holds for claim in claims)} of {len(claims)} claims hold"
        )
        for claim in claims:
            if not claim.holds:
                console.print(
                    f"  fails: {claim.statement} Paper: {claim.paper}. Ours: {claim.ours}."
                )
    with atomic(out / "report.html", force) as partial:
        partial.write_text(report.page(sections, quick), encoding="utf-8")
    console.print(f"Wrote {out / 'report.html'}, with the figures and their data beside it")


def _each_paper(job: Callable[[str], T], papers: list[str]) -> Iterator[tuple[str, T]]:
    """Each paper with its result, as they finish."""
    # A process claims most of a GPU's memory, so there the papers take turns in this one.
    if jax.default_backend() != "cpu":
        yield from ((name, job(name)) for name in papers)
        return
    # The papers run side by side, and BLAS threads that wait for each other would slow them all.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # JAX has threads running, so a forked copy of this process could deadlock.
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(len(papers), spawn, _start_process) as pool:
        names = {pool.submit(job, name): name for name in papers}
        yield from ((names[future], future.result()) for future in as_completed(names))


def _start_process() -> None:
    cache.enable()
    warnings.showwarning = cache.replacing_damage(warnings.showwarning)
