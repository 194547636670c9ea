"""The option `patches`, which adds those that have no link, and gives all their places."""

import os
import re
from typing import Any

import numpy as np

from jaxmeta.io import coordinates, places
from jaxmeta.io.containers.opening import open_one
from jaxmeta.io.errors import FileError, fault, option, quoted
from jaxmeta.io.maps.features import Features
from jaxmeta.io.patch_names import name_column, patch_names
from jaxmeta.io.request import Request
from jaxmeta.io.storage import Storage
from jaxmeta.io.tables.table import Names
from jaxmeta.landscape import Landscape, edges, labels
from jaxmeta.landscape.links import from_list
from jaxmeta.landscape.origin import Origin, origin_of, with_origin


def completed(file: str, landscape: Landscape, patches: Any, name: str | int | None) -> Landscape:
    """The landscape over these patches, in their order. `name` is their column of names."""
    origin = origin_of(landscape)
    if origin.layout is not None:
        raise fault(file, "this has its own patches, so it takes no patches= (--patches).")
    known = () if isinstance(landscape.labels, range) else landscape.names
    try:
        found, names = _listed(patches, name, known)
    except FileError as error:
        if not re.search(r"\(--(?!name)", str(error)):
            raise
        # The other options of read_landscape are for the file of links.
        raise FileError(f"{error} Give that to read_patches, and its table as patches.") from error
    title = os.path.basename(patches) if isinstance(patches, str | os.PathLike) else "those given"
    origin = Origin(f"{origin.reading}, with the patches of {title}", found.layout)
    count = len(names) if names else len(found.layout.points) if found.layout else 0
    if names is None and (known or not count):
        remedy = f"Choose their column with {option('name', 'COLUMN')}."
        raise fault(file, f"the patches of {title} have no names to be joined by. {remedy}")
    if not known or names is None:
        if count != landscape.patches:
            raise fault(file, f"it has {landscape.patches:,} patches, but {title} has {count:,}.")
        return with_origin(Landscape(landscape.links, edges.check_names(names, count)), origin)
    index = {patch: i for i, patch in enumerate(names)}
    own = labels.as_spelled_in(known, names)
    if lacking := [patch for patch in own if patch not in index]:
        raise fault(file, f"these patches have links, but are not in {title}: {quoted(lacking)}.")
    numbers = np.array([index[patch] for patch in own])
    links = landscape.links.listed()
    ends = numbers[np.asarray(links.sources)], numbers[np.asarray(links.targets)]
    moved = from_list(*ends, links.weights, count)
    return with_origin(Landscape(moved, edges.check_names(names, count)), origin)


def _listed(patches: Any, name: str | int | None, known: tuple[str, ...]) -> tuple[Origin, Names]:
    if not (isinstance(patches, str | os.PathLike) or hasattr(patches, "columns")):
        if not np.iterable(patches):
            raise TypeError(f"patches must be names, a table or a map, but got {patches!r}.")
        return Origin(""), [str(patch) for patch in patches]
    opened = open_one(patches, Storage())
    if isinstance(opened.content, Features):
        return places.read_features(opened, Request(name=name), known)
    table = opened.table(Storage())
    key = 0 if table.width == 1 else name_column(table, name, [], known)
    pairs = coordinates.named_pairs(table)
    if len(pairs) == 1 and len(*pairs.values()) == 2 and not table.gaps(*pairs.values()).any():
        request = Request(name=None if key is None else table.titles[key])
        return coordinates.read(table, request, np.ones(len(table), bool))
    return Origin(""), None if key is None else patch_names(table, key)
