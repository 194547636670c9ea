"""What the names of columns mean."""

import re
from collections.abc import Sequence
from functools import lru_cache

# Each list of names runs from the surest to the least sure.
SOURCE = ("from", "source", "src", "origin", "donor", "upstream", "release", "start")
TARGET = (
    *("to", "target", "dst", "dest", "destination", "recipient", "sink", "downstream"),
    *("settlement", "end"),
)
WEIGHT = (
    *("weight", "weights", "w", "flow", "flux", "probability", "prob", "rate", "strength"),
    *("connectivity", "dispersal", "migration", "value"),
)
DISTANCE = ("distance", "dist", "length")
ROW = ("row",)
COLUMN = ("col", "column")
X = ("x", "xcoor", "xcoord", "easting", "east")
Y = ("y", "ycoor", "ycoord", "northing", "north")
LONGITUDE = ("longitude", "lon", "long", "lng")
LATITUDE = ("latitude", "lat")
NAME = ("patch", "name", "site", "node", "reef", "label", "location", "station", "id")
TIME = (
    *("time", "t", "date", "datetime", "year", "years", "month", "week", "day", "days"),
    *("hour", "hours", "generation"),
)

_ROLES = (SOURCE, TARGET, WEIGHT, X, Y, LONGITUDE, LATITUDE, NAME, TIME)
_FILLERS = {*NAME, "edge", "link", "coord", "coordinate", "decimal", "utm", "point", "km", "m"}
_BRACKETS = re.compile(r"\(.*\)|\[.*\]")
_UNIT = re.compile(
    rf"{_BRACKETS.pattern}|units?|[-%°]|[kcm]?m[2²]?|ha|[km]?g|m?l|s|h|d|yrs?|years?|days?"
    r"|deg(rees)?|met(er|re)s|count|ind(ividuals)?|\S*[a-z1]/[a-z]\S+|1/[a-z]|per \w+",
    re.IGNORECASE,
)


def without_unit(heading: str) -> str:
    """A heading without what stands in brackets."""
    return _BRACKETS.sub("", heading).strip()


def find(headings: Sequence[str], role: Sequence[str]) -> list[int]:
    """The columns that fit `role` best: by their whole name, or else with words such as "id"."""
    words = list(map(_words, headings))
    for ignored in (set(), {"id", "node"}, _FILLERS):
        found = [
            (role.index(word), column)
            for column, parts in enumerate(words)
            for word in parts
            if word in role and set(parts) - {word} <= ignored
        ]
        if found:
            return list(dict.fromkeys(column for _, column in sorted(found)))
    return []


def recognised(cells: Sequence[str]) -> int:
    """How many of the known roles a row names."""
    return sum(bool(find(cells[:100], role)) for role in _ROLES)


def are_units(cells: Sequence[str]) -> bool:
    """Whether a row holds nothing but units."""
    return all(_UNIT.fullmatch(cell) for cell in cells if cell)


@lru_cache(maxsize=10_000)
def _words(heading: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", without_unit(heading))
    return re.findall(r"[^\W\d_]+", spaced.casefold())
