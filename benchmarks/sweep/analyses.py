"""An experiment under one estimator, to be analysed again and again.

Only this file and `questions.py` reach below the public API. They do so for speed: a bound is
solved once for all the estimators that share it, and assignments are analysed in batches.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

import optvb
from benchmarks.sweep.experiments import Experiment, covariates
from benchmarks.sweep.populations import Known
from designs.arrays import Bools, Floats, Ints
from designs.sweep import Sweep
from optvb.bipartite.adjusted import AdjustedErl
from optvb.bipartite.moments import exposure_moments, exposure_spread
from optvb.bipartite.variance import estimates
from optvb.errors import collected_advice
from optvb.estimators.linear import ESTIMATORS
from optvb.inference.result import critical_value
from optvb.planning.trials import Trials

WITH_COVARIATES = "adjusted_x"
"""The estimator "adjusted", given the covariates."""
_RUNNING: dict[str, Any] = {"n_jobs": 1, "progress": False}
_SIMULATED_PER_UNIT = 40
"""Draws for a covariance that has no closed form. Half as many would bring a warning."""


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
        kinds = frozenset(message.kind for message in advice)
        return cls(result.estimate, *result.conf_int(), result.df, kinds)


def _wald(estimate: Floats, variance: Floats, df: Floats) -> Floats:
    half = critical_value(df, 0.95) * np.sqrt(variance)
    return np.column_stack([estimate, estimate - half, estimate + half, df])


class Laboratory:
    """One experiment at one size, with all that its estimators share."""

    def __init__(self, experiment: Experiment, seed: int) -> None:
        self.experiment = experiment
        self.covariates = covariates(experiment.n)
        self._seed = seed
        self._rng = np.random.default_rng(seed)
        self._assignments = np.zeros((0, experiment.design.n), dtype=np.int64)
        self._spare = self._assignments
        self._bounds: list[optvb.Bound] = []
        self._analyses: dict[str, Analysis | MarketAnalysis] = {}

    def assignments(self, start: int, stop: int) -> Ints:
        """Part of one endless sequence, which is the same whatever was asked for before."""
        while len(self._assignments) < stop:
            more = self.experiment.design.sample(500, rng=self._rng)
            self._assignments = np.vstack([self._assignments, more])
        return self._assignments[start:stop]

    def spare_assignments(self, count: int) -> Ints:
        """Others, so that a worst population is not tested on the assignments that found it."""
        if len(self._spare) != count:
            self._spare = self.experiment.design.sample(count, rng=self._seed + 1)
        return self._spare

    def analysis(self, estimator: str) -> "Analysis | MarketAnalysis":
        if estimator not in self._analyses:
            kind = Analysis if self.experiment.links is None else MarketAnalysis
            self._analyses[estimator] = kind(self, estimator)
        return self._analyses[estimator]

    @cached_property
    def known(self) -> Known:
        """What the design knows, with the covariates and each unit's chances of the exposures."""
        numbers = self.experiment.numbers | {f"x{j}": x for j, x in enumerate(self.covariates.T)}
        if self.experiment.links is None and (plain := Analysis(self, "hajek")).is_exact:
            for k, row in enumerate(plain.estimand.probabilities):
                chances = np.full(self.experiment.n, row.min())
                chances[plain.units] = row
                numbers[f"chance {k}"] = chances
        varying = {name: values for name, values in numbers.items() if values.std() > 1e-9}
        return Known(varying, self.experiment.groups)

    def bound(self, problem: optvb.Problem) -> optvb.Bound:
        """The default bound. It is solved only if no earlier problem had the same matrices."""
        probe = np.random.default_rng(0).standard_normal(len(problem.covariance))
        for solved in self._bounds:
            if np.array_equal(solved.problem.covariance @ probe, problem.covariance @ probe):
                bound = copy.copy(solved)
                bound._problem = problem
                linearized = problem._provenance.linearized
                bound._certificate = replace(solved.certificate, linearized=linearized)
                return bound
        with collected_advice():
            self._bounds.append(optvb.optimize(problem, **_RUNNING))
        return self._bounds[-1]


class Analysis:
    """An experiment with discrete exposures. Outcomes are arrays of exposures by all n units."""

    def __init__(self, laboratory: Laboratory, name: str) -> None:
        self.laboratory = laboratory
        experiment = laboratory.experiment
        estimator = "adjusted" if name == WITH_COVARIATES else name
        self.options = experiment.options | _RUNNING | {"estimator": estimator, "rng": 0}
        if ESTIMATORS[estimator].fits_model and name != "adjusted":
            self.options["covariates"] = laboratory.covariates
        if experiment.simulated:
            self.options["draws"] = _SIMULATED_PER_UNIT * experiment.n
        with collected_advice() as advice:
            self.problem = optvb.Problem(experiment.design, **self.options)
        self.warnings = frozenset(message.kind for message in advice)
        """The kinds of warning that the design brings, whatever the data."""
        self._experiment = self.problem._require_experiment()
        self.estimand = self._experiment.estimand
        self.units = self.estimand.units
        self.is_exact = not self.problem._provenance.draws

    @cached_property
    def bound(self) -> optvb.Bound:
        return self.laboratory.bound(self.problem)

    @cached_property
    def target(self) -> Floats:
        """c: the weight of each stacked outcome in the estimand that the result prints."""
        shares = self._experiment.estimator.unit_weights(self.estimand)
        return np.outer(self.estimand.coefficients, shares).ravel()

    def weights(self, assignments: Ints) -> tuple[Floats, Floats | None]:
        """v for each assignment that gives an estimate, and control variates of mean zero."""
        exposures = self._experiment.exposures(assignments)
        seen = np.hstack([exposures == level for level in self.estimand.levels])
        by_unit = self._experiment.weights(assignments, exposures)
        weights = seen * np.tile(by_unit, len(self.estimand.levels))
        defined = ~np.isnan(weights).any(axis=1)
        if not (self.is_exact and defined.all()):
            return weights[defined], None
        return weights, seen / self.estimand.probabilities.ravel() - 1

    def revealed(self, outcomes: Floats, assignment: Ints) -> Floats:
        """The outcomes that an assignment shows. Those of other exposures are never used."""
        first = self._experiment.exposure._codes(assignment[None])[0] == self.estimand.levels[0]
        return np.where(first, *outcomes)

    def intervals(self, outcomes: Floats, assignments: Ints) -> Floats:
        """The estimate, both limits and the degrees of freedom. NaN where there is no result."""
        found = Trials(self.problem, self.bound, outcomes[:, self.units].ravel())(assignments)
        return _wald(found[:, 0], found[:, 2], found[:, 3])

    def interval(self, outcomes: Floats, assignment: Ints) -> Interval:
        """One assignment, analysed as a user would."""
        bound = self.bound
        with collected_advice() as advice:
            result = bound.estimate(self.revealed(outcomes, assignment), assignment)
        return Interval.of(result, advice)

    def narrowed(self, members: Bools) -> optvb.Problem:
        """The same problem for some of the units."""
        options = self.options | {"units": members, "min_probability": 0.0}
        return optvb.Problem(self.laboratory.experiment.design, **options)


class MarketAnalysis:
    """The same for a marketplace, where an outcome is linear in its unit's exposure."""

    warnings: frozenset[str] = frozenset()

    def __init__(self, laboratory: Laboratory, name: str) -> None:
        experiment = laboratory.experiment
        self._design = experiment.design
        self._links = experiment.links
        self._adjusts = name != "erl"
        self._covariates = laboratory.covariates if name == WITH_COVARIATES else None
        self._plan = partial(Sweep.plan, events=0, draws=None, rng=0, **_RUNNING)
        self.units = np.arange(experiment.n)
        self.target = np.repeat([1, -1], experiment.n) / experiment.n

    @cached_property
    def _model(self) -> AdjustedErl:
        spread = exposure_spread(self._design, self._links, None, self._plan)
        if self._covariates is None:
            return AdjustedErl(spread)
        axes = np.linalg.qr(self._covariates - self._covariates.mean(axis=0))[0]
        return AdjustedErl(spread, axes.T * np.sqrt(len(axes)))

    @cached_property
    def _moments(self) -> tuple[Any, list[Any]]:
        moments = exposure_moments(self._design, self._links, None, self._plan)
        return moments, [block() for block in moments.blocks]

    def weights(self, assignments: Ints) -> tuple[Floats, Floats | None]:
        x = assignments @ self._links.T
        marginals = self._model.spread.marginals
        plain = (x - marginals.mean) / marginals.variance / x.shape[1]
        weights = plain
        if self._adjusts:
            weights = np.array([self._model._left(row) for row in plain])
            weights /= np.vecdot(weights, x)[:, None]
        controls = np.hstack([plain * x, plain * (1 - x)]) - self.target
        return np.hstack([weights * x, weights * (1 - x)]), controls

    def revealed(self, outcomes: Floats, assignment: Ints) -> Floats:
        return outcomes[1] + (outcomes[0] - outcomes[1]) * (self._links @ assignment)

    def intervals(self, outcomes: Floats, assignments: Ints) -> Floats:
        found = [self._numbers(self.revealed(outcomes, z), self._links @ z) for z in assignments]
        return _wald(*np.transpose(found))

    def _numbers(self, y: Floats, x: Floats) -> tuple[float, float, float]:
        if not self._adjusts:
            found = estimates(y, x, *self._moments)
            return found.effect, found.usable_variance, np.inf
        slope = self._model.require_slope(y, x)
        return slope.effect, slope.plain_variance * self._model.correction, self._model.df

    def interval(self, outcomes: Floats, assignment: Ints) -> Interval:
        options = {"estimator": "adjusted" if self._adjusts else "erl", "rng": 0, **_RUNNING}
        data = self.revealed(outcomes, assignment), assignment, self._design, self._links
        with collected_advice() as advice:
            result = optvb.erl(*data, covariates=self._covariates, **options)
        return Interval.of(result, advice)
