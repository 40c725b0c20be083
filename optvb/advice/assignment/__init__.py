"""Is this assignment typical of the declared design? If not, the design was declared wrongly.

Each door collects what it can see as `Facts`, and calls `review` once for an analysis.

    facts.py           the assignment, and the columns and options that came with it
    lottery.py         a stage of the design as a null distribution, and its two kinds of p-value
    clusters.py        groups that share an arm
    schedules.py       runs along time, and series that share a schedule
    shares.py          the arms' shares, and the balance of what the analysis conditions on

Every check has a level, which it divides among all its tests by Bonferroni's rule. The levels sum
to less than 1%, so that bounds the share of sound experiments with any warning, however many
columns they have.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from designs.arrays import Ints
from designs.design import Design
from optvb.advice import Advice
from optvb.advice.assignment import clusters, schedules, shares
from optvb.advice.assignment.facts import Facts, fixed_by, index_columns
from optvb.advice.assignment.lottery import Lottery, stages
from optvb.errors import warn
from optvb.problem.experiment import Experiment

_FEWEST = 20
"""Smaller experiments are analysed under each of their assignments, to study a method."""


class Check(NamedTuple):
    """A question about an assignment, its warning's kind, and its share of the false alarms."""

    kind: str
    level: float
    find: Callable[[Facts, Lottery, float], Advice]


DEPENDENCE = (
    Check("shared_schedule", 0.0005, schedules.shared_schedule),
    Check("undeclared_runs", 0.0005, schedules.long_runs),
    Check("regular_schedule", 0.001, schedules.regular_schedule),
    Check("repeated_rows", 0.001, clusters.undeclared_clusters),
    Check("undeclared_runs", 0.0005, schedules.runs_along_dates),
)
"""Units that were assigned together. One finding ends the review, as it upsets all other tests."""

SHARES = (
    Check("drifting_share", 0.001, shares.along_time),
    Check("unlikely_assignment", 0.0005, shares.by_chance),
    Check("unlikely_assignment", 0.0005, shares.by_stratum),
    Check("unlikely_assignment", 0.001, shares.overall),
)
"""Chances that are not the declared ones. Only the first finding is given, as the most specific."""

BALANCE = Check("imbalance", 0.003, shares.balance)


def review(facts: Facts) -> None:
    """Warn if the assignment is so unlikely as to cast doubt on the design, or on a column."""
    first = facts.design.structure.first
    is_bare = not (facts.columns or facts.outcomes or facts.conditioned or facts.timeline)
    if is_bare and first and first.arm_sizes is not None:
        return  # every assignment that has the right counts is as typical as any other
    found = stages(facts.design, facts.assignment, facts.timeline)
    large = [stage for stage in found if len(stage.arms) >= _FEWEST]
    if not facts.is_recorded:
        # A fortnight of alternating days is already plain to see.
        if any(_warns(check, facts, found if facts.timeline else large) for check in DEPENDENCE):
            return
        any(_warns(check, facts, large) for check in SHARES)
    _warns(BALANCE, facts, large)


def review_problem(experiment: Experiment, assignment: Ints, *data: Any) -> None:
    """The same for a problem's checked assignment, and the arrays or Series that came with it."""
    design = experiment.design
    timeline = design.structure.timeline or experiment.exposure.timeline
    review(Facts(design, assignment, fixed_by(experiment), index_columns(design, *data), timeline))


def review_design(design: Design, assignment: Ints, *data: Any) -> None:
    """The same where there is a design, but no problem."""
    review(Facts(design, assignment, (), index_columns(design, *data), design.structure.timeline))


def _warns(check: Check, facts: Facts, found: list[Lottery]) -> bool:
    """Run a check on each stage until it finds fault."""
    for stage in found:
        # Only the first stage can have random arm sizes, so the overall share is tested once.
        level = check.level / (1 if check.find is shares.overall else len(found))
        messages = list(check.find(facts, stage, level))
        for message in messages:
            warn(message, kind=check.kind)
        if messages:
            return True
    return False
