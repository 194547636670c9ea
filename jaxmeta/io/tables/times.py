"""Dates and times as people write them, in a column or as headings."""

import datetime
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmeta.io.errors import option
from jaxmeta.io.tables.numerals import is_number
from jaxmeta.io.tables.table import Table

if TYPE_CHECKING:
    import pandas as pd

_DAYS = (
    *("%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%Y/%m/%d", "%Y.%m.%d"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y"),
    *("%d.%m.%y", "%d/%m/%y", "%m/%d/%y", "%d-%m-%y", "%m-%d-%y", "%d %b %y", "%d-%b-%y"),
)
_YEAR_FIRST = ("%y/%m/%d", "%y-%m-%d", "%y.%m.%d")
_CLOCKS = (" %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
_ZONED = re.compile(
    r"(?P<local>.*(?:\d:\d\d|T\d{4})(?::?\d\d)?(?:\.\d+)?(?: ?[AP]M)?) ?"
    r"(?:(?:UTC|GMT)?(?P<sign>[+\-−])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?"
    r"(?:\[.*\]| \(?[A-Z]+\)?)?"
    r"|(?P<name>Z|(?![AP]M$)[A-Z]{3,5}|[A-Z]\w+(?:/[\w+-]+)+))"
)
# Hours ahead of UTC. Abbreviations with several meanings, such as CST and IST, are left out.
_OFFSETS = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2},
    **{"EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8},
}
_HEADING = re.compile(
    r"(?P<before>[^\d]*?)(?:(?P<year>(?:1[6-9]|2[01])\d\d)(?:\.0+)?"
    r"|(?P<date>\d{4}[-/.]\d\d?[-/.]\d\d?(?: 00:00:00)?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?))"
    r"(?: ?\(.*\)| ?\[.*\])?"
)


def of_heading(heading: str) -> str | None:
    """The year or date in a heading such as 2001, X2001 or count_2001."""
    found = _HEADING.fullmatch(heading)
    return found and (found["year"] or found["date"])


def across(row: Sequence[str]) -> list[int]:
    """The columns that a row heads with years or with dates, if the rest of it is words."""
    found = {i: match for i, cell in enumerate(row) if (match := _HEADING.fullmatch(cell))}
    kinds = {(match["before"].casefold(), bool(match["year"])) for match in found.values()}
    numbers = [cell for i, cell in enumerate(row) if i not in found and is_number(cell)]
    return list(found) if len(found) > 1 and len(kinds) == 1 and not numbers else []


def dates(table: Table, column: int, form: str | None) -> "pd.DatetimeIndex":
    """A column of dates, in the `form` of strftime if it is given. Zones are turned into UTC."""
    import pandas as pd

    cells = table.cells[:, column]
    zones = [None if form and "%z" in form.lower() else _ZONED.fullmatch(x) for x in cells]
    local = np.array([zone["local"] if zone else x for zone, x in zip(zones, cells, strict=True)])
    readings = _readings(local, form)
    forms = sorted(readings, key=lambda name: readings[name].isna().sum())
    best = readings[forms[0]]
    wanted = f"dates like {form!r}" if form else "dates like 2024-01-31"
    remedy = "" if form else f"Name any other form, as in {option('dates', '%b %Y')}."
    table.refuse(best.isna()[:, None], [column], f"times are neither numbers nor {wanted}", remedy)
    for other in forms[1:]:
        rival = readings[other]
        if rival.hasnans or not (rival != best).any():
            continue
        # Two digits of a year rarely come first, so that reading must make a shorter series.
        if other.startswith(_YEAR_FIRST) and _span(rival) >= _span(best):
            continue
        row = int(np.argmax(rival != best))
        first = "year" if other.startswith(_YEAR_FIRST) else "month"
        raise table.fault(
            f"{cells[row]!r} may have the day or the {first} first. Give "
            f"{option('dates', forms[0])} or {option('dates', other)}.",
            row,
        )
    return _in_utc(table, column, pd.DatetimeIndex(best), zones) if any(zones) else best


def _span(times: "pd.DatetimeIndex") -> np.timedelta64:
    return np.ptp(times.to_numpy())


def _readings(cells: np.ndarray, form: str | None) -> "dict[str, pd.DatetimeIndex]":
    """By each form that fits the first date, or else the last."""
    import pandas as pd

    def parsed(texts: np.ndarray, form: str) -> "pd.DatetimeIndex":
        found: Any = pd.to_datetime(texts, format=form, errors="coerce", utc="%z" in form.lower())
        if "%y" not in form:
            return found
        # Nothing was observed in a future year.
        past = found.year <= datetime.date.today().year
        return found.where(past, found - pd.DateOffset(years=100))

    if form is not None:
        return {form: parsed(cells, form)}
    clocks = _CLOCKS if ":" in cells[0] else ("",)
    forms = [day + clock for day in (*_DAYS, *_YEAR_FIRST) for clock in clocks]
    fitting = [x for x in forms if parsed(cells[[0, -1]], x).notna().any()]
    # pandas' ISO 8601 takes an offset, which only a malformed zone would still have here.
    iso = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True).tz_localize(None)
    return {"ISO8601": iso} | {x: parsed(cells, x) for x in fitting}


def _in_utc(
    table: Table, column: int, local: "pd.DatetimeIndex", zones: "list[re.Match[str] | None]"
) -> "pd.DatetimeIndex":
    import pandas as pd

    # A date with no time of day needs no zone.
    bare = np.array(
        [":" in x and not zone for x, zone in zip(table.cells[:, column], zones, strict=True)]
    )
    table.refuse(bare[:, None], [column], "times have no zone, though others have one")
    offsets = np.array([_offset(zone, time) for zone, time in zip(zones, local, strict=True)])
    if np.isnan(offsets).all() and len({zone and zone["name"] for zone in zones}) == 1:
        # Within one zone the intervals are right, whichever it is.
        return local
    cause = "times have a zone that is not known, or are unclear since the clocks changed"
    table.refuse(np.isnan(offsets)[:, None], [column], cause, "Write an offset, such as +01:00.")
    return (
        (local - pd.to_timedelta(np.rint(60 * offsets), "min"))
        .as_unit(local.unit)
        .tz_localize("UTC")
    )


def _offset(zone: "re.Match[str] | None", time: "pd.Timestamp") -> float:
    """In hours, or NaN if it is not known."""
    if zone is None:
        return 0
    if zone["sign"]:
        size = int(zone["hours"]) + int(zone["minutes"] or 0) / 60
        return size if zone["sign"] == "+" else -size
    if "/" not in zone["name"]:
        return _OFFSETS.get(zone["name"], np.nan)
    try:
        offset = time.tz_localize(zone["name"], ambiguous="NaT", nonexistent="NaT").utcoffset()
    except (KeyError, ValueError):
        return np.nan
    return np.nan if offset is None else offset.total_seconds() / 3600
