"""What the names of columns mean."""

import re
from collections.abc import Sequence
from functools import lru_cache

from jaxmeta.landscape.labels import without_brackets

# Each list of names runs from the surest to the least sure.
SOURCE = ("from", "source", "src", "origin", "donor", "upstream", "release", "start")
TARGET = (
    *("to", "target", "dst", "dest", "destination", "recipient", "sink", "downstream"),
    *("settlement", "end", "receiving", "receiver"),
)
WEIGHT = (
    *("weight", "weights", "w", "flow", "flux", "probability", "prob", "rate", "strength"),
    *("connectivity", "dispersal", "migration", "value"),
)
DISTANCE = ("distance", "dist", "length")
ROW = ("row",)
COLUMN = ("col", "column")
X = ("x", "xcoor", "xcoord", "xloc", "easting", "east")
Y = ("y", "ycoor", "ycoord", "yloc", "northing", "north")
LONGITUDE = ("longitude", "lon", "long", "lng")
LATITUDE = ("latitude", "lat")
NAME = ("patch", "name", "site", "node", "reef", "label", "location", "station", "id")
CONSUMER = ("consumer", "consumers", "predator", "predators", "pred", "con")
RESOURCE = ("resource", "resources", "prey", "res")
TIME = (
    *("time", "t", "date", "datetime", "year", "years", "month", "week", "day", "days"),
    *("hour", "hours", "generation"),
)

_ROLES = (SOURCE, TARGET, WEIGHT, X, Y, LONGITUDE, LATITUDE, NAME, TIME, CONSUMER, RESOURCE)
_FILLERS = {*NAME, "edge", "link", "coord", "coordinate", "decimal", "utm", "point", "km", "m"}
_PLACES = {*NAME, "pu", "puid", "pond", "cell", "unit", "pop", "population", "vertex"}
_ORDINAL = re.compile(r"(.+?)(?:[\s_.]*([12])|[\s_.]+([abij]))", re.IGNORECASE)
_UNIT = re.compile(
    r"\(.*\)|\[.*\]|units?|[-%$€£¥]|°[cf]?|ms|min|ft|mi|[kcm]?m[2²]?|ha|[km]?g|m?l|s|h|d|yrs?|years?|days?"
    r"|deg(rees)?|met(er|re)s|count|ind(ividuals)?|\S*[a-z1]/[a-z]\S+|1/[a-z]|per \w+",
    re.IGNORECASE,
)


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


def mentions(heading: str, role: Sequence[str]) -> bool:
    """Whether any word of a heading is one of the role's, as in transfer_probability."""
    return not set(role).isdisjoint(_words(heading))


def counted(heading: str) -> str | None:
    """The number in a heading such as "week 3" or X0.5."""
    found = re.fullmatch(r"[^\W\d]*[ _]?(\d+(?:\.\d+)?)(?: [^\W\d]+)?", without_brackets(heading))
    return found and found[1]


def numbered_pair(headings: Sequence[str]) -> list[int]:
    """The only two columns that are named like id1 and id2, or like patch_i and patch_j."""
    found = sorted(
        (match[1].casefold(), (match[2] or match[3]).casefold(), column)
        for column, match in enumerate(map(_ORDINAL.fullmatch, headings))
        if match and set() < set(_words(match[1])) <= _PLACES
    )
    if len(found) != 2 or found[0][0] != found[1][0] or found[0][1] == found[1][1]:
        return []
    return [column for *_, column in found]


def recognised(cells: Sequence[str]) -> int:
    """How many of the known roles a row names."""
    return sum(bool(find(cells[:100], role)) for role in _ROLES)


def are_units(cells: Sequence[str]) -> bool:
    """Whether a row holds nothing but units."""
    return all(_UNIT.fullmatch(cell) for cell in cells if cell)


@lru_cache(maxsize=10_000)
def _words(heading: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", without_brackets(heading))
    return re.findall(r"[^\W\d_]+", spaced.casefold())
