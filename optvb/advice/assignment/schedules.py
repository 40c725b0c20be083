"""Along time: runs that are longer, shorter or more regular than the design's, and shared ones."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from designs.arrays import Floats, Ints
from designs.errors import InputError, counted, show
from designs.inputs import joint_codes
from designs.messages import in_python, option
from designs.timeline import Timeline
from optvb.advice import Advice
from optvb.advice.assignment.facts import Facts, LazyColumn
from optvb.advice.assignment.lottery import SEED, Lottery, in_words

_LAGS = (*range(1, 49), 72, 96, 168)
"""Cycles of up to a week of hours, or a day of quarter hours."""
_PLAIN = 3.0
"""A correlation is tested only if it is this many standard errors from zero."""
_MOST_SERIES = 200
"""So many series are compared in pairs. Any number are compared all together."""
_WINDOW = 20_000
_MOST_SWITCHING = 0.6
"""Along a column of dates, runs count only if arms switch at most this share as often as due."""
_ALTERNATING = 0.9
_SERIES_TRIED = 30
_PANEL_ROWS = 4000


@dataclass(frozen=True, eq=False)
class Succession:
    """Members in the order of time."""

    stage: Lottery
    order: Ints

    @cached_property
    def surplus(self) -> Floats:
        """Arms by members: whether each got the arm, less its chance."""
        arms = np.array(self.stage.telling_arms)
        return (self.stage.arms[self.order] == arms[:, None]) - self.stage.chances[self.order].T[
            arms
        ]

    def correlation(self, lag: int) -> float:
        """That of members so many places apart."""
        total = np.einsum("ij,ij", self.surplus, self.surplus)
        together = np.einsum("ij,ij", self.surplus[:, lag:], self.surplus[:, :-lag])
        return float(together / total) if total else 0.0

    @cached_property
    def strongest(self) -> tuple[int, float]:
        """The least lag whose correlation is about the farthest from zero, and that correlation."""
        head = Succession(self.stage, self.order[: 5 * _WINDOW])
        found = {lag: head.correlation(lag) for lag in _LAGS if 2 * lag < len(self.order)}
        most = max(map(abs, found.values()), default=0.0)
        return next(((lag, r) for lag, r in found.items() if abs(r) >= 0.9 * most), (1, 0.0))

    def p_value(self, lag: int, level: float, *, differ: bool = False) -> float:
        """For how often members so many places apart share their arm, or with `differ` do not."""
        if (-1) ** differ * self.correlation(lag) * np.sqrt(len(self.order)) < _PLAIN:
            return 1.0
        guide = np.arange(len(self.order)) - lag
        return self.stage.agreement(self.order, guide, level, differ=differ)

    @property
    def switches(self) -> tuple[int, float]:
        """How often the arm changes, and about how often it is expected to."""
        arms = self.stage.arms[self.order]
        chances = self.stage.chances[self.order]
        expected = len(arms) - 1 - np.einsum("ij,ij", chances[1:], chances[:-1])
        return int(np.count_nonzero(np.diff(arms))), float(expected)


def _by_series(timeline: Timeline, stage: Lottery) -> Succession:
    return Succession(stage, np.lexsort((timeline.steps[stage.units], timeline.codes[stage.units])))


def long_runs(facts: Facts, stage: Lottery, level: float) -> Advice:
    """Treatment switches too seldom for each period, or declared run, to have had its own coin."""
    if (timeline := facts.timeline) is None:
        return
    sequence = _by_series(timeline, stage)
    if (p := sequence.p_value(1, level)) > level:
        return
    length = _run_length(timeline, facts.assignment)
    if length and sequence.strongest[1] < -_ALTERNATING:
        return  # long runs that alternate are no runs of coins
    noun = stage.called("period")
    starts = np.unique(timeline.steps[stage.units])
    is_longer = length > 1 and len(np.unique(starts // length)) < len(starts)
    if facts.options is None:
        code = in_python(f"designs.switchback(periods, {length}, series=series)")
        uneven = in_python("designs.from_assignment(assignment, clusters=runs)")
        remedy = f"Declare the runs, as in {code if is_longer else uneven}."
    elif not length and "series" in facts.options:
        named = option("cluster", facts.options["series"]) + facts.instead_of()
        remedy = f"No series ever switches. If they were assigned whole, give {named}."
    elif is_longer:
        remedy = f"Declare the runs with {option('length', length)}{facts.instead_of('block')}."
    else:
        named = option("cluster", "COL") + facts.instead_of()
        remedy = f"Add a column that names each row's run, and give {named}."
    switches, expected = sequence.switches
    yield (
        f"Treatment switches only {counted(switches, 'time')} in {counted(len(stage.arms), noun)}, "
        f"where about {expected:,.0f} switches are expected ({in_words(p)}). Each {noun} is taken "
        f"as assigned on its own, so the estimate and its standard error may be wrong. {remedy}"
    )


def regular_schedule(facts: Facts, stage: Lottery, level: float) -> Advice:
    """The arms alternate, or repeat in a cycle."""
    if (timeline := facts.timeline) is None:
        return
    sequence = _by_series(timeline, stage)
    arms = stage.arms[sequence.order]
    series = timeline.codes[stage.units[sequence.order]]
    follows = np.diff(series) == 0
    if follows.any() and np.diff(arms)[follows].all():
        # Strict alternation is the commonest fault, so it has half of the level to itself.
        lag = 1
        differ = True
        level /= 2
        guide = np.r_[-1, np.where(follows, np.arange(len(follows)), -1)]
        free = stage if stage.declared is None else stage.as_declared()
        p = free.agreement(sequence.order, guide, level, differ=True)
    else:
        lag, correlation = sequence.strongest
        differ = correlation < 0
        level /= 4 * len(_LAGS)
        p = sequence.p_value(lag, level, differ=differ)
    comparable = series[lag:] == series[:-lag]
    if p > level or not comparable.any():
        return
    noun = stage.called("period")
    fitting = np.mean((arms[lag:] != arms[:-lag])[comparable] == differ)
    pattern = f"{fitting:.0%} of the {noun}s {'differ from' if differ else 'repeat'}"
    earlier = f"the {noun} before" if lag == 1 else f"{counted(lag, noun)} before"
    yield (
        f"The schedule is too regular to have come from the declared design: {pattern} the arm of "
        f"{earlier} ({in_words(p)}). {_not_random(facts)}"
    )


def _not_random(facts: Facts) -> str:
    if facts.options is None:
        remedy = f"as in {in_python('designs.from_assignment(assignment, blocks=stretches)')}"
    else:
        remedy = f"with {option('block', 'COL')}{facts.instead_of_switchback('p')}"
    return (
        "Alternation, or any fixed cycle, is not random, even from a random start: no standard "
        "error then holds, and the effect cannot be told from a cycle in the outcomes. If the arms "
        f"were instead shuffled within stretches of time, declare those as blocks, {remedy}."
    )


def shared_schedule(facts: Facts, stage: Lottery, level: float) -> Advice:
    """Series switch together, or against each other, though each is to toss coins of its own."""
    if (timeline := facts.timeline) is None or timeline.series is None:
        return
    if not _run_length(timeline, facts.assignment):
        return  # series that never switch were assigned whole, which `long_runs` reports
    series = timeline.codes[stage.units]
    starts = timeline.steps[stage.units]
    names = timeline.series.names
    for chosen, differ, share in _suspects(stage, series, starts):
        members = np.flatnonzero(np.isin(series, chosen))
        order = members[np.lexsort((series[members], starts[members]))]
        together = np.diff(starts[order]) == 0
        if not together.any():
            continue
        fitting = np.mean((np.diff(stage.arms[order]) != 0)[together] == differ)
        if len(chosen) > 2 and fitting < _ALTERNATING:
            continue  # at most some of them share a schedule, and a pair of those is named next
        guide = np.r_[-1, np.where(together, np.arange(len(together)), -1)]
        if (p := stage.agreement(order, guide, level * share, differ=differ)) > level * share:
            continue
        is_all = len(chosen) == len(names)
        which = f"{len(names):,} series"
        if not is_all:
            which = f"series {' and '.join(map(show, names[chosen]))}"
        fault = "follow opposite schedules: they differ"
        if not differ:
            fault = "share one schedule: they agree"
        remedy = _opposing(facts) if differ else _sharing(facts, is_all)
        yield (
            f"The {which} {fault} in {fitting:.0%} of their {stage.called('period')}s "
            f"({in_words(p)}). Each series is taken to toss coins of its own, so the standard "
            f"error may be wrong. {remedy}"
        )
        return


def _suspects(stage: Lottery, series: Ints, starts: Ints) -> Iterator[tuple[Ints, bool, float]]:
    """Sets of series to test, whether they differ rather than agree, and a share of the level."""
    yield np.arange(series.max() + 1), False, 1 / 2
    slots = pd.factorize(starts)[0]
    kept = (series < _MOST_SERIES) & (slots < _WINDOW)
    if not kept.any():
        return
    table = np.zeros((series[kept].max() + 1, slots[kept].max() + 1), dtype=np.float32)
    table[series[kept], slots[kept]] = stage.surplus(stage.telling_arms[0])[kept]
    scores = np.triu(table @ table.T / np.sqrt(table**2 @ (table**2).T + 1e-9), 1)
    pair = np.unravel_index(np.abs(scores).argmax(), scores.shape)
    if abs(scores[pair]) >= _PLAIN:
        yield np.array(pair), bool(scores[pair] < 0), 1 / (2 * len(table) * (len(table) - 1))


def _sharing(facts: Facts, is_all: bool) -> str:
    if facts.options is None:
        code = in_python("designs.switchback(periods, length, series=series, clusters=periods)")
        some = "" if is_all else ", with the periods labelled apart for each schedule"
        return f"Declare the rows that share a coin, as in {code}{some}."
    period = facts.options.get("period", "PERIOD")
    declared = option("cluster", period if is_all else f"COL,{period}") + facts.instead_of()
    if is_all:
        return f"To declare one coin for all series, give {declared}."
    return f"Add a column that names each series' schedule, and give {declared}."


def _opposing(facts: Facts) -> str:
    if facts.options is None:
        code = "designs.from_assignment(assignment, blocks=stretches, clusters=runs)"
        return f"Declare each stretch of time as a block of runs, as in {in_python(code)}."
    return (
        "Add columns that name each row's run and its stretch of time, and give "
        f"{option('cluster', 'RUN')} and {option('block', 'STRETCH')}"
        f"{facts.instead_of_switchback('p')}."
    )


def runs_along_dates(facts: Facts, stage: Lottery, level: float) -> Advice:
    """With no periods declared, a column of times shows runs, or units that take turns."""
    if facts.timeline is not None or stage.is_second:
        return
    for name, times in facts.entry_times.items():
        share = level / 2 / len(facts.entry_times)
        order = _earliest(ticks(times)[stage.units])
        if series := _series(facts, stage, order, ticks(times)):
            order = order[np.argsort(series.codes(stage.units[order]), kind="stable")]
        sequence = Succession(stage, order)
        noun = stage.called(facts.noun)
        switches, expected = sequence.switches
        differ = switches > _ALTERNATING * len(sequence.order)
        # Permuted blocks switch more often than coins do, and a ramp less often. Neither is a run.
        if not (differ or switches < _MOST_SWITCHING * expected):
            continue
        if (p := sequence.p_value(1, share, differ=differ)) > share:
            continue
        found = (
            f"In the order of {name!r}, the arm switches {counted(switches, 'time')} in "
            f"{counted(len(sequence.order), noun)}, where about {expected:,.0f} switches are "
            f"expected ({in_words(p)}). "
        )
        yield found + (
            _not_random(facts)
            if differ
            else f"Each {noun} is taken as assigned on its own, so the standard error may be far "
            f"too small. {_declaring_runs(facts, name, times, series)}"
        )
        return


def ticks(times: pd.Index) -> Ints:
    """Dates or whole numbers as integers, in the same order."""
    return np.asarray(getattr(times, "asi8", times))


def _earliest(times: Ints) -> Ints:
    """The first members in time. Ties are in random order, as rows may be sorted by their arm."""
    last = np.partition(times, _WINDOW)[_WINDOW] if len(times) > _WINDOW else times.max()
    members = np.random.default_rng(SEED).permutation(np.flatnonzero(times <= last))
    return members[np.argsort(times[members], kind="stable")][:_WINDOW]


def _run_length(timeline: Timeline, assignment: Ints) -> int:
    """The longest runs, counted from the first period, within which no series switches, or 0."""
    earlier, later = timeline.neighbors
    return int(np.gcd.reduce(timeline.steps[later[assignment[earlier] != assignment[later]]]))


def _series(facts: Facts, stage: Lottery, members: Ints, times: Ints) -> LazyColumn | None:
    """The column that tells apart the members of each time, if they are a panel of series."""
    units = stage.units[members[:_PANEL_ROWS]]
    if 3 * len(np.unique(times[units])) > 2 * len(units):
        return None
    for column in facts.columns[:_SERIES_TRIED]:
        codes = column.codes(units)
        is_panel = 4 * codes.max() < len(units) == joint_codes(codes, times[units]).max() + 1
        # A copy of the treatment also tells apart the two members of a pair.
        if is_panel and joint_codes(codes, facts.assignment[units]).max() > codes.max():
            return column
    return None


def _declaring_runs(facts: Facts, name: str, times: pd.Index, series: LazyColumn | None) -> str:
    """The options of a switchback, if the times are its periods."""
    if facts.options is None:
        code = "designs.from_assignment(assignment, clusters=runs)"
        return f"If stretches of time were assigned whole, declare them, as in {in_python(code)}."
    codes = series and series.codes(np.arange(facts.design.n))
    with suppress(InputError):  # two rows share a period, or the periods are uneven
        length = _run_length(Timeline.parse(times.array, codes)[0], facts.assignment)
        if length > 1 and facts.design.arms == 2 and not facts.factors:
            named = "" if series is None else f", {option('series', series.name)}"
            return (
                f"If it is a switchback, give {option('period', name)}{named} and "
                f"{option('length', length)}{facts.instead_of('block')}."
            )
    return (
        "If stretches of time were assigned whole, add a column that names them, and give "
        f"{option('cluster', 'COL')}{facts.instead_of()}."
    )
