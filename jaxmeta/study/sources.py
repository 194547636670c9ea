"""The [landscape] section, and parameters that come from tables of patches."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas

import jaxmeta as jm
from jaxmeta.landscape import labels
from jaxmeta.numerics.checks import require_known
from jaxmeta.study import settings
from jaxmeta.study.settings import Settings, arguments_of
from jaxmeta.study.spelling import as_keys, respelled

SHAPES = (
    *("complete", "ring", "chain", "star", "lattice"),
    *("random_geometric", "small_world", "scale_free", "river"),
    *("from_matrix", "from_edges", "from_coordinates", "from_distances"),
)


def read_landscape(section: Settings, folder: Path) -> tuple[jm.Landscape, list[Path]]:
    """The landscape, and the files that it came from."""
    if "file" in section and "shape" in section:
        raise ValueError("Give either a shape or a file, but not both.")
    reader = arguments_of(jm.read_landscape, without=["path"])
    if "file" in section:
        path = settings.path_from(folder, "file", section["file"])
        options = settings.checked(section, reader, own=["file"])
        files = [path]
        if isinstance(options.get("patches"), str):
            options["patches"] = settings.path_from(folder, "patches", options["patches"])
            files.append(options["patches"])
        with respelled(as_keys):
            return jm.read_landscape(path, **options), files
    if "shape" not in section:
        keys = {key for shape in SHAPES for key in arguments_of(getattr(jm.Landscape, shape))}
        settings.check_keys(section, ["shape", "file", *sorted(keys | set(reader))])
        raise ValueError(f"Give a file, or a shape: one of {', '.join(SHAPES)}.")
    require_known("shape", section["shape"], SHAPES)
    build = getattr(jm.Landscape, section["shape"])
    return build(**settings.checked(section, arguments_of(build), own=["shape"])), []


def with_published(given: Settings, folder: Path) -> tuple[Settings, list[Path]]:
    """A [model] section with any file of `feeding` or `stages` read, and those files."""
    given = dict(given)
    files: list[Path] = []
    if isinstance(given.get("feeding"), dict):
        section = given.pop("feeding")
        if "consumers" in given:
            section = {"consumers": given.pop("consumers")} | section
        web = _read("feeding", jm.read_web, section, folder, files)
        found = {"feeding": web["feeding"].to_numpy().tolist(), "consumers": web["consumers"]}
        given = _added(given, "feeding", found | {"names": list(web["feeding"].index)})
    if isinstance(given.get("stages"), dict):
        rates = _read("stages", jm.read_stages, given.pop("stages"), folder, files)
        found = {key: rates[key].to_numpy().tolist() for key in "SF"}
        if labels.are_names(names := list(rates["S"].index)):
            found["stages"] = names
        given = _added(given, "stages", found)
    return given, files


def _read(key: str, reader: Any, section: Settings, folder: Path, files: list[Path]) -> Any:
    """What `reader` gives for a table of its options. Its files are added to `files`."""
    with settings.within(key), respelled(as_keys):
        arguments = arguments_of(reader, without=["path"])
        settings.check_keys(section, ["file", *arguments], ["file"])
        paths = {
            x: settings.path_from(folder, x, section[x]) for x in ("file", "F", "C") if x in section
        }
        files += paths.values()
        path = paths.pop("file")
        return reader(path, **settings.checked(section, arguments, own=["file"]) | paths)


def _added(given: Settings, key: str, found: Settings) -> Settings:
    if twice := [name for name in found if name in given]:
        raise ValueError(f"The file of {key} gives {twice[0]}, so do not give that as well.")
    return given | found


def read_parameter(
    name: str, given: Settings, landscape: jm.Landscape, folder: Path
) -> tuple[np.ndarray, Path]:
    """The values of { file = ..., column = ... }, with the patches last, and that file."""
    reader = arguments_of(jm.read_patches, without=["path", "landscape", "columns"])
    settings.check_keys(given, ["file", "column", *reader], ["file"])
    path = settings.path_from(folder, "file", given["file"])
    options = settings.checked(given, reader, own=["file", "column"])
    wanted = given.get("column", name)
    columns = dict.fromkeys(x for x in jax.tree.leaves(wanted) if isinstance(x, str))
    if not columns:
        raise ValueError(f"column must name a column in quotes, but got {wanted!r}.")
    with respelled(as_keys):
        table = jm.read_patches(path, landscape, columns=list(columns), **options)
    return columns_of(table, wanted, path), path


def columns_of(table: pandas.DataFrame, wanted: Any, path: Path) -> np.ndarray:
    """A column by name, or nested lists of columns and of numbers that all patches share."""
    if isinstance(wanted, list):
        parts = [columns_of(table, entry, path) for entry in wanted]
        if len({part.shape for part in parts}) != 1:
            raise ValueError(f"column must have rows of equal length, but got {wanted!r}.")
        return np.stack(parts)
    if not isinstance(wanted, str):
        return np.full(len(table), settings.typed("column", wanted, str | float), float)
    given = table[wanted]
    values = np.asarray(pandas.to_numeric(given, errors="coerce"), float)
    if (bad := np.flatnonzero(np.isnan(values))).size:
        shown = ", ".join(f"{str(table.index[i])!r} ({given.iloc[i]})" for i in bad[:10])
        raise ValueError(
            f"{path}: the column {wanted!r} has no number for {len(bad):,} of the patches: {shown}."
        )
    return values
