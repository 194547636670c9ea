"""Parameters of patches: from a table, from a map's attributes, or from a raster."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmeta.io import conditions
from jaxmeta.io.containers.opening import Opened, open_one
from jaxmeta.io.errors import fault, option
from jaxmeta.io.libraries import pd, shapely
from jaxmeta.io.maps import cells, features
from jaxmeta.io.maps.features import Features
from jaxmeta.io.maps.rasters import Raster
from jaxmeta.io.patch_names import name_column, nearly_match, patch_names, unfit_columns
from jaxmeta.io.tables.frames import as_frame, as_list, chosen_columns
from jaxmeta.io.tables.table import Names, Storage, Table, are_whole, same_names
from jaxmeta.landscape import Landscape
from jaxmeta.landscape.origin import Cells, origin_of


def read_patches(
    path: Any,
    landscape: Landscape | None = None,
    *,
    name: str | int | None = None,
    columns: Sequence[str] | None = None,
    geographic: bool | None = None,
    where: str | None = None,
    select: str | int | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> "pd.DataFrame":
    """Parameters of each patch, indexed by patch name and in the order of `landscape`.

    `name` is the column of patch names. `columns` keeps only these columns, spelled as given. A
    map gives its attributes and each patch's `area`, `x` and `y`. A raster gives its `value`.
    `geographic` says whether a map's coordinates are degrees, where it does not or is wrong.

    >>> import pandas as pd
    >>> river = jm.Landscape.from_edges([("spring", "pool")])
    >>> table = pd.DataFrame({"patch": ["pool", "spring"], "K0": [20, 10]})
    >>> jm.read_patches(table, river)["K0"].to_dict()
    {'spring': 10.0, 'pool': 20.0}
    """
    if landscape is not None and not isinstance(landscape, Landscape):
        raise TypeError(f"landscape must be a Landscape, but got {type(landscape).__name__}.")
    columns = as_list(columns)
    storage = Storage(header, encoding, delimiter, decimal, sheet, select, where)
    file, content = opened = open_one(path, storage)
    if isinstance(content, Raster):
        if name is not None or (landscape is not None and (where, geographic) != (None, None)):
            raise fault(file, "the landscape says which cells are patches. Drop the other options.")
        layout = origin_of(landscape).layout if landscape is not None else None
        layout = cells.of_raster(file, content, where, geographic) if landscape is None else layout
        frame, names = _of_raster(file, content, layout, columns), None
    else:
        if mapped := isinstance(content, Features):
            geographic = _overruling(content, landscape) if geographic is None else geographic
            opened = Opened(file, _with_geometry(file, content, name, geographic))
        table = opened.table(storage)
        table = table.rows(conditions.chosen_rows(table))
        taken = list(chosen_columns(table, columns, None).values()) if columns else []
        key = _key(table, name, taken + (unfit_columns(table) if mapped else []), landscape)
        table, names = _join(table, key, landscape)
        # A map's attributes come as a whole, and most have nothing to do with the model.
        frame = as_frame(table, chosen_columns(table, columns, key), gaps=mapped and not columns)
    return frame.set_axis(pd.Index(names or list(map(str, range(len(frame)))), name="patch"))


def _of_raster(file: str, raster: Raster, layout: Any, columns: list[str]) -> "pd.DataFrame":
    if not isinstance(layout, Cells):
        raise fault(file, "a raster gives values only to a landscape that was read from a raster.")
    known = {"value": layout.mean(raster.under(file, layout)), "area": cells.areas(layout)}
    known["x"], known["y"] = layout.points.T
    if not columns:
        return pd.DataFrame(known)
    if len({x.casefold() for x in columns} - {"area", "x", "y"}) > 1:
        raise fault(file, f"a raster has one value for each cell, but the columns are {columns}.")
    # The value takes whatever name it is asked for by.
    return pd.DataFrame({x: known.get(x.casefold(), known["value"]) for x in columns})


def _with_geometry(
    file: str, found: Features, name: Any, geographic: bool | None
) -> "pd.DataFrame":
    """The attributes with the area and centroid, which yield their names to the file's own."""
    placed, table = found.placed(), found.table(name)
    shapes = found.shapes(file, geographic, placed)
    measures = np.full((3, len(placed)), np.nan)
    measures[:, placed] = features.areas(shapes), *shapes.points.T
    taken = {str(title).casefold() for title in table.columns}
    for title, values in zip(("area", "x", "y"), measures, strict=True):
        if title != "area" or np.nansum(values) > 0:
            table[f"map_{title}" if title in taken else title] = values
    return table


def _overruling(found: Features, landscape: Landscape | None) -> bool | None:
    """The landscape's `geographic`, if it was read from these features and overruled them."""
    layout = None if landscape is None else origin_of(landscape).layout
    if layout is None or layout.reference.crs == found.crs or isinstance(layout, Cells):
        return None
    corners = shapely.total_bounds(found.geometries).reshape(2, 2)
    inside = ((corners[0] <= layout.points) & (layout.points <= corners[1])).all()
    return layout.reference.geographic if inside else None


def _key(table: Table, name: Any, taken: list[int], landscape: Landscape | None) -> int | None:
    if landscape is None or not isinstance(landscape.labels, range):
        return name_column(table, name, taken, () if landscape is None else landscape.names)
    key = name_column(table, name, taken)
    bare = table.header is None and table.width > 1 and 0 not in taken
    return 0 if key is None and bare and _numbering(table[0], landscape.patches) else key


def _numbering(names: list[str], patches: int) -> Names:
    """The numbers from 0 or from 1, if the names are those in any order."""
    counts = ([str(start + i) for i in range(patches)] for start in (0, 1))
    return next((numbers for numbers in counts if same_names(names, numbers)), None)


def _join(table: Table, key: int | None, landscape: Landscape | None) -> tuple[Table, Names]:
    """The table with a row for each of the landscape's patches in turn, and what to call them."""
    if landscape is None:
        return table, None if key is None else patch_names(table, key)
    own, origin = list(landscape.names), origin_of(landscape)
    if key is not None and not isinstance(landscape.labels, range):
        table = table.rows(np.array([x not in origin.left_out for x in table.names([key])[:, 0]]))
        names = patch_names(table, key)
        remedy = f"To keep those with no link, read the links with {option('patches', table.file)}."
        remedy *= set(own) < set(names) and origin.layout is None
        return table.rows(table.order(names, own, "the file", "the landscape", remedy=remedy)), own
    if origin.kept is not None and len(origin.kept) == len(table):
        table = table.rows(origin.kept)
    names = None if key is None else patch_names(table, key)
    if len(table) != len(own):
        raise table.fault(f"there are {len(table)} rows, but the landscape has {len(own)} patches.")
    if names is None:
        return table, own
    numbers = _numbering(names, len(own))
    shuffled = are_whole(names) and (np.diff(np.array(names, float)) < 0).any()
    if numbers is None and shuffled and origin.kept is None:
        # Numbers that are out of order must say where each row belongs.
        numbers = [str(int("0" not in names) + i) for i in range(len(own))]
        numbers = numbers if nearly_match(names, numbers) else None
    if numbers is not None:
        return table.rows(table.order(names, numbers, "the file", "the landscape")), own
    # A model would take names that include some of the patches' numbers for a failed match.
    return table, own if set(names) & set(own) else names
