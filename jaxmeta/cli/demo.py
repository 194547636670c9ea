"""`jaxmeta demo`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich import box
from rich.console import Console
from rich.table import Table

from jaxmeta.cli.terminal import Force, say

if TYPE_CHECKING:
    import xarray

_NAMES = "enrichment_threshold", "diffusion_threshold"
_VARIED = "E", "alpha", "d_N", "d_P", "S", "E_N", "eps_A", "eps_C"


def demo(
    out: Annotated[Path, typer.Option(help="The folder for the figures and numbers.")] = Path(
        "results"
    ),
    force: Force = False,
) -> None:
    """Compute how dispersal shifts two stability thresholds, with their exact derivatives.

    \b
    Example:
      jaxmeta demo --out results --force
    """
    from jaxmeta.io.writing import netcdf
    from jaxmeta.io.writing.output_files import require_writable
    from jaxmeta.numerics.storage import atomic
    from jaxmeta.papers import hauzy, marleau
    from jaxmeta.papers.hauzy.runs import make_model as predator_prey
    from jaxmeta.papers.marleau.runs import make_model as nutrient_chain

    require_writable([out / f"{name}.{kind}" for name in _NAMES for kind in ("png", "nc")], force)
    console = Console(highlight=False)
    with console.status("Computing"):
        enrichment = hauzy.enrichment_thresholds()
        diffusion = marleau.diffusion_thresholds()

    rows = enrichment.sel(alpha=1).sel(d=[1e-4, 1e-2, 1, 1e2, 1e4], method="nearest")
    title = "Enrichment of one of two patches at which predator and prey cycle"
    console.print(_table(title, rows, "E_thr", ["d_N", "d_P", "K0", "m"]))
    title = "Nutrient diffusion at which two food chains cycle (stock S = 8)"
    console.print(_table(title, diffusion.sel(S=8), "d_N,crit", ["S", "eps_A", "eps_C"]))

    for name, data, figure, model in (
        (_NAMES[0], enrichment, hauzy.figure_1(enrichment), predator_prey()),
        (_NAMES[1], diffusion, marleau.figure_6(diffusion), nutrient_chain()),
    ):
        with atomic(out / f"{name}.png", force) as partial:
            figure.savefig(partial, format="png", dpi=150)
        fixed = {key: x for key, x in model.parameters.items() if key not in _VARIED}
        netcdf.write(data, out / f"{name}.nc", force=force, parameters=fixed)
        say(f"Wrote {out / name}.png and .nc")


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
