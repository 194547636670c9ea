"""A table as a list of links."""

import re

import numpy as np

from jaxmeta.io import link_columns, matrices
from jaxmeta.io.errors import option, shown
from jaxmeta.io.patch_names import warn_of_lookalikes
from jaxmeta.io.request import KERNEL, Kernel, Request
from jaxmeta.io.tables.table import Table
from jaxmeta.landscape import Landscape
from jaxmeta.landscape.origin import Origin, Reference, with_origin

_DIGITS = re.compile("[0-9]+")
_OPTIONS = ("weight", "columns", "where", "missing")
# Weights are mostly shares or rates, and distances mostly larger than this.
_SHORTEST_DISTANCE = 10


def read(table: Table, request: Request) -> Landscape:
    """The landscape of these links, with its patches in the order of their names.

    With a kernel the values are distances, which hold both ways unless some pair has two.
    """
    columns = request.pair(table) or link_columns.ends(table)
    column = link_columns.distance(table, columns, request.weight) if request.spatial else None
    request.require_only(table.file, "edges", _OPTIONS + (() if column is None else KERNEL))
    kernel = None if column is None else Kernel.of(table.file, request, Reference())
    if request.weight is not None:
        column = table.column(request.weight)
    elif column is None:
        column = link_columns.weight(table, columns)
    if column is not None and column in columns:
        raise table.fault(f"column {table.titles[column]!r} cannot hold both patches and weights.")

    ends = table.names(columns)
    names = sorted(sorted(set(ends.ravel())), key=_natural)
    warn_of_lookalikes(table.file, names, "patches")
    index = {name: i for i, name in enumerate(names)}
    pairs = np.array([index[name] for name in ends.ravel()]).reshape(-1, 2)
    directed = request.directed
    if directed is None:
        between = np.sort(pairs[pairs[:, 0] != pairs[:, 1]])
        directed = kernel is None or len(np.unique(between, axis=0)) < len(between)
    links = pairs if directed else np.sort(pairs)
    keys = links[:, 0] * len(names) + links[:, 1]
    order = np.unique(keys, return_index=True)[1]
    if len(order) < len(links):
        used = columns if column is None else [*columns, column]
        table.require_one_group(keys.tolist(), used, "links")
        arrow = "->" if directed else "--"
        table.require_distinct([f"{names[a]} {arrow} {names[b]}" for a, b in links], "links")

    values, what = np.ones(len(links)), "distances" if kernel else "weights"
    if column is not None:
        values = matrices.amounts(table, [column], what, request.missing)[:, 0]
    if kernel:
        # As in a matrix of distances, no patch is linked to itself.
        order = order[np.isfinite(values[order]) & (links[order, 0] != links[order, 1])]
    elif table.header is None and column is not None and request.weight is None:
        _warn_of_distances(table, ends, values, request.directed)
    weights = kernel.weights(values[order]) if kernel else values[order]
    landscape = Landscape.from_edges(links[order].tolist(), weights, names=names, directed=directed)

    source, target = (shown(table.titles[i]) for i in columns)
    reading = f"one-way links from column {source} to {target}"
    if not directed:
        reading = f"two-way links between columns {source} and {target}"
    reading += (
        ", each of weight 1" if column is None else f", {what} in column {table.quoted([column])}"
    )
    if request.where is not None:
        reading += f", where {request.where}"
    return with_origin(landscape, Origin(f"{reading}, {kernel}" if kernel else reading))


def _warn_of_distances(
    table: Table, ends: np.ndarray, values: np.ndarray, directed: bool | None
) -> None:
    """Conefor and Circuitscape list each pair once, with nothing to say what the values are."""
    sources, targets = ends.T.tolist()
    patches = len({*sources, *targets})
    once = len(set(map(frozenset, ends.tolist()))) == len(ends)
    # A river's links are ordered too, but there are fewer of them than patches.
    ordered = link_columns.are_ordered(sources, targets) and len(ends) >= patches
    complete = link_columns.are_all_pairs(sources, targets) and (ordered or patches > 3)
    far = np.median(values) > _SHORTEST_DISTANCE or (complete and values.max() > 1)
    if once and (ordered or complete) and far:
        remedy = f"For distances give {option('scale', 300)} or so, else {option('weight', '3')}."
        table.warn("the values look like distances, but were read as weights.", remedy)
    elif once and (ordered or complete) and directed is None:
        remedy = f"If links run both ways, give {option('directed', False)}."
        table.warn("each pair is listed once, and was read as a link that runs one way.", remedy)


def _natural(name: str) -> str:
    """A key that puts "reef 2" before "reef 10"."""
    return _DIGITS.sub(lambda digits: digits[0].zfill(20), name.casefold())
