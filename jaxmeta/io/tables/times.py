"""Dates and times as people write them, in a column or as headings.

pandas and dateutil read them. Both guess the order in a date such as 01/02/03 anew for each cell,
so here each order is tried on the whole column, and the user is asked where two fit.
"""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmeta.io.errors import option
from jaxmeta.io.libraries import pd
from jaxmeta.io.tables.numerals import is_number
from jaxmeta.io.tables.table import Table

_CLOCK = r"\d\d?:\d\d(?::\d\d)?(?:\.\d+)?(?: ?[APap][Mm])?|(?<=T)\d{4,6}"
_ZONE = r"(?:UTC|GMT)?(?P<offset>[+\-−]\d\d?:?\d*)(?:\[.*\]| \(?[A-Z]+\)?)?|(?P<zone>[A-Z]\S*)"
_STAMP = re.compile(rf"^(?P<day>.*?)(?:,?[ T](?P<clock>{_CLOCK}) ?(?:{_ZONE})?)?$")
_FIELDS = {"d": "month", "m": "month", "y": "year"}
_NUMBERED = re.compile(r"\d\d?([-/.])\d\d?\1(\d\d)?\d\d")
# dateutil would take whatever a date lacks from today's.
_COMPLETE = re.compile(r".*\d{4}.*|\d+\W+[^\W\d]+\W+\d+|[^\W\d]+\W+\d+\W+\d+")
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
    cells = pd.Series(table.cells[:, column], dtype=object)
    parts: Any = cells.str.extract(_STAMP.pattern).astype(object)
    zoned = parts["offset"].notna() | parts["zone"].notna()
    if form and re.search("%[HIXc]", form):
        # The form has the time of day too, and perhaps the zone.
        unzoned = cells.str.replace(_STAMP, lambda x: x[0][: x.end("clock")], regex=True)
        parts["day"] = cells if "%z" in form.lower() else cells.mask(zoned, unzoned)
        parts["clock"] = None
    start, clocks = pd.Timestamp("2000-01-01"), "2000-01-01T" + parts["clock"].fillna("00:00")
    clocks = pd.DatetimeIndex(pd.to_datetime(clocks, format="mixed", errors="coerce")) - start
    local = _days(table, column, parts["day"], form) + clocks
    table.refuse(local.isna(), [column], "times of day do not exist")
    if local.tz or not zoned.any():
        return local
    # A date with no time of day needs no zone.
    bare = cells.str.contains(":") & ~zoned
    table.refuse(bare.to_numpy(), [column], "times have no zone, though others have one")
    parts = parts.fillna("")
    hours = np.fromiter(map(_offset, parts["offset"], parts["zone"], local), float)
    if np.isnan(hours).all() and parts["zone"].nunique() == 1:
        # Within one zone the intervals are right, whichever it is.
        return local
    cause = "times have a zone that is not known, or are unclear since the clocks changed"
    table.refuse(np.isnan(hours), [column], cause, "Write an offset, such as +01:00.")
    return (local - pd.to_timedelta(np.rint(60 * hours), "min")).tz_localize("UTC")


def _days(table: Table, column: int, days: Any, form: str | None) -> "pd.DatetimeIndex":
    forms = [form or "mixed"]
    if not form and (found := next(filter(None, map(_NUMBERED.fullmatch, days)), None)):
        mark, year = found[1], "%Y" if found[2] else "%y"
        orders = [("%d", "%m", year), ("%m", "%d", year), ("%y", "%m", "%d")]
        # No country writes points with the month first.
        forms = [mark.join(order) for order in orders if (mark, order[0]) != (".", "%m")]
    readings = {name: _parsed(days, name) for name in forms}
    first, *others = sorted(forms, key=lambda name: readings[name].isna().sum())
    best = readings[first]
    cause = f"times are neither numbers nor dates like {form or '2024-01-31'}"
    remedy = f"Name their form, as in {option('dates', '%Y-%j')}."
    table.refuse(best.isna(), [column], cause, remedy)
    for other, rival in ((name, readings[name]) for name in others):
        # Two digits of a year rarely come first, so that reading must make a shorter series.
        unlikely = other[:2] == "%y" and np.ptp(rival.to_numpy()) >= np.ptp(best.to_numpy())
        if not (rival.hasnans or unlikely) and (rival != best).any():
            row = int(np.argmax(rival != best))
            cause = f"{days[row]!r} may have the day or the {_FIELDS[other[1]]} first."
            remedy = f"Give {option('dates', first)} or {option('dates', other)}."
            raise table.fault(cause, remedy, row=row)
    return best


def _parsed(days: Any, form: str) -> "pd.DatetimeIndex":
    if form == "mixed":
        days = days.where(days.str.fullmatch(_COMPLETE.pattern), "")
    found: Any = pd.DatetimeIndex(pd.to_datetime(days, format=form, errors="coerce", utc=True))
    found = found if "%z" in form.lower() else found.tz_localize(None)
    # Nothing was observed in a future year, so two digits then mean the century before.
    short = "%y" in form or (form == "mixed" and ~days.str.contains(r"\d{4}").to_numpy(bool))
    future = short & (found.year > datetime.date.today().year)
    return found.where(~future, found - pd.DateOffset(years=100)) if future.any() else found


def _offset(offset: str, zone: str, time: "pd.Timestamp") -> float:
    """In hours, or NaN if it is not known."""
    if found := re.fullmatch(r"(.)(\d\d?):?(\d\d)?", offset):
        return (int(found[2]) + int(found[3] or 0) / 60) * (1 if found[1] == "+" else -1)
    if "/" not in zone:
        return np.nan if offset else _OFFSETS.get(zone or "UTC", np.nan)
    try:
        shift = time.tz_localize(zone, ambiguous="raise").utcoffset()
    except Exception:
        # Each library of zones raises its own errors for unknown names and doubtful hours.
        return np.nan
    return np.nan if shift is None else shift.total_seconds() / 3600
