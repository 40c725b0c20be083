"""Periods that are written as text: whole numbers, or dates and times with one possible reading."""

import datetime
import re
import zoneinfo
from contextlib import suppress

import numpy as np
import pandas as pd

from designs.arrays import Bools
from designs.errors import warn

_WHOLE = r"[+-]?[0-9]{1,18}(?:\.0+)?"
_CLOCK = r"(?:[ T][0-9]{1,2}(?::[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?)?(?: ?[Z+-][0-9:]*)?)?"
_YEAR_FIRST = (
    rf"[0-9]{{4}}[-/.][0-9]{{1,2}}[-/.][0-9]{{1,2}}{_CLOCK}|[0-9]{{4}}-[0-9]{{2}}"
    r"|[0-9]{8}[ T][0-9:.]+(?:[Z+-][0-9:]*)?"
)
_YEAR_LAST = r"^([0-9]{1,2})[-/.]([0-9]{1,2})[-/.]([0-9]{4})"
_ZONE = r"[ T][0-9:.]+ ?[Z+-][0-9:]*$"
_SERIAL = r"[2-6][0-9]{4}(?:[.,][0-9]+)?"
_MONTHS = "january february march april may june july august september october november december"
_SPELT = re.compile(
    r"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?
    (?: (?P<digits>[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4})
      | (?:(?P<day>[0-9]{1,2})(?:st|nd|rd|th|\.)?[-/\s]?)?
        (?P<month>[a-z]{3,9})\.?[-/\s]?
        (?:(?P<day_after>[0-9]{1,2})(?:st|nd|rd|th)?[-/,\s]+)?
        (?P<year>[0-9]{4}) )
    (?: (?:[t:]|,?\s+) (?P<hour>[0-9]{1,2}) (?P<minutes>:[0-9:.]+)?
        \s* (?:(?P<half>[ap])\.?m\.?)?
        \s* (?P<utc>utc|gmt|z)? (?P<offset>[+-][0-9:]{2,5})? (?:\s*utc|\[[a-z_/]+\])? )?""",
    re.VERBOSE,
)
"""A date and time with words in it, in lower case, such as "mon, 4 mar 2024 2:30 pm utc"."""
_FIRST_COMPACT_DATE = 1900_01_01
_LAST_COMPACT_DATE = 2199_12_31


class UnreadablePeriodError(ValueError):
    """Some cells cannot be read as periods. The message continues "the cell is ..., "."""

    def __init__(self, cells: Bools, reason: str) -> None:
        super().__init__(reason)
        self.cells = cells


def read_periods(column: pd.Series) -> pd.Series:
    """Integers, or times. Times with offsets from UTC get a zone that has those offsets."""
    import pyarrow as pa

    for zone in (None, "UTC"):  # the common cases, quickly
        with suppress(pa.ArrowInvalid):
            times = pa.array(column).cast(pa.timestamp("us", zone)).to_pandas()
            return (_in_own_zone(times, column) if zone else times).set_axis(column.index)
    codes, distinct = pd.factorize(column)
    try:
        periods = _read_distinct(pd.Series(distinct))
    except UnreadablePeriodError as error:
        error.cells = error.cells[codes]
        raise
    return periods.take(codes).set_axis(column.index)


def with_compact_dates(periods: pd.Series) -> pd.Series:
    """Times for integers that are all dates like 20240131, whose next period is 20240201."""
    if periods.dtype.kind == "i" and periods.between(_FIRST_COMPACT_DATE, _LAST_COMPACT_DATE).all():
        codes, distinct = pd.factorize(periods)
        with suppress(ValueError):
            dates = pd.to_datetime(distinct.astype(str), format="%Y%m%d")
            return pd.Series(dates[codes], periods.index)
    return periods


def _read_distinct(text: pd.Series) -> pd.Series:
    whole = text.str.fullmatch(_WHOLE).to_numpy(bool)
    if whole.all():
        return text.str.replace(r"^\+|\.0+$", "", regex=True).astype("int64")
    if text.str.contains("[A-SU-Ya-z]").any():
        text = text.map(_in_digits).astype(text.dtype)
    if text.str.fullmatch(_SERIAL).all():
        raise UnreadablePeriodError(
            ~whole,
            "which looks like a spreadsheet's count of days. Format the column as dates and times "
            "there, and save it again.",
        )
    zoned = text.str.contains(_ZONE).to_numpy(bool)
    day_first = _times(text.str.replace(_YEAR_LAST, r"\3-\2-\1", regex=True), zoned.any())
    month_first = day_first
    if text.str.match(_YEAR_LAST).any():
        month_first = _times(text.str.replace(_YEAR_LAST, r"\3-\1-\2", regex=True), zoned.any())
    fitting = [times for times in (day_first, month_first) if times.notna().all()]
    if not fitting:
        candidates = (day_first.isna().to_numpy(), month_first.isna().to_numpy(), ~whole)
        raise UnreadablePeriodError(
            min(candidates, key=np.sum),
            "which is not a period, or not written like the others. Give whole numbers in every "
            "row, or dates and times such as 2024-01-31 14:30.",
        )
    if (differ := (fitting[0] != fitting[-1]).to_numpy()).any():
        raise UnreadablePeriodError(
            differ,
            "which could have the day or the month first. Write dates with the year first, as in "
            "2024-01-31.",
        )
    if zoned.any() and not zoned.all():
        raise UnreadablePeriodError(
            ~zoned, "which has no time zone, although other cells have one. Give it to all or none."
        )
    return _in_own_zone(fitting[0], text) if zoned.any() else fitting[0]


def _in_digits(cell: str) -> str:
    """The cell without names of days, months and zones, and on a clock of 24 hours, if it fits."""
    if not (parts := _SPELT.fullmatch(cell.lower())):
        return cell
    date = parts["digits"]
    if date is None:
        months = [k for k, name in enumerate(_MONTHS.split(), 1) if name.startswith(parts["month"])]
        if not months or (parts["day"] and parts["day_after"]):
            return cell
        date = f"{parts['year']}-{months[0]}-{parts['day'] or parts['day_after'] or 1}"
    if parts["hour"] is None:
        return date
    hour = int(parts["hour"])
    if parts["half"]:
        if not 1 <= hour <= 12:
            return cell
        hour = hour % 12 + 12 * (parts["half"] == "p")
    zone = parts["offset"] or "Z" * bool(parts["utc"])
    return f"{date} {hour:02}{parts['minutes'] or ':00'}{zone}"


def _in_own_zone(instants: pd.Series, text: pd.Series) -> pd.Series:
    """The instants in a zone whose clocks show what the text does.

    Days and the time of day follow the clock, so it must not be lost. Zones that fit the text all
    show the same clock, and the first of them serves.
    """
    codes, endings = pd.factorize(text.str.slice(-len("+00:00:00")))
    kinds, written = pd.factorize(endings.str.replace(r"^.*([Z+-][0-9:]*)$", r"\1", regex=True))
    codes = kinds[codes]
    offsets = pd.to_timedelta([pd.Timestamp(f"2000-01-01 00:00{z}").utcoffset() for z in written])
    if offsets.nunique() == 1:
        return instants.dt.tz_convert(datetime.timezone(offsets[0].to_pytimedelta()))
    clock = instants.dt.tz_localize(None) + offsets[codes].to_numpy()
    examples = np.unique(codes, return_index=True)[1]
    for name in sorted(name for name in zoneinfo.available_timezones() if "/" in name):
        zone = zoneinfo.ZoneInfo(name)
        if [instants[row].tz_convert(zone).utcoffset() for row in examples] == list(offsets):
            local = instants.dt.tz_convert(zone)
            if (local.dt.tz_localize(None) == clock).all():
                return local
    warn(
        "The periods' offsets from UTC fit no one time zone, so days and times of day are those of "
        "UTC. If each series follows a clock of its own, write its local times without offsets.",
        kind="zones_differ",
    )
    return instants


def _times(text: pd.Series, in_utc: bool) -> pd.Series:
    """The times that begin with their year, and NaT for every other cell."""
    text = text.where(text.str.fullmatch(_YEAR_FIRST))
    return pd.to_datetime(text, format="ISO8601", errors="coerce", utc=in_utc)
