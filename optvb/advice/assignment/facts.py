"""What a door can see of an experiment: its assignment, its columns and its options."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from designs.arrays import Array, Ints
from designs.covariates import as_table
from designs.design import Design
from designs.inputs import labels_of, match_labels
from designs.messages import option
from designs.timeline import Timeline
from optvb.problem.experiment import Experiment

# A table does not say which of its times came before the assignment, so their names must.
_ENTRY = re.compile(
    "enrol|sign ?up|signed|regist|randomi|assign|alloc|recruit|entry|enter|join|arriv|admi|"
    "creat|baseline|intake|bucket"
)
_LATER = re.compile(
    r"\b(end|last|left|post|next|due|out)|dischar|death|died|exit|follow|purchas|bought|conver|"
    "paid|pay|complet|clos|cancel|churn|return|respon|repl|open|click|deliver|finish|recover|"
    "updat|surv|resol|renew|expir|relaps|censor|drop|withdr|treat|visit|ship|submit|until|"
    r"birth|\bdob|\bto\b|since|after|spent|activ|interview|receiv"
)
_CALENDAR = {"date", "day", "week", "month", "hour", "wave", "cohort", "batch", "phase", "period"}
_ORDINAL = {"order", "sequence", "seq", "number", "no", "rank", "index", "time", "ts", "timestamp"}
_FILLERS = {"of", "id", "study", "trial", "test", "experiment", "calendar", "number", "index"}
# Nor does it say which groups did. A column of 0 and 1 called "hospital" may well be an outcome.
_STRATA = {"block", "stratum", "strata", "site", "sex", "gender"}
_PLACES = {"centre", "center", "school", "clinic", "hospital", "village", "district", "region"}
_PLACES |= {"county", "province", "country", "city", "town", "store", "branch", "market", "lottery"}
_LABELS = {"name", "code", "no", "num", "randomization", "randomisation", "baseline"}
_YES_OR_NO = {"0", "1", "0.0", "1.0", "true", "false", "yes", "no", "y", "n"}


@dataclass(frozen=True, eq=False)
class LazyColumn:
    """A column that is read only at the units that a check asks for, and never with an error."""

    name: str
    values: Callable[[Ints], pd.Series]
    """Its cells as they are stored."""
    codes: Callable[[Ints], Ints]
    """A number from 0 up for each distinct value, and −1 for none."""
    times: Callable[[], pd.Index | None]
    """For all units, if it holds dates or numbers and has no gaps."""
    holds_dates: bool
    origin: str | None = None
    """If it is no column of the table, what it was made from, as in "the day of 'sent'"."""

    @classmethod
    def of(cls, name: str, cells: pd.Index) -> "LazyColumn":
        """A column that is in memory, in the design's order."""
        is_ordered = cells.dtype.kind in "iuM"
        return cls(
            name,
            lambda units: pd.Series(cells[units]),
            lambda units: pd.factorize(cells[units])[0],
            lambda: cells if is_ordered and not cells.hasnans else None,
            cells.dtype.kind == "M",
        )

    @classmethod
    def days_of(cls, name: str, times: pd.DatetimeIndex) -> "LazyColumn":
        """The calendar day of each time, which a remedy asks the user to add as the column DAY."""

        def days(units: Ints) -> pd.Series:
            return pd.Series(times[units].tz_localize(None).normalize())

        origin = f"the day of {name!r}"
        return cls("DAY", days, lambda x: pd.factorize(days(x))[0], lambda: None, True, origin)

    @cached_property
    def words(self) -> list[str]:
        """The words of its name, in lower case."""
        return [word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", self.name)]


@dataclass(frozen=True)
class Conditioned:
    """A column that an analysis takes to have been fixed before the assignment."""

    role: str
    """The option that named it."""
    name: str
    values: pd.Series
    """In the design's order. Some may be missing."""


@dataclass(frozen=True, eq=False)
class Facts:
    """An assignment that the design could have produced, and what came with it."""

    design: Design
    assignment: Ints
    conditioned: Sequence[Conditioned] = ()
    columns: Sequence[LazyColumn] = ()
    """Every other column too, but for the treatments and what is known to be an outcome."""
    timeline: Timeline | None = None
    factors: Mapping[str, Ints] = field(default_factory=dict)
    """In a factorial, each factor's level in each arm."""
    arms: Sequence[str] = ()
    """The arms' names, if they have any."""
    options: Mapping[str, Any] | None = None
    """Those that declared the design for a table. None if the door takes arrays."""
    place: str = "The data"
    noun: str = "row"
    """What messages call the table, and one of its rows."""
    rows: Ints | None = None
    """Each unit's position in the table."""
    outcomes: Sequence[LazyColumn] = ()
    """The columns that are left out of `columns`. The rows may have been sorted by one."""
    weights: sparse.csr_array | None = None
    """In a marketplace, the measured units by the design's. `conditioned` is of the former."""
    is_recorded: bool = False
    """Whether the library drew the assignment itself, so that only the columns are in doubt."""

    @cached_property
    def entry_times(self) -> dict[str, pd.Index]:
        """The columns that say when each unit entered, which treatment cannot have changed.

        They are those whose names say so, or else the earliest of the dates that are not named
        after a later event. None has gaps.
        """
        named: dict[str, pd.Index] = {}
        other_dates: dict[str, pd.Index] = {}
        for column in self.columns:
            words = set(column.words)
            says_entry = _ENTRY.search(" ".join(column.words))
            is_time = column.holds_dates or words & (_CALENDAR | _ORDINAL)
            is_entry = (says_entry and is_time) or (
                words & _CALENDAR and words <= _CALENDAR | _FILLERS
            )
            if _LATER.search(" ".join(column.words)) or not (is_entry or column.holds_dates):
                continue
            if (times := column.times()) is not None and (is_entry or times.dtype.kind == "M"):
                (named if is_entry else other_dates)[column.name] = times
        if named or not other_dates:
            return named
        earliest = min(other_dates, key=lambda name: other_dates[name].asi8.mean())
        return {earliest: other_dates[earliest]}

    @cached_property
    def possible_strata(self) -> list[LazyColumn]:
        """The columns whose names say that they are strata or places, and so came first."""
        found = []
        for column in self.columns:
            words = set(column.words) - _FILLERS - _LABELS
            if words and words <= _STRATA:
                found.append(column)
            elif words and words <= _STRATA | _PLACES:
                cells = column.values(np.arange(self.design.n)).dropna().unique()
                if len(cells) > 2 or not {str(x).lower() for x in cells} <= _YES_OR_NO:
                    found.append(column)
        return found

    def instead_of(self, *names: str, whole: bool = True) -> str:
        """The end of a remedy: which of these options it replaces, if they were given.

        A remedy that declares the design by columns also replaces one that was given `whole`.
        """
        given = [
            name for name in (*names, *["design", "bound"] * whole) if name in (self.options or ())
        ]
        return f" in place of {all_of(given)}" if given else ""

    def instead_of_switchback(self, *names: str) -> str:
        """The same for a remedy that declares no runs. Then only a carryover needs the periods."""
        unused = () if "carryover" in (self.options or ()) else ("period", "series")
        return self.instead_of("length", *names, *unused)

    def state(self, arm: int, count: int) -> str:
        """What completes "the units are", for one of so many arms."""
        names = self.arms if len(self.arms) == count else range(count)
        return "treated" if count == 2 and not self.factors else f"in arm {names[arm]}"


def all_of(names: list[str]) -> str:
    """Some options as a message lists them."""
    *others, last = map(option, names)
    return f"{', '.join(others)} and {last}" if others else last


def covariates_of(covariates: Any, labels: pd.Index | None, n: int) -> list[Conditioned]:
    """Each covariate in the order of n units. None if they do not fit, which the analysis says."""
    if covariates is None:
        return []
    table = as_table(covariates)
    if labels is not None and (own := labels_of(covariates)) is not None:
        table = table.iloc[match_labels(own, labels, "covariates")]
    return [Conditioned("covariates", str(name), x) for name, x in table.items() if len(x) == n]


def fixed_by(experiment: Experiment) -> list[Conditioned]:
    """What a problem conditions on: the units that it covers, and its estimator's covariates."""
    n = experiment.design.n
    units = experiment.estimand.units
    columns: list[tuple[str, str, Array]] = []
    if len(units) < n:
        columns.append(("units", "units", np.bincount(units, minlength=n) > 0))
    if basis := getattr(experiment.estimator, "basis", None):
        # The regressors are orthogonal combinations of the standardized columns.
        standardized = np.full((len(basis.columns), n), np.nan)
        standardized[:, units] = np.linalg.pinv(basis.loadings) @ basis.values
        pairs = zip(basis.columns, standardized, strict=True)
        columns += [("covariates", name, x) for name, x in pairs if name in basis.given]
    return [Conditioned(role, name, pd.Series(values)) for role, name, values in columns]


def index_columns(design: Design, *data: Any) -> list[LazyColumn]:
    """The levels of the index that labels the units, which is all that arrays show of a table."""
    carried = (x.index for x in data if isinstance(x, pd.Series | pd.DataFrame))
    index = next(carried, None) if design.labels is None else design.labels
    if index is None or len(index) != design.n or isinstance(index, pd.RangeIndex):
        return []
    levels = map(index.get_level_values, range(index.nlevels))
    return [LazyColumn.of(str(level.name or "the index"), level) for level in levels]
