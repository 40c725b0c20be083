"""The coverage of one cell, from as few assignments as will settle it.

An interval is *quiet* if it has 20 or more degrees of freedom and comes with no warning. Quiet
intervals must cover 93% of the time. The number of assignments doubles until the quiet ones are ten
times as likely under a coverage of 95% as under 90%, or fall three standard errors short of 93%.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import optvb
from benchmarks.sweep.analyses import Interval
from designs.arrays import Floats, Ints

LEAST_COVERAGE = 0.93
LEAST_DF = 20
_STANDARD_ERRORS = 3
_PROBED_FIRST = 4
_PROBED_EVERY = 40
_ENOUGH_WARNED = 12
_FEWEST_QUIET = 0.25
"""A cell with a smaller share of quiet intervals is not judged: its user is warned."""


@dataclass(frozen=True)
class Subject:
    """What is needed to simulate a cell."""

    truth: float
    assignments: Callable[[int, int], Ints]
    interval: Callable[[Ints], Interval]
    """The analysis of one assignment, with its warnings."""
    intervals: Callable[[Ints], Floats] | None
    """A faster one of many, with no warnings, if there is one."""
    warnings: frozenset[str]
    """Those that come from the design alone."""


def attempt(subject: Subject, assignment: Ints) -> Interval | None:
    """One assignment's interval, or None if it is refused, as when an exposure is empty."""
    try:
        return subject.interval(assignment)
    except optvb.InputError:
        return None


class Simulation:
    """The intervals so far, and the warnings of those that were analysed one by one.

    Where there is a batched analysis, only the misses and a few probes are analysed for their
    warnings. If a probe has one, every assignment is.
    """

    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        self._rows = np.zeros((0, 4))
        self._warnings: dict[int, frozenset[str]] = {}
        self._sampled: set[int] = set()
        """The assignments that were analysed whether or not they missed."""

    def extend(self, draws: int) -> None:
        """Simulate until there are this many assignments."""
        subject, start = self._subject, len(self._rows)
        added = np.full((draws - start, 4), np.nan)
        if subject.intervals is not None:
            added = subject.intervals(subject.assignments(start, draws))
        self._rows = np.vstack([self._rows, added])
        if subject.intervals is None:
            self._sample(range(draws))
            return
        if subject.warnings:
            return
        self._sample([*range(_PROBED_FIRST), *range(0, draws, _PROBED_EVERY)])
        if any(self._warnings[draw] - {"few_df"} for draw in self._sampled):
            self._sample(range(_ENOUGH_WARNED))
            if not self._always_warned:
                self._sample(range(draws))
        if not self._always_warned:
            for draw in np.flatnonzero(self._missed & self._quiet):
                self._analyse(draw)

    def figures(self) -> dict[str, object]:
        estimates, low, high, df = self._rows[self._defined].T
        quiet = self._quiet
        sampled = [
            self._warnings[draw] for draw in self._sampled if self._rows[draw, 3] >= LEAST_DF
        ]
        kinds = Counter(kind for each in self._warnings.values() for kind in each)
        return {
            "draws": len(estimates),
            "misses": int(self._missed.sum()),
            "quiet": int(quiet.sum()),
            "quiet_misses": int((quiet & self._missed).sum()),
            "probes": len(sampled),
            "alarms": sum(map(bool, sampled)),
            "warnings": " ".join(sorted(self._subject.warnings) or dict(kinds.most_common(2))),
            "df": float(np.median(df)),
            "width": float(np.median(high - low)),
            "bias": float(np.mean(estimates) - self._subject.truth),
            "sd": float(np.std(estimates)),
            "verdict": self.verdict,
        }

    @property
    def verdict(self) -> str:
        """Whether the cell is "warned", "covers", "fails", or is still "doubtful"."""
        quiet = self._quiet
        count, misses = quiet.sum(), (quiet & self._missed).sum()
        if count < _FEWEST_QUIET * len(quiet):
            return "warned"
        if misses * math.log(0.05 / 0.1) + (count - misses) * math.log(0.95 / 0.9) > math.log(10):
            return "covers"
        return "fails" if falls_short(misses, count, LEAST_COVERAGE) else "doubtful"

    def _sample(self, draws: "range | list[int]") -> None:
        for draw in draws:
            self._analyse(draw)
        self._sampled.update(draws)

    def _analyse(self, draw: int) -> None:
        if draw in self._warnings:
            return
        if (found := attempt(self._subject, self._subject.assignments(draw, draw + 1)[0])) is None:
            self._rows[draw] = np.nan
            self._warnings[draw] = frozenset()
            return
        self._rows[draw] = found.estimate, found.low, found.high, found.df
        self._warnings[draw] = found.warnings

    @property
    def _always_warned(self) -> bool:
        return all(self._warnings.get(draw) for draw in range(_ENOUGH_WARNED))

    @property
    def _defined(self) -> np.ndarray:
        return ~np.isnan(self._rows[:, 1])

    @property
    def _missed(self) -> np.ndarray:
        truth = self._subject.truth
        return (self._rows[:, 1] > truth + 1e-12) | (self._rows[:, 2] < truth - 1e-12)

    @property
    def _quiet(self) -> np.ndarray:
        quiet = self._defined & (self._rows[:, 3] >= LEAST_DF)
        quiet[[draw for draw, kinds in self._warnings.items() if kinds]] = False
        return quiet & (not self._subject.warnings and not self._always_warned)


def falls_short(misses: int, count: int, coverage: float) -> bool:
    """Whether there are more misses than simulation error allows at this coverage."""
    return misses > count * (1 - coverage) + _STANDARD_ERRORS * math.sqrt(
        count * coverage * (1 - coverage)
    )


def measure(subject: Subject, fewest: int, most: int) -> dict[str, object]:
    """The figures of a cell, from between `fewest` and `most` assignments."""
    simulation, draws = Simulation(subject), fewest
    simulation.extend(draws)
    while simulation.verdict == "doubtful" and draws < most:
        draws = min(2 * draws, most)
        simulation.extend(draws)
    return simulation.figures()
