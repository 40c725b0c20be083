"""Place the rows of one or several time series on a grid of equal steps."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from designs.arrays import Array, Floats, Ints
from designs.errors import InputError, counted, listing, show, warn
from designs.frames import as_pandas
from designs.inputs import Groups, as_column, labels_of, unit_names
from designs.known import Columns, Known, Levels
from designs.precision import warn_if_rounded
from designs.times import UnreadablePeriodError, read_periods, with_compact_dates

_LONG_SERIES = 50
_WHAT = "Give whole numbers in every row, or dates and times such as 2024-01-31 14:30."
_PERIODS_PER_TERM = 200
"""A trend or a cycle gets one more term for each so many periods, up to a limit."""
_MOST_DEGREES = 8
_MOST_HARMONICS = 4
_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True, eq=False)
class Timeline:
    """When each row was observed, and in which series."""

    periods: pd.Index
    """Each row's period, as an integer or a time."""
    series: Groups | None
    """Each row's series, if there are several. They are numbered in the order of their names."""
    steps: Ints
    """For each row, the number of steps since the first period of all."""

    @classmethod
    def parse(cls, periods: Any, series: Any) -> tuple["Timeline", pd.Index | None]:
        """The timeline, and the rows' labels if the input has any."""
        labels = labels_of(series) if labels_of(periods) is None else labels_of(periods)
        index = _as_periods(periods, labels)
        groups = None
        if series is not None:
            column = as_column(series, "series", len(index), labels)
            groups = _sorted(Groups.parse(column, "series", labels))
            _warn_of_strays(groups)
        ticks = _ticks(index)
        in_ticks = cls(index, groups, ticks - ticks.min())
        return cls(index, groups, in_ticks.steps // in_ticks._least_spacing(labels)), labels

    @cached_property
    def codes(self) -> Ints:
        """Each row's series, as a number."""
        return np.zeros(len(self.steps), np.int64) if self.series is None else self.series.codes

    @property
    def series_per_row(self) -> Array | None:
        return None if self.series is None else self.series.per_unit

    @cached_property
    def neighbors(self) -> tuple[Ints, Ints]:
        """The earlier and the later row of each two that follow each other in a series."""
        order = np.lexsort((self.steps, self.codes))
        together = np.diff(self.codes[order]) == 0
        return order[:-1][together], order[1:][together]

    @property
    def spacings(self) -> Ints:
        """The number of steps between each two `neighbors`."""
        earlier, later = self.neighbors
        return self.steps[later] - self.steps[earlier]

    @property
    def missing(self) -> int:
        """How many periods have no row, between the first and last rows of their series."""
        return int((self.spacings - 1).sum())

    @property
    def cause_of_gaps(self) -> str:
        """Sentences on periods that only seem to be missing, each after a space. Often none."""
        earlier, later = (rows[self.spacings > 1] for rows in self.neighbors)
        if not earlier.size:
            return ""
        before = self.periods[earlier]
        after = self.periods[later]
        if self.periods.dtype.kind == "i":
            # As from 202312 to 202401, from 20234 to 20241, or from 2024013123 to 2024020100.
            for base, ends in ((100, (12, 23, 24, 52, 53)), (10, (4,))):
                is_jump = np.isin(before % base, ends) & (after % base <= 1)
                if self.periods.min() >= 1900 * base and is_jump.any():
                    jump = is_jump.argmax()
                    return (
                        f" The periods jump from {before[jump]} to {after[jump]}, like dates that "
                        "are written as one number, and the numbers between count as periods. If "
                        "they are dates, write them as such, or number the periods in order."
                    )
        elif isinstance(before, pd.DatetimeIndex):
            spans = after.tz_localize(None) - before.tz_localize(None)
            is_closed = (before.normalize() != after.normalize()) & (spans < 4 * _DAY)
            # A break begins at one time of day, or among days on one day of the week.
            begins = before.day_of_week if self.periods.hour.nunique() == 1 else before.hour
            is_closed &= begins == np.bincount(begins).argmax()
            if is_closed.sum() >= max(3, len(earlier) / 2):
                return (
                    " Nights or weekends without rows count as periods too. If the experiment "
                    "skipped them, number the periods in order."
                )
        return ""

    def take(self, rows: Ints) -> "Timeline":
        """The same rows in another order."""
        series = self.series and Groups(self.series.codes[rows], self.series.names)
        return Timeline(self.periods[rows], series, self.steps[rows])

    def name(self, row: int) -> str:
        """A row's period and series, as a message names them."""
        text = f"period {self.periods[[row]].astype(str)[0]}"
        if self.series is None:
            return text
        return f"{text} of series {show(self.series.names[self.series.codes[row]])}"

    def rows_of(self, other: "Timeline") -> Ints:
        """For each row of another timeline, the row here with its series and period, or −1.

        An instant is the same in whichever time zone it is written.
        """
        zones = [getattr(each.periods, "tz", None) for each in (self, other)]
        if None not in zones:
            other = replace(other, periods=other.periods.tz_convert(zones[0]))
        return self.names().get_indexer(other.names())

    def names(self, rows: Ints | slice = slice(None)) -> pd.Index:
        """A distinct label for each row, or each of some, made of its series and period."""
        periods = self.periods[rows].astype(str)
        if self.series is None:
            return periods
        return self.series.names.astype(str)[self.series.codes[rows]] + " " + periods

    def known(self) -> Known:
        """The series, a smooth trend and, for timestamps, the daily and weekly cycles."""
        known: Known = [] if self.series is None else [Levels(self.series.codes, "series")]
        terms = len(self.steps) // _PERIODS_PER_TERM
        position = 2 * self.steps / max(self.steps.max(), 1) - 1
        trend = np.polynomial.legendre.legvander(position, np.clip(terms // 2, 1, _MOST_DEGREES))
        known.append(Columns(trend[:, 1:], "a trend"))
        if not isinstance(self.periods, pd.DatetimeIndex):
            return known
        clock = self.periods.tz_localize(None)
        days = (clock.max() - clock.min()) / _DAY
        time_of_day = np.asarray((clock - clock.normalize()) / _DAY)
        if days >= 1 and (waves := _waves(time_of_day, max(terms, 1))).size:
            known.append(Columns(waves, "the time of day", cycle=True))
        weekday = np.asarray(clock.day_of_week) / 7
        if 13 <= days <= self.steps.max() and (waves := _waves(weekday, max(terms // 2, 1))).size:
            known.append(Columns(waves, "the day of the week", cycle=True))
        return known

    def __str__(self) -> str:
        text = counted(len(self.steps), "period")
        return text if self.series is None else f"{text} in {len(self.series.names):,} series"

    def _least_spacing(self, labels: pd.Index | None) -> int:
        """The least spacing within a series. Every other must be a multiple of it."""
        earlier, later = self.neighbors
        spacings = self.spacings
        if not spacings.size:
            return max(int(np.gcd.reduce(self.steps)), 1)
        closest = spacings.argmin()
        if spacings[closest] == 0:
            rows = unit_names(labels, np.array([earlier[closest], later[closest]]))
            remedy = ", or say which series each row belongs to" if self.series is None else ""
            raise InputError(
                f"There are two rows for {self.name(later[closest])}: {listing(rows)}. Give each "
                f"period one row{remedy}."
            )
        if (uneven := np.flatnonzero(spacings % spacings[closest])).size:
            raise InputError(
                f"The periods are not evenly spaced. The least spacing is the one before "
                f"{self.name(later[closest])}, and the one before {self.name(later[uneven[0]])} "
                "is no multiple of it. Round the periods to a common step, or number them."
            )
        return int(spacings[closest])


def _waves(phases: Floats, harmonics: int) -> Floats:
    """Cosines and sines of a cycle of length one: no more than its distinct phases tell apart."""
    count = min(2 * min(harmonics, _MOST_HARMONICS), len(np.unique(phases)) - 1)
    frequency, is_sine = np.divmod(np.arange(count), 2)
    return np.cos(2 * np.pi * (np.outer(phases, frequency + 1) - is_sine / 4))


def _as_periods(periods: Any, labels: pd.Index | None) -> pd.Index:
    """Integers, times, durations or pandas periods."""
    if isinstance(getattr(periods, "dtype", None), pd.ArrowDtype):
        periods = periods.array.__arrow_array__()  # Arrow's times are not pandas' own
    periods = as_pandas(periods, "periods")
    typed = isinstance(periods, pd.Series | pd.Index) and len(periods) > 0
    index = pd.Index(periods if typed else as_column(periods, "periods"), tupleize_cols=False)
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index))
    index = index.infer_objects().rename(None)
    if (blank := np.flatnonzero(index.isna())).size:
        raise InputError(
            f"The period is missing for row {listing(unit_names(labels, blank))}. {_WHAT}"
        )
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
        return index
    reason = f"which is not a period. {_WHAT}"
    if index.dtype.kind in "iuf":
        numbers = index.to_numpy(float)
        unreadable = ~np.isfinite(numbers) | (numbers != np.floor(numbers))
        if not unreadable.any():
            if index.dtype.kind == "f":
                warn_if_rounded(index.to_numpy(), "periods")
            return index.astype(np.int64)
    else:
        try:
            text = pd.Series(index.astype(str), dtype="string[pyarrow]").str.strip()
            return pd.Index(with_compact_dates(read_periods(text))).rename(None)
        except UnreadablePeriodError as error:
            unreadable = error.cells
            reason = str(error)
    row = np.flatnonzero(unreadable)[:1]
    raise InputError(
        f"The period of row {listing(unit_names(labels, row))} is {listing(index[row])}, {reason}"
    )


def _ticks(periods: pd.Index) -> Ints:
    """The periods as integers. Months, weeks and days count as equal, whatever their lengths."""
    if not isinstance(periods, pd.DatetimeIndex):
        return np.asarray(getattr(periods, "asi8", periods), np.int64)
    clock = periods.tz_localize(None)
    if (clock - clock.normalize()).nunique() == 1:
        if clock.day.nunique() == 1 or clock.is_month_end.all():
            return np.asarray(12 * clock.year + clock.month, np.int64)
        # Stata starts a year's weeks on 1 January, so its last week has 8 or 9 days.
        week, weekday = np.divmod(np.asarray(clock.day_of_year, np.int64) - 1, 7)
        if not weekday.any() and week.max() < 52:
            return 52 * np.asarray(clock.year, np.int64) + week
        return np.asarray(clock.asi8)
    # A schedule such as every six hours may follow the clock when summer time begins.
    on_clock, elapsed = (np.gcd.reduce(x.asi8 - x.asi8.min()) for x in (clock, periods))
    follows_clock = on_clock > elapsed and clock.nunique() == periods.nunique()
    return np.asarray((clock if follows_clock else periods).asi8)


def _warn_of_strays(series: Groups) -> None:
    """A mistyped name makes a series of its own, and leaves a gap in the one that was meant."""
    sizes = series.sizes
    if np.any(sizes == 1) and np.median(sizes[series.codes]) >= _LONG_SERIES:
        warn(
            f"Series {listing(series.names[sizes == 1])} has a single row, where most rows are in "
            "long series. If its name is mistyped, correct it.",
            kind="stray_series",
        )


def _sorted(groups: Groups) -> Groups:
    """The same groups, numbered in an order that does not depend on that of the rows."""
    names = groups.names if groups.names.dtype.kind in "iuf" else groups.names.astype(str)
    order = names.argsort()
    return Groups(np.argsort(order)[groups.codes], groups.names[order])
