"""An experiment under one estimator, to be analysed again and again.

This reaches below the public API for speed, so that nothing is built twice and assignments are
analysed in batches. The tests check that it gives the public API's numbers.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

import optvb
from benchmarks.sweep.laboratory import RUNNING, Laboratory
from benchmarks.sweep.questions import Question
from designs.arrays import Bools, Floats, Ints
from designs.sweep import Sweep
from optvb.bipartite.adjusted import AdjustedErl
from optvb.bipartite.data import line_up
from optvb.bipartite.estimator import Marketplace
from optvb.bipartite.moments import exposure_moments, exposure_spread
from optvb.bipartite.plain import plain_erl
from optvb.errors import collected_advice
from optvb.estimators.linear import ESTIMATORS
from optvb.inference.observation import observe
from optvb.inference.result import critical_value
from optvb.planning.trials import Trials
from optvb.questions import asking
from optvb.questions.measure import Measure

LEVEL = 0.95
WITH_COVARIATES = "adjusted_x"
"""The estimator "adjusted", given the covariates."""
ESTIMATOR_NAMES = {
    False: (*ESTIMATORS, WITH_COVARIATES),
    True: ("erl", "adjusted", WITH_COVARIATES),
}
"""Every estimator that the library offers, by whether the experiment is a marketplace."""


def is_linear(name: str) -> bool:
    """Whether an estimator's weights are fixed by the assignment."""
    return name not in ESTIMATORS or ESTIMATORS[name].linear


@dataclass(frozen=True)
class Interval:
    """What a user is told after one assignment."""

    estimate: float
    low: float
    high: float
    df: float
    warnings: frozenset[str]
    """Their kinds."""

    @classmethod
    def of(cls, result: optvb.Result, advice: list[Any]) -> "Interval":
        return cls(result.estimate, *result.conf_int(), result.df, _kinds(advice))


class Analysis:
    """An experiment with discrete exposures. Outcomes are arrays of exposures by all n units."""

    def __init__(self, laboratory: Laboratory, name: str) -> None:
        self._laboratory = laboratory
        estimator = "adjusted" if name == WITH_COVARIATES else name
        self._options: dict[str, Any] = {"estimator": estimator}
        if ESTIMATORS[estimator].fits_model and name != "adjusted":
            self._options["covariates"] = laboratory.covariates
        with collected_advice() as advice:
            self.problem = laboratory.problem(**self._options)
        self._experiment = self.problem.experiment
        self._estimand = self._experiment.estimand
        self.units = self._estimand.units
        self._problems = {self.problem.units.tobytes(): (self.problem, _kinds(advice))}

    @cached_property
    def bound(self) -> optvb.Bound:
        return self._laboratory.bound(self.problem)

    def truth(self, question: Question) -> float:
        """The estimand that the result prints. Raises `InputError` if the question is refused."""
        asking.require_answerable(self.problem, self._measure(question, lambda both: both[0]))
        return question.truth(self.problem.units, self._shares)

    def warnings(self, question: Question | None = None) -> frozenset[str]:
        """The kinds of warning that the design brings, whatever the data."""
        covered = self.problem.units
        parts = [covered & members for members in question.subgroups] if question else []
        return frozenset().union(*(self._narrowed(part)[1] for part in (covered, *parts)))

    @cached_property
    def target(self) -> Floats:
        """c: the weight of each stacked outcome in the estimand that the result prints."""
        return np.outer(self._estimand.coefficients, self._shares(self.problem.units)).ravel()

    def weights(self, assignments: Ints) -> tuple[Floats, Floats | None]:
        """v for each assignment that gives an estimate, and control variates of mean zero."""
        exposures = self._experiment.exposures(assignments)
        seen = np.hstack([exposures == level for level in self._estimand.levels])
        weights = seen * np.tile(self._experiment.weights(assignments, exposures), 2)
        defined = ~np.isnan(weights).any(axis=1)
        if self._laboratory.experiment.simulated or not defined.all():
            return weights[defined], None
        return weights, seen / self._estimand.probabilities.ravel() - 1

    def intervals(self, outcomes: Floats, assignments: Ints) -> Floats:
        """The plain effect, both limits and the degrees of freedom. NaN if there is no result."""
        trials = Trials(self.problem, self.bound, outcomes[:, self.units].ravel())
        return trials.intervals(assignments, LEVEL)[:, [0, 4, 5, 3]]

    def interval(self, question: Question, assignment: Ints) -> Interval:
        """One assignment, with its warnings."""
        seen = partial(self.revealed, assignment=assignment)
        asked = asking.Question(
            self._measure(question, seen),
            subgroups=question.named_subgroups,
            narrowing=lambda members: self._narrowed(members)[0],
        )
        bound = self.bound
        with collected_advice() as advice:
            data = observe(self.problem, seen(question.outcomes), assignment, bound.matrix)
            *_, result = asking.answers(bound, data, asked, LEVEL)
        return Interval.of(result, advice)

    def revealed(self, both: Floats, assignment: Ints) -> Floats:
        """The column that an assignment shows. Its values under other exposures are never used."""
        exposures = self._experiment.exposure.level_codes(assignment[None])[0]
        return np.where(exposures == self._estimand.levels[0], *both)

    @staticmethod
    def _measure(question: Question, seen: Any) -> Measure:
        return Measure(
            weights=question.weights,
            denominator=None if question.denominators is None else seen(question.denominators),
            take_up=None if question.take_up is None else seen(question.take_up),
            control=np.array([0.0, 1.0]) if question.relative else None,
        )

    def _shares(self, members: Bools) -> Floats:
        experiment = self._narrowed(members)[0].experiment
        return experiment.estimator.unit_weights(experiment.estimand)

    def _narrowed(self, members: Bools) -> tuple[optvb.Problem, frozenset[str]]:
        """The same problem for some of the units, and the warnings that a user would get of it."""
        if (key := members.tobytes()) not in self._problems:
            with collected_advice() as advice:
                options = self._options | {"units": members, "min_probability": 0.0}
                problem = self._laboratory.problem(**options)
            built = not self._experiment.estimator.is_weighted_means
            self._problems[key] = problem, _kinds(advice if built else [])
        return self._problems[key]


class MarketAnalysis:
    """The same for a marketplace, where an outcome is linear in its unit's exposure."""

    def __init__(self, laboratory: Laboratory, name: str) -> None:
        experiment = laboratory.experiment
        self._design = experiment.design
        self._links = experiment.links
        self._estimator = "erl" if name == "erl" else "adjusted"
        self._covariates = laboratory.covariates if name == WITH_COVARIATES else None
        self._plan = partial(Sweep.plan, events=0, draws=None, rng=0, **RUNNING)
        self.units = np.arange(experiment.n)
        self.target = np.repeat([1, -1], experiment.n) / experiment.n

    def truth(self, question: Question) -> float:
        everyone = np.ones(len(self.units), dtype=bool)
        return question.truth(everyone, lambda part: np.full(part.sum(), 1 / part.sum()))

    def warnings(self, question: Question | None = None) -> frozenset[str]:
        return frozenset()

    def weights(self, assignments: Ints) -> tuple[Floats, Floats | None]:
        x = assignments @ self._links.T
        marginals = self._model.spread.marginals
        weights = plain = (x - marginals.mean) / marginals.variance / x.shape[1]
        if self._estimator == "adjusted":
            weights = np.array([self._model.weights(z) for z in assignments])
        controls = np.hstack([plain * x, plain * (1 - x)]) - self.target
        return np.hstack([weights * x, weights * (1 - x)]), controls

    def intervals(self, outcomes: Floats, assignments: Ints) -> Floats:
        found = [self._figures(self.revealed(outcomes, z), z) for z in assignments]
        estimate, variance, df = np.transpose(found)
        margin = critical_value(df, LEVEL) * np.sqrt(variance)
        return np.column_stack([estimate, estimate - margin, estimate + margin, df])

    def interval(self, question: Question, assignment: Ints) -> Interval:
        y = self.revealed(question.outcomes, assignment)
        options = {"estimator": self._estimator, "covariates": self._covariates, "rng": 0}
        with collected_advice() as advice:
            data = line_up(y, assignment, self._design, self._links)
            market = Marketplace(data, self._design, question.weights, **options, **RUNNING)
            if subgroups := question.named_subgroups:
                *_, (_, _, result) = market.by(subgroups)
            else:
                result = market.overall()
        return Interval.of(result, advice)

    def revealed(self, both: Floats, assignment: Ints) -> Floats:
        return both[1] + (both[0] - both[1]) * (self._links @ assignment)

    def _figures(self, y: Floats, z: Ints) -> tuple[float, float, float]:
        if self._estimator == "erl":
            found = plain_erl(y, self._links @ z, *self._moments)[0]
        else:
            found = self._model.estimate(y, z)
        return found.linearized.estimate, found.variance, found.df

    @cached_property
    def _model(self) -> AdjustedErl:
        spread = exposure_spread(self._design, self._links, None, self._plan)
        columns = None if self._covariates is None else self._covariates.T
        return AdjustedErl.of(spread, np.ones(len(self.units)), columns)

    @cached_property
    def _moments(self) -> tuple[Any, list[Any]]:
        moments = exposure_moments(self._design, self._links, None, self._plan)
        return moments, [block() for block in moments.blocks]


def _kinds(advice: list[Any]) -> frozenset[str]:
    return frozenset(message.kind for message in advice)
