"""Landscapes whose patches have places: coordinates, points, polygons and a raster's cells."""

from collections.abc import Sequence

import numpy as np

from jaxmeta.io import conditions
from jaxmeta.io.containers.opening import Opened
from jaxmeta.io.errors import listed, option, shown, warn
from jaxmeta.io.libraries import pd
from jaxmeta.io.maps import cells
from jaxmeta.io.maps.features import Features
from jaxmeta.io.maps.rasters import Raster
from jaxmeta.io.maps.references import DEGREES, Ground
from jaxmeta.io.patch_names import name_column, patch_names, unfit_columns
from jaxmeta.io.request import KERNEL, Kernel, Request
from jaxmeta.io.tables import headings
from jaxmeta.io.tables.table import Names, Storage, Table, as_names
from jaxmeta.landscape import Landscape
from jaxmeta.landscape.landscape import both_ways
from jaxmeta.landscape.links import check_patches
from jaxmeta.landscape.origin import Cells, Origin, Reference, Shapes, with_origin

_PLACED = (*KERNEL, "geographic", "where")
DROP = f"To leave such patches out, give {option('missing', 'drop')}."


def of_table(table: Table, request: Request, kept: np.ndarray) -> Landscape:
    """From two columns of coordinates."""
    request.require_only(table.file, "coordinates", [*_PLACED, "columns", "name", "missing"])
    return _linked(table.file, request, *read_coordinates(table, request, kept))


def of_features(opened: Opened, request: Request) -> Landscape:
    """From points or polygons."""
    used = [*_PLACED, "name", "missing", "between"]
    used += ["format"] * (request.format == "coordinates")
    request.require_only(opened.file, "a map of points or polygons", used)
    return _linked(opened.file, request, *read_features(opened, request))


def read_features(
    opened: Opened, request: Request, known: Sequence[str] = ()
) -> tuple[Origin, Names]:
    """The places of features and their names, of which some may be `known` already."""
    features: Features = opened.content
    attributes = features.table(request.name)
    attributes = attributes if attributes.shape[1] else attributes.assign(attributes=pd.NA)
    table = Opened(opened.file, attributes).table(Storage(where=request.where))
    kept = conditions.chosen_rows(table)
    if len(absent := np.flatnonzero(kept & ~features.placed())):
        if request.missing != "drop" or len(absent) == kept.sum():
            numbers = listed(map(str, absent + 1), len(absent))
            remedy = DROP * bool(len(absent) < kept.sum())
            raise table.fault(f"features {numbers} have no geometry that can be read.", remedy)
        kept[absent] = False
    shapes = features.shapes(opened.file, request.geographic, kept)
    rows = table.rows(kept)
    key = name_column(rows, request.name, unfit_columns(rows), known)
    return _with_names(table, key, Origin("a map of features", shapes), kept)


def of_raster(file: str, raster: Raster, request: Request) -> Landscape:
    """From the cells of habitat, or from the areas that they form."""
    neighbours = request.neighbours or 4
    if request.merge:
        reading = f"a raster's areas of habitat, of cells that touch by {neighbours} neighbours"
        request.require_only(file, "a raster", [*_PLACED, "merge", "neighbours", "between"])
    elif request.given & set(KERNEL):
        reading = "a raster's cells of habitat"
        request.require_only(file, "a raster's cells with a kernel", _PLACED)
    else:
        reading = f"a raster's cells of habitat, each linked to {neighbours} neighbours"
        request.require_only(file, "a raster's cells", ["geographic", "where", "neighbours"])
    merge = neighbours if request.merge else None
    layout = cells.of_raster(file, raster, request.where, request.geographic, merge)
    patches = check_patches(layout.patch.max() + 1)
    height, width = layout.patch.shape
    habitat = np.count_nonzero(layout.patch >= 0)
    reading += f", {habitat:,} of {height:,} x {width:,} cells with {request.where or 'value>0'}"
    origin = Origin(reading + ", with no placement" * (raster.placement is None), layout)
    if request.merge or request.given & set(KERNEL):
        return _linked(file, request, origin, None)
    return with_origin(both_ways(cells.touching(layout, neighbours), patches), origin)


def _linked(file: str, request: Request, origin: Origin, names: Names) -> Landscape:
    """By a kernel of the distances between the origin's places."""
    layout = origin.layout
    assert isinstance(layout, Shapes | Cells)
    kernel = Kernel.of(file, request, layout.reference)
    points, reading = layout.points, origin.reading
    ground = Ground.of(layout.reference, points)
    if request.between == "edges":
        outlines = cells.outlines(layout) if isinstance(layout, Cells) else layout.geometries
        assert outlines is not None
        pairs, lengths = ground.between_edges(points, outlines, kernel.cutoff)
        reading += ", distances between edges"
    else:
        pairs, lengths = ground.between_points(points, kernel.cutoff)
        if isinstance(layout, Cells) or layout.geometries is not None:
            reading += ", distances between centroids"
    if len(points) > 1 and not len(pairs):
        warn(file, f"no two patches lie within cutoff={kernel.cutoff:g}, in {kernel.unit}.")
    hint = ""
    if layout.reference.unit is None and (np.abs(points) <= [360, 90]).all():
        hint = f" If the coordinates are degrees, give {option('geographic', True)}."
    # The pairs are within the cutoff already, but for rounding.
    weights = kernel.weights(np.minimum(lengths, kernel.cutoff or np.inf), hint)
    reading += f", {kernel}" + " on the ground" * (ground.projection is not None)
    landscape = both_ways(pairs, len(points), weights, names)
    return with_origin(landscape, origin._replace(reading=reading))


def named_pairs(table: Table) -> dict[bool, list[int]]:
    """The columns called x and y under False, and longitude and latitude under True."""
    roles = {False: (headings.X, headings.Y), True: (headings.LONGITUDE, headings.LATITUDE)}
    found = {kind: [table.find(role) for role in pair] for kind, pair in roles.items()}
    return {kind: x + y for kind, (x, y) in found.items() if x and y}


def plain_columns(table: Table, name: str | int | None) -> list[int]:
    """The columns of numbers that do not name the patches."""
    names = table.find(headings.NAME) if name is None else [table.column(name)]
    return table.numeric(*names)


def read_coordinates(table: Table, request: Request, kept: np.ndarray) -> tuple[Origin, Names]:
    """The places of the rows that are `kept`, and their names."""
    pairs = named_pairs(table)
    columns = request.pair(table) or _coordinate_columns(table, pairs, request)
    geographic = request.geographic
    if geographic is None:
        geographic = set(columns) <= set(pairs.get(True, []))
    if geographic and columns[::-1] == pairs.get(True):
        columns = columns[::-1]
    if request.missing == "drop":
        kept = kept & ~table.gaps(columns)
        if not kept.any():
            raise table.fault("no patch has coordinates.")
    placed = table.rows(kept)
    values = placed.numbers(columns, remedy=DROP)
    if geographic:
        remedy = f"If they are planar, give {option('geographic', False)}."
        placed.refuse(np.abs(values) > [360, 90], columns, "coordinates are not degrees", remedy)
    x, y = (shown(table.titles[i]) for i in columns)
    reading = f"{'longitude and latitude' if geographic else 'coordinates'} in columns {x} and {y}"
    shapes = Shapes(DEGREES if geographic else Reference(), values)
    key = name_column(table, request.name, columns)
    return _with_names(table, key, Origin(reading, shapes), kept)


def _with_names(
    table: Table, key: int | None, origin: Origin, kept: np.ndarray
) -> tuple[Origin, Names]:
    """The names of the rows that are kept, and the origin with a note of the others."""
    names, reading = None, origin.reading
    if key is not None:
        names = patch_names(table.rows(kept), key)
        reading += f", names in column {shown(table.titles[key])}"
    if kept.all():
        return origin._replace(reading=reading), names
    others = [] if key is None else as_names(table.cells[~kept, key].tolist())
    reading += f", {np.count_nonzero(~kept):,} of {len(kept):,} left out"
    return Origin(reading, origin.layout, kept, frozenset(others) - {*(names or ())}), names


def _coordinate_columns(table: Table, pairs: dict[bool, list[int]], request: Request) -> list[int]:
    roles = (headings.X, headings.Y, headings.LONGITUDE, headings.LATITUDE)
    if len(pairs) == 2 and request.geographic is not None:
        columns = pairs[request.geographic]
    elif pairs:
        columns = [column for pair in pairs.values() for column in pair]
    elif any(table.find(role) for role in roles):
        # With one of a pair named, the other column is more likely an area than a coordinate.
        columns = []
    else:
        columns = plain_columns(table, request.name)
    if len(columns) != 2:
        cause = f"it is not clear which of the columns {table.quoted()} hold the coordinates."
        raise table.fault(cause, f"Name them with {option('columns', ('X', 'Y'))}.")
    return columns
