"""Landscapes whose patches have places: coordinates, points, polygons and a raster's cells."""

from collections.abc import Sequence

import numpy as np

from jaxmeta.io import conditions, coordinates
from jaxmeta.io.containers.opening import Opened
from jaxmeta.io.errors import listed, option, warn
from jaxmeta.io.libraries import pd
from jaxmeta.io.maps import cells, distances
from jaxmeta.io.maps.features import Features
from jaxmeta.io.maps.rasters import Raster
from jaxmeta.io.maps.references import Ground
from jaxmeta.io.patch_names import name_column, unfit_columns
from jaxmeta.io.request import KERNEL, Kernel, Request
from jaxmeta.io.storage import Storage
from jaxmeta.io.tables.table import Names, Table
from jaxmeta.landscape import Landscape
from jaxmeta.landscape.landscape import both_ways
from jaxmeta.landscape.links import check_patches
from jaxmeta.landscape.origin import Cells, Origin, Shapes, with_origin

_PLACED = (*KERNEL, "geographic", "where")


def of_table(table: Table, request: Request, kept: np.ndarray) -> Landscape:
    """From two columns of coordinates."""
    request.require_only(table.file, "coordinates", [*_PLACED, "columns", "name", "missing"])
    return _linked(table.file, request, *coordinates.read(table, request, kept))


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
            remedy = coordinates.DROP * bool(len(absent) < kept.sum())
            raise table.fault(f"features {numbers} have no geometry that can be read.", remedy)
        kept[absent] = False
    shapes = features.shapes(opened.file, request.geographic, kept)
    rows = table.rows(kept)
    key = name_column(rows, request.name, unfit_columns(rows), known)
    return coordinates.with_names(table, key, Origin("a map of features", shapes), kept)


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
        pairs, lengths = distances.between_edges(ground, points, outlines, kernel.cutoff)
        reading += ", distances between edges"
    else:
        pairs, lengths = distances.between_points(ground, points, kernel.cutoff)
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
