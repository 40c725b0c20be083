"""Few calls that between them hold every pair of options."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations, cycle
from typing import Any

import numpy as np

import optvb
from benchmarks.invariance.checks import Trial
from benchmarks.invariance.options import SLOW, to_try, with_settings
from benchmarks.invariance.studies import Study

Setting = tuple[str, int]
"""A keyword, and the position of one of its values."""


@dataclass
class Search:
    """Tries combinations on one study, and keeps what it finds."""

    study: Study
    clashes: list[dict[str, Any]] = field(default_factory=list)
    """Pairs of settings that have been refused on any study. To try them first saves time."""
    faults: list[str] = field(default_factory=list)
    checked: int = 0
    refused: int = 0

    def __post_init__(self) -> None:
        self.values = to_try(self.study)

    def pairs(self, settings: list[Setting], size: int, rng: np.random.Generator) -> None:
        """Check every pair of these settings, in calls of up to `size`, or see it refused.

        A refusal hides the other pairs of its call, so those are tried again in smaller calls. A
        setting that is refused by itself is only offered again beside one that is accepted.
        """
        accepted = [setting for setting in settings if self._accepted([setting])]
        waiting = [pair for pair in combinations(accepted, 2) if pair[0][0] != pair[1][0]]
        suspects = [pair for pair in waiting if self._keywords(list(pair)) in self.clashes]
        barred = [pair for pair in suspects if not self._accepted(list(pair))]
        waiting = [pair for pair in waiting if pair not in barred]
        calls = []
        while waiting:
            call = list(_packed(waiting, barred, size, rng))
            while len(call) > 1 and not self.check(call):
                clash = self._clash(call)
                if len(clash) == 2:
                    barred.append(tuple(clash))
                    self.clashes.append(self._keywords(clash))
                    waiting = [pair for pair in waiting if set(pair) != set(clash)]
                call.remove(clash[-1])
            calls.append(call)
            waiting = [pair for pair in waiting if not set(pair) <= set(call)]
        outcasts = [setting for setting in settings if setting not in accepted]
        for setting, call in zip(outcasts, cycle(calls)):
            self.check([*(other for other in call if other[0] != setting[0]), setting])

    def check(self, call: list[Setting]) -> bool:
        """Record the faults of one call. False if it is refused."""
        if (trial := self._accepted(call)) is None:
            return False
        self.checked += 1
        if faults := list(trial.faults()):
            self._record(call, faults)
        return True

    def _record(self, call: list[Setting], faults: list[str]) -> None:
        """Name the faults with as few of the call's settings as will show one."""
        for setting in list(call):
            rest = [other for other in call if other != setting]
            if (trial := self._accepted(rest)) and (fewer := list(trial.faults())):
                call = rest
                faults = fewer
        named = [f"{self._keywords(sorted(call))}: {fault}" for fault in faults]
        self.faults += [fault for fault in named if fault not in self.faults]

    def _clash(self, call: list[Setting]) -> list[Setting]:
        """The settings of a refused call that its refusal needs. Refusals are quick to come."""
        clash = list(call)
        for setting in reversed(call):
            rest = [other for other in clash if other != setting]
            if len(rest) > 1 and not self._accepted(rest):
                clash = rest
        return clash

    def _accepted(self, call: list[Setting]) -> Trial | None:
        trial = Trial(with_settings(self.study, self._keywords(call)))
        try:
            _ = trial.answers
        except optvb.InputError:
            self.refused += 1
            return None
        except Exception as error:  # any other error gives the user no reason
            self.faults.append(f"{self._keywords(call)}: {error!r}")
            return None
        return trial

    def _keywords(self, call: list[Setting]) -> dict[str, Any]:
        return {keyword: self.values[keyword][position] for keyword, position in call}


def _packed(
    waiting: list[tuple[Setting, Setting]],
    barred: list[tuple[Setting, Setting]],
    size: int,
    rng: np.random.Generator,
) -> Iterator[Setting]:
    """A waiting pair, and then the settings that each bring the most other waiting pairs."""
    call = list(waiting[rng.integers(len(waiting))])
    yield from call
    while len(call) < size:
        gains: dict[Setting, int] = {}
        for pair in waiting:
            for inside, outside in (pair, pair[::-1]):
                if inside in call and outside[0] not in dict(call):
                    gains[outside] = gains.get(outside, 0) + 1
        for pair in barred:
            for inside, outside in (pair, pair[::-1]):
                if inside in call:
                    gains.pop(outside, None)
        if not gains:
            return
        call.append(max(gains, key=gains.__getitem__))
        yield call[-1]


def pairs_of_options(search: Search, seed: int) -> None:
    """Every pair of options, each with one of its values."""
    rng = np.random.default_rng(seed)
    settings = []
    for key, tried in search.values.items():
        quick = [k for k, value in enumerate(tried) if value not in SLOW.get(key, ())]
        settings.append((key, int(rng.choice(quick))))
    search.check([])
    search.pairs(settings, len(settings), rng)


def pairs_of_values(search: Search, seed: int) -> None:
    """Every value by itself, and every pair of values."""
    settings = [(key, k) for key, tried in search.values.items() for k in range(len(tried))]
    for call in ([], *([setting] for setting in settings)):
        search.check(call)
    search.pairs(settings, 10, np.random.default_rng(seed))
