"""`jaxmeta demo`"""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich import box
from rich.console import Console
from rich.table import Table

if TYPE_CHECKING:
    import xarray


def demo(
    out: Annotated[Path, typer.Option(help="The folder for the figures and numbers.")] = Path(
        "results"
    ),
) -> None:
    """Compute how dispersal shifts two stability thresholds, with their exact derivatives."""
    from jaxmeta.io import netcdf
    from jaxmeta.papers import hauzy, marleau

    out.mkdir(parents=True, exist_ok=True)
    console = Console(highlight=False)
    # Nearly all of the time is compilation, and one model can be traced while the other compiles.
    with console.status("Compiling and computing"), ThreadPoolExecutor() as pool:
        jobs = [pool.submit(hauzy.enrichment_thresholds), pool.submit(marleau.diffusion_thresholds)]
        enrichment, diffusion = (job.result() for job in jobs)

    rows = enrichment.sel(alpha=1).sel(d=[1e-4, 1e-2, 1, 1e2, 1e4], method="nearest")
    title = "Enrichment of one of two patches at which predator and prey cycle"
    console.print(_table(title, rows, "E_thr", ["d_N", "d_P", "K0", "m"]))
    title = "Nutrient diffusion at which two food chains cycle (stock S = 8)"
    console.print(_table(title, diffusion.sel(S=8), "d_N,crit", ["S", "eps_A", "eps_C"]))

    for name, data, figure in (
        ("enrichment_threshold", enrichment, hauzy.figure_1(enrichment)),
        ("diffusion_threshold", diffusion, marleau.figure_6(diffusion)),
    ):
        figure.savefig(out / f"{name}.png", dpi=150)
        netcdf.write(data, out / f"{name}.nc")
        console.print(f"Wrote {out / name}.png and .nc", markup=False, soft_wrap=True)


def _table(title: str, rows: "xarray.Dataset", quantity: str, parameters: list[str]) -> Table:
    (axis,) = rows["value"].dims
    table = Table(str(axis), title=title, box=box.SIMPLE_HEAD, min_width=len(title))
    for heading in (quantity, "kind", *(f"∂/∂{name}" for name in parameters)):
        table.add_column(heading, justify="right")
    for i in range(rows.sizes[axis]):
        row = rows.isel({axis: i})
        label = row[axis].item()
        table.add_row(
            label if isinstance(label, str) else f"{label:g}",
            f"{row['value'].item():.6f}",
            row["kind"].item(),
            *(f"{row[f'by_{name}'].item():.4g}" for name in parameters),
        )
    return table
