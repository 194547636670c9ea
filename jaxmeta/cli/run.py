"""`jaxmeta run`"""

import contextlib
import shutil
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from jaxmeta.analysis.shared.labels import Status
from jaxmeta.cli.terminal import Force, console, report_files, say, show_table, working
from jaxmeta.landscape.origin import origin_of
from jaxmeta.numerics.checks import required

if TYPE_CHECKING:
    import xarray

_ROWS = 20
_UNSHOWN = ("status", "ok", "ts", "closed", "special_status", "special_ok", "special_index")
# These statuses are findings about the model, and not failures of the method.
_ANSWERS = ("ok", "stays_stable", "stays_unstable", "immortal")


def run(
    study: Annotated[Path, typer.Argument(help="A study file, as `jaxmeta init` writes.")],
    out: Annotated[
        list[Path] | None,
        typer.Option(
            help="A .nc or .csv file, or a map, in place of the study's. May be repeated.",
            metavar="FILE",
        ),
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Check the study and its files, and compute nothing.")
    ] = False,
    store: Annotated[
        Path | None,
        typer.Option(
            help="A Zarr folder that keeps a grid's points as they finish.", metavar="FOLDER"
        ),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(help="The address of a Dask scheduler to run a grid on.", metavar="ADDRESS"),
    ] = None,
    force: Force = False,
) -> None:
    """Run any model and analysis, over a grid of parameters.

    A grid that is interrupted resumes where it stopped.

    \b
    Examples:
      jaxmeta run study.toml
      jaxmeta run study.toml --check
      jaxmeta run study.toml --out thresholds.csv --force
    """
    from jaxmeta.io.writing import output
    from jaxmeta.study import maps
    from jaxmeta.study.file import read_study
    from jaxmeta.study.record import Record
    from jaxmeta.study.run import compute, first_refusal, main_variable, rehearse
    from jaxmeta.study.settings import within

    with working("Reading"):
        plan = read_study(study)
        record = Record.of(plan)
    paths = out or plan.outputs
    output.check(paths, force, plan.inputs)
    maps.check(paths, plan.landscape, plan.moves_patches)
    if (store or scheduler) and not plan.grid:
        raise ValueError(f"--store and --scheduler are for a [grid], but {study} has none.")
    kept = store or plan.store
    scratch = None if kept else paths[0].with_name(f"{paths[0].name}.unfinished")
    sizes = sorted({x.patches for x in plan.landscapes})
    extent = " to ".join(f"{x:,}" for x in dict.fromkeys(sizes[:1] + sizes[-1:]))
    say(
        f"{plan.analysis_name} of {plan.model_name}"
        + (f" on {extent} patches" if plan.landscape else "")
        + (f", at {plan.points:,} points of {' x '.join(plan.grid)}" if plan.grid else "")
    )
    if plan.landscape and (reading := origin_of(plan.landscape).reading):
        say(f"Read from {reading}.")
    with within(f"{study}: [analysis]"):
        if check:
            rehearse(plan, to_files=bool(paths))
            say("The study has no mistakes.")
            return
        if plan.grid:
            data = _over_grid(plan, kept, scratch, scheduler, force, bool(paths))
        else:
            with working("Computing"):
                data = compute(plan)
    with working("Writing"):
        if paths and plan.grid:
            data.load()
        written = record.save(data, paths, force) if paths else []
    if scratch and plan.grid and scratch.exists():
        shutil.rmtree(scratch)
    _preview(data, main_variable(plan, data))
    answered = _summarise(data)
    if refusal := first_refusal(plan, data):
        say(refusal)
    report_files([*written, kept] if kept else written, output.companions(paths))
    if not answered:
        raise typer.Exit(1)


def _over_grid(
    plan: Any, kept: Path | None, scratch: Any, scheduler: str | None, force: bool, to_files: bool
) -> "xarray.Dataset":
    """Into the store that the user has asked to be `kept`, or else into a `scratch` one."""
    from jaxmeta.study.run import compute
    from jaxmeta.sweep.store import DifferentStudyError

    cluster = required("distributed", "cluster").Client(scheduler) if scheduler else None

    def computed() -> "xarray.Dataset":
        progress = console(stderr=True).is_terminal
        store = kept or scratch
        must_store = kept is not None or scratch.exists()
        return compute(plan, progress, store, cluster, to_files, must_store)

    with cluster or contextlib.nullcontext():
        try:
            return computed()
        except DifferentStudyError:
            if kept or not force:
                raise
            shutil.rmtree(scratch)
            return computed()


def _preview(data: "xarray.Dataset", main: str) -> None:
    """The first rows of the special points, or else of the main table."""
    main = "special_value" if "special_value" in data else main
    shape = data[main].shape
    size = data[main].size
    if not size:
        say("There are no special points." if main == "special_value" else f"{main} is empty.")
        return
    dimensions = set(data[main].dims)
    data = data.assign_coords({name: data[name].variable for name in dimensions})
    names = [
        name
        for name, values in data.variables.items()
        if set(values.dims) <= dimensions and name not in _UNSHOWN
    ]
    names.sort(key=lambda name: (name not in data.coords, _rank(data[main].dims, name)))
    rows = []
    for flat in range(min(size, _ROWS)):
        index = dict(zip(data[main].dims, np.unravel_index(flat, shape), strict=True))
        rows.append([data[name].isel(index, missing_dims="ignore").item() for name in names])
    show_table([str(name).removeprefix("special_") for name in names], rows)
    say(f"... and {size - _ROWS:,} more rows\n" if size > _ROWS else "")


def _rank(dimensions: tuple[object, ...], name: object) -> int:
    return dimensions.index(name) if name in dimensions else len(dimensions)


def _summarise(data: "xarray.Dataset") -> bool:
    """Count the points by status. Returns whether any has an answer."""
    words = {sentence: word for word, sentence in Status.vocabulary.items()}
    counts = Counter(data["status"].values.ravel())
    del counts[Status.vocabulary["unused"]]
    for sentence, count in counts.most_common():
        # A store may hold a sentence as an earlier version worded it.
        word = words.get(sentence, "failed")
        detail = "" if word in ("ok", "invalid") else f". {sentence}"
        say(f"{count:,} of {counts.total():,} {word}{detail}")
    return any(words.get(sentence) in _ANSWERS for sentence in counts)
