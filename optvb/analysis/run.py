"""From an analysis and its measurements to estimates with their intervals.

1. Units without an outcome leave the estimand, if the analysis says so.
2. The design, exposure and estimator give a `Problem`: the estimator's covariance.
3. Each outcome is checked against that problem, and so are the columns of the question.
4. The problem is solved for a `Bound`, which no outcome has influenced.
5. `answers` estimates that bound from the outcome's residuals, which gives the interval.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from designs.arrays import Bools
from designs.errors import InputError
from designs.messages import option
from optvb.advice.values import review_question
from optvb.analysis.blanks import (
    Dropped,
    Reach,
    for_contrast,
    lost_by_subgroup,
    require_comparison,
    review_respondents,
)
from optvb.analysis.measurements import Measurements, named_columns
from optvb.analysis.recipe import Analysis, NamedQuestion
from optvb.inference.observation import Observation, observe
from optvb.inference.result import Result
from optvb.problem.problem import Problem
from optvb.questions.asking import Question, answers, require_answerable
from optvb.questions.measure import Measure


@dataclass(frozen=True)
class Estimated:
    """What an analysis gave for one outcome."""

    results: list[Result]
    """One, or one for each subgroup and for each difference between them."""
    problem: Problem
    covered: Bools | None
    """The units that the effect is averaged over, if those are not all the problem's."""
    dropped: Dropped | None = None
    """The units that were left out for lack of the outcome, if that was allowed."""
    own_dropped: list[Dropped] | None = None
    """The same for each result, if there are subgroups."""


def carry_out(analysis: Analysis, data: Measurements) -> list[Estimated]:
    """Estimate the contrast for each outcome. Outcomes with the same respondents share a bound."""
    require_comparison(analysis, data)
    data = for_contrast(analysis, data)
    found = {}
    for recipe, outcomes in _by_respondents(analysis, data):
        problem = recipe.problem()
        # Bad data should not have to wait for the solver.
        checked = {name: check(recipe, problem, data, name) for name in outcomes}
        bound = recipe.bound(problem)
        for name, (observation, question) in checked.items():
            with data.about(name):
                results = answers(bound, observation, question, recipe.confidence_level)
                review_respondents(problem, data, name)
                lost = _lost(analysis, data, name, question)
            named = [replace(x, term=recipe.term or x.term) for x in results]
            found[name] = Estimated(named, problem, question.units, *lost)
    return [found[name] for name in data.outcomes]


def _lost(
    analysis: Analysis, data: Measurements, name: str, question: Question
) -> tuple[Dropped | None, list[Dropped] | None]:
    """The units that an outcome's blanks have cost, in all and for each result of its subgroups."""
    if data.arms is None:
        return None, None
    absent = data.absent(name)
    counting = absent | ~data.blank(name)
    lost = Dropped.count(absent, data.arms, counting)
    if question.subgroups is None:
        return lost, None
    chosen = Reach.of(analysis, data.assignment).covered & counting
    by = pd.Series(data.columns["by"])
    return lost, lost_by_subgroup(absent, chosen, by, data.arms, list(question.subgroups))


def _by_respondents(analysis: Analysis, data: Measurements) -> Iterator[tuple[Analysis, list[str]]]:
    """The analysis of each set of units that have outcomes, and the names of those outcomes."""
    if analysis.missing != "drop" or analysis.ready is not None:
        yield analysis, list(data.outcomes)
        return
    sharing: dict[bytes, list[str]] = {}
    for name in data.outcomes:
        sharing.setdefault(data.absent(name).tobytes(), []).append(name)
    for names in sharing.values():
        absent = data.absent(names[0])
        yield analysis.for_respondents(absent, data.assignment) if absent.any() else analysis, names


def check(
    analysis: Analysis, problem: Problem, data: Measurements, name: str
) -> tuple[Observation, Question]:
    """One outcome as the estimator sees it, and the question with the values of its columns."""
    asked = analysis.question
    outcome = data.outcomes[name]
    covered = np.asarray(problem.units)
    # A ready bound still covers the units that lack an outcome, so they are left out here.
    is_narrowed = analysis.missing == "drop" and (covered & data.absent(name)).any()
    if is_narrowed:
        covered = covered & ~data.absent(name)
        outcome = np.where(covered, outcome, 0)
    with data.about(name):
        try:
            observation = observe(problem, outcome, data.assignment, problem.covariance)
        except InputError as error:
            if error.kind == "missing_outcome" and data.absent(name).any():
                remedy = f" If that can be assumed, give {option('missing', 'drop')}."
                error.args = (error.message + remedy,)
            raise
        observation = replace(observation, name=name)
        if asked == NamedQuestion() and not is_narrowed:
            return observation, Question()
        seen = np.zeros_like(covered)
        seen[observation.units] = covered[observation.units]
        question = question_of(analysis, problem, data, covered, seen)
        review_question(observation, named_columns(asked, data), covered, seen, question.subgroups)
    return observation, question


def question_of(
    analysis: Analysis, problem: Problem, data: Measurements, covered: Bools, seen: Bools
) -> Question:
    """The question about the `covered` units, whose outcomes are needed where they are `seen`."""
    asked = analysis.question
    control = analysis.control_weights(problem) if asked.relative else None
    measure = Measure(**data.checked(asked, covered, seen), control=control)
    require_answerable(problem, measure)
    subgroups = data.subgroups(asked, covered) if asked.by else None
    return Question(measure, covered, subgroups, analysis.problem_for)
