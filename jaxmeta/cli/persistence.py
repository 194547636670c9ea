"""`jaxmeta persistence`"""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import jax
import numpy as np
import typer

import jaxmeta as jm
from jaxmeta.cli.terminal import Force, report_files, say, show_table, working
from jaxmeta.io.errors import FileError, quoted
from jaxmeta.landscape.origin import origin_of
from jaxmeta.numerics import checks
from jaxmeta.study.spelling import as_flags, respelled
from jaxmeta.sweep import memo
from jaxmeta.sweep.compilation import digest

if TYPE_CHECKING:
    from jaxmeta.analysis.persistence import Persistence


def _option(text: str, *flags: str, metavar: str | None = None) -> Any:
    return typer.Option(*flags, help=text, metavar=metavar, show_default=False)


def persistence(
    file: Annotated[
        Path, typer.Argument(help="A matrix, edge list, table of coordinates, map or raster.")
    ],
    R: Annotated[
        str,
        _option(
            "Offspring in a lifetime, before they disperse: one number, or a table, map or raster.",
            "--R",
            metavar="NUMBER|FILE",
        ),
    ],
    source: Annotated[
        str | None, _option("Where movement in a matrix starts.", metavar="row|column")
    ] = None,
    top: Annotated[int, typer.Option(min=0, help="How many patches and links to list.")] = 5,
    as_json: Annotated[bool, _option("Print one JSON object.", "--json")] = False,
    out: Annotated[
        list[Path] | None,
        _option(
            "A .nc or .csv file for all the results, a .gpkg or .tif map of those by patch, or a "
            ".png, .pdf or .svg figure of the map. May be repeated.",
            metavar="FILE",
        ),
    ] = None,
    force: Force = False,
    format: Annotated[
        str | None, _option("matrix, edges, coordinates or distances, if unclear.")
    ] = None,
    kernel: Annotated[str | None, _option("exponential, gaussian or fat_tailed.")] = None,
    scale: Annotated[
        str | None,
        _option("The kernel's distance: in the map's unit, in km for degrees, or like 5km."),
    ] = None,
    cutoff: Annotated[str | None, _option("The distance beyond which there is no link.")] = None,
    geographic: Annotated[
        bool | None,
        _option("Whether coordinates are longitude and latitude.", "--geographic/--no-geographic"),
    ] = None,
    weight: Annotated[str | None, _option("The column of an edge list's weights.")] = None,
    columns: Annotated[str | None, _option("The two columns: SOURCE,TARGET or X,Y.")] = None,
    name: Annotated[str | None, _option("The column or attribute of patch names.")] = None,
    directed: Annotated[
        bool | None, _option("Whether each edge runs one way.", "--directed/--no-directed")
    ] = None,
    between: Annotated[
        str | None, _option("Where distances run.", metavar="centroids|edges")
    ] = None,
    neighbours: Annotated[int | None, _option("Those of a raster's cell.", metavar="4|8")] = None,
    merge: Annotated[bool | None, _option("Make each connected area one patch.", "--merge")] = None,
    patches: Annotated[
        Path | None, _option("A table or map of all the patches of these links.", metavar="FILE")
    ] = None,
    missing: Annotated[
        str | None, _option("Leave out what has no place or weight.", metavar="drop")
    ] = None,
    where: Annotated[
        str | None, _option('The rows or cells to keep, like habitat=reef or "value>0.5".')
    ] = None,
    select: Annotated[str | None, _option("The object, layer or band in the file.")] = None,
    header: Annotated[
        bool | None, _option("Whether the first row holds names.", "--header/--no-header")
    ] = None,
    encoding: Annotated[str | None, _option("The text's encoding, such as cp1252.")] = None,
    delimiter: Annotated[str | None, _option("The character between cells.")] = None,
    decimal: Annotated[str | None, _option("The decimal mark.", metavar=".|,")] = None,
    sheet: Annotated[str | None, _option("The sheet of a workbook.")] = None,
    R_column: Annotated[str | None, _option("The column of R in its table.", "--R-column")] = None,
    R_name: Annotated[str | None, _option("The column of its patch names.", "--R-name")] = None,
    R_geographic: Annotated[
        bool | None, _option("--geographic, for a map of R.", "--R-geographic/--no-R-geographic")
    ] = None,
    R_where: Annotated[str | None, _option("--where, for the table of R.", "--R-where")] = None,
    R_select: Annotated[str | None, _option("--select, for that table.", "--R-select")] = None,
    R_header: Annotated[
        bool | None, _option("--header, for that table.", "--R-header/--no-R-header")
    ] = None,
    R_encoding: Annotated[
        str | None, _option("--encoding, for that table.", "--R-encoding")
    ] = None,
    R_delimiter: Annotated[
        str | None, _option("--delimiter, for that table.", "--R-delimiter")
    ] = None,
    R_decimal: Annotated[str | None, _option("--decimal, for that table.", "--R-decimal")] = None,
    R_sheet: Annotated[str | None, _option("--sheet, for that table.", "--R-sheet")] = None,
) -> None:
    """Find whether a population persists on a landscape, and which patches and links matter.

    It persists exactly when chi, its offspring per generation after dispersal, exceeds 1.

    \b
    Examples:
      jaxmeta persistence reefs.csv --source row --R 1
      jaxmeta persistence reefs.csv --source row --R patches.csv --R-column fecundity --json
      jaxmeta persistence ponds.csv --kernel exponential --scale 300 --R 0.2 --out ponds.nc
      jaxmeta persistence habitat.tif --R 0.3 --out matters.tif --out matters.png
    """
    from jaxmeta.io.writing import output
    from jaxmeta.study import maps

    paths = out or []
    number = _number(R)
    table = _given(
        column=R_column,
        name=R_name,
        geographic=R_geographic,
        where=R_where,
        select=R_select,
        header=R_header,
        encoding=R_encoding,
        delimiter=R_delimiter,
        decimal=R_decimal,
        sheet=R_sheet,
    )
    if table and number is not None:
        raise ValueError(f"--R-{next(iter(table))} applies to a table, but --R is the number {R}.")
    reading = _given(
        source=source,
        format=format,
        kernel=kernel,
        scale=_length(scale),
        cutoff=_length(cutoff),
        geographic=geographic,
        weight=weight,
        columns=columns,
        name=name,
        directed=directed,
        between=between,
        neighbours=neighbours,
        merge=merge,
        patches=patches,
        missing=missing,
        where=where,
        select=select,
        header=header,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        sheet=sheet,
    )
    output.check(paths, force, [x for x in (file, patches, Path(R)) if x and x.exists()])
    with working("Reading and computing"):
        with respelled(as_flags):
            landscape = jm.read_landscape(file, **reading)
        maps.check(paths, landscape)
        rates = _table_of_R(Path(R), landscape, **table) if number is None else np.array(number)
        arrays, structure = jax.tree.flatten(landscape)
        result = memo.once(
            digest("persistence", str(structure), rates, *arrays),
            lambda: jm.persistence(
                jm.models.StageStructured(landscape, [[0]], rates[..., None, None])
            ),
        )
        summary = _summary(result, landscape, top)
    if as_json:
        typer.echo(json.dumps(_finite(summary), allow_nan=False))
    elif result.ok:
        _show(summary)
    if paths:
        with working("Writing"):
            written = _save(
                result, landscape, rates, paths, force, {"file": file, "R": R} | reading
            )
        report_files(written, output.companions(paths), stderr=as_json)
    if not result.ok:
        raise ValueError(str(result.status))


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _length(text: str | None) -> float | str | None:
    """A number, or else text that may have a unit."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _number(text: str) -> float | None:
    """The value of --R, or None if it names a file."""
    try:
        value = float(text)
    except ValueError:
        if not Path(text).exists():
            raise ValueError(
                f"--R must be a number, such as 1.5, or a file, but there is no file {text!r}."
            ) from None
        return None
    checks.require("--R", value, checks.NONNEGATIVE)
    return value


def _table_of_R(
    path: Path, landscape: jm.Landscape, column: str | None = None, **options: Any
) -> np.ndarray:
    from jaxmeta.study.sources import columns_of

    # The advice on --patches is for the landscape.
    with respelled(lambda message: as_flags(message, "R-").replace("--R-patches", "--patches")):
        try:
            table = jm.read_patches(path, landscape, columns=[column or "R"], **options)
        except FileError:
            if column:
                raise
            table = jm.read_patches(path, landscape, **options)
    if len(table.columns) != 1:
        raise ValueError(
            f"{path} has no one column R. Choose from {quoted(table.columns)} with --R-column."
        )
    rates = columns_of(table, str(table.columns[0]), path)
    for i in np.flatnonzero(~checks.NONNEGATIVE.contains(rates))[:1]:
        checks.require(f"{path}: R of {landscape.names[i]!r}", rates[i], checks.NONNEGATIVE)
    return rates


def _summary(result: "Persistence", landscape: jm.Landscape, top: int) -> dict[str, Any]:
    names = landscape.labels
    origin = origin_of(landscape)
    elasticity = np.asarray(result.patch_elasticity)
    stable = np.asarray(result.stable_distribution)
    value = np.asarray(result.reproductive_value)
    patches = _leading(elasticity, top)
    places = origin.layout.points[patches].tolist() if origin.layout else [()] * len(patches)
    sources, targets, weights, by_link = map(
        np.asarray,
        (result.link_source, result.link_target, result.link_weight, result.link_elasticity),
    )
    return {
        "chi": float(result.chi),
        "persists": bool(result.persists) if result.ok else None,
        "lower_bound": float(result.lower_bound),
        "upper_bound": float(result.upper_bound),
        "ok": bool(result.ok),
        "status": str(result.status),
        "read_from": origin.reading,
        "patches": landscape.patches,
        "links": int(np.count_nonzero(weights)),
        "lonely_links": int(np.count_nonzero(result.lonely)),
        "strong_components": len(np.unique(result.component)),
        "top_patches": [
            {
                "patch": str(names[i]),
                **dict(zip("xy", place, strict=False)),
                "elasticity": float(elasticity[i]),
                "stable_distribution": float(stable[0, i]),
                "reproductive_value": float(value[0, i]),
            }
            for i, place in zip(patches, places, strict=True)
        ],
        "top_links": [
            {
                "source": str(names[sources[i]]),
                "target": str(names[targets[i]]),
                "weight": float(weights[i]),
                "elasticity": float(by_link[i]),
            }
            for i in _leading(by_link, top)
        ],
    }


def _leading(values: np.ndarray, top: int) -> list[int]:
    """Where the greatest of the positive values are, without sorting millions of others."""
    found = np.flatnonzero(values > 0)
    if len(found) > top > 0:
        found = found[values[found] >= np.partition(values[found], -top)[-top]]
    return found[np.argsort(-values[found], kind="stable")][:top].tolist()


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(x) for key, x in value.items()}
    if isinstance(value, list):
        return [_finite(x) for x in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _show(summary: dict[str, Any]) -> None:
    verdict = "persists" if summary["persists"] else "does not persist"
    say(f"chi = {summary['chi']:.11g}: the population {verdict}.")
    say(
        "Patches: {patches:,}. Links: {links:,}, of which {lonely_links:,} are lonely (on no "
        "cycle). Strong components: {strong_components:,}.".format(**summary)
    )
    say(f"Read from {summary['read_from']}.")
    if summary["links"] == summary["lonely_links"]:
        say("No link is on a cycle, so no R is large enough for the population to persist.")
    for kind in ("patches", "links"):
        if rows := summary[f"top_{kind}"]:
            show_table(
                [name.replace("_", " ") for name in rows[0]],
                [list(row.values()) for row in rows],
                f"The {kind} that matter most, by the elasticity of chi",
            )


def _save(
    result: "Persistence",
    landscape: jm.Landscape,
    rates: np.ndarray,
    paths: list[Path],
    force: bool,
    flags: dict[str, Any],
) -> list[Path]:
    import xarray

    from jaxmeta.io.writing import netcdf, output
    from jaxmeta.study import maps

    data = result.to_xarray().squeeze("stage", drop=True)
    data.attrs.update(
        model="StageStructured", analysis="persistence", options=netcdf.as_attribute(flags)
    )
    parameters = {"S": 0.0, "R": xarray.Variable("patch", rates) if rates.ndim else rates}
    written = []
    if output.tables_among(paths):
        tables = output.with_named_links(data)
        written = output.save(tables, paths, "patch_elasticity", force=force, parameters=parameters)
    return written + maps.save(data, paths, "patch_elasticity", landscape, force=force)
