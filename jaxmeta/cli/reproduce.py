"""`jaxmeta reproduce`"""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import track

from jaxmeta.cli import cache
from jaxmeta.cli.terminal import Force
from jaxmeta.numerics.checks import UnknownNameError, require_known
from jaxmeta.papers import PAPERS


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
    # The papers run side by side, and BLAS threads that wait for each other would slow them all.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # JAX has threads running, so a forked copy of this process could deadlock.
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(len(papers), spawn, cache.enable) as pool:
        jobs = {name: pool.submit(report.reproduce, name, quick, out, force) for name in papers}
        for _ in track(
            as_completed(jobs.values()), "Reproducing", len(jobs), console=console, transient=True
        ):
            pass
    sections = {name: job.result() for name, job in jobs.items()}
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
