"""One experiment at one size: what its estimators share, so that it is worked out once."""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

import optvb
from benchmarks.sweep.experiments import Experiment, covariates
from benchmarks.sweep.populations import Known
from designs.arrays import Ints
from optvb.errors import collected_advice

RUNNING = {"n_jobs": 1, "progress": False}
_BATCH = 500
_SIMULATED_PER_UNIT = 40
"""Draws for a covariance that has no closed form. Under half as many would bring a warning."""


class Laboratory:
    """An experiment, its covariates, its assignments and its bounds."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self.covariates = covariates(experiment.n)
        self._rng = np.random.default_rng(0)
        self._assignments = np.zeros((0, experiment.design.n), dtype=np.int64)
        self._bounds: list[optvb.Bound] = []

    def assignments(self, start: int, stop: int) -> Ints:
        """Part of one endless sequence, which is the same whatever was asked for before."""
        while len(self._assignments) < stop:
            more = self.experiment.design.sample(_BATCH, rng=self._rng)
            self._assignments = np.vstack([self._assignments, more])
        return self._assignments[start:stop]

    @cached_property
    def spare_assignments(self) -> Ints:
        """Others, so that a worst population is not tested on the assignments that found it."""
        return self.experiment.design.sample(2 * _BATCH, rng=1)

    @cached_property
    def known(self) -> Known:
        """What the design knows, with the covariates and each unit's chances of the exposures."""
        experiment = self.experiment
        numbers = experiment.numbers | {f"x{j}": x for j, x in enumerate(self.covariates.T)}
        if experiment.links is None and not experiment.simulated:
            with collected_advice():
                estimand = self.problem().experiment.estimand
            for k, row in enumerate(estimand.probabilities):
                numbers[f"chance {k}"] = np.full(experiment.n, row.min())
                numbers[f"chance {k}"][estimand.units] = row
        varying = {name: values for name, values in numbers.items() if values.std() > 1e-9}
        return Known(varying, experiment.groups)

    def problem(self, **options: object) -> optvb.Problem:
        experiment = self.experiment
        draws = _SIMULATED_PER_UNIT * experiment.n if experiment.simulated else None
        options = experiment.options | options
        return optvb.Problem(experiment.design, draws=draws, rng=0, **RUNNING, **options)

    def bound(self, problem: optvb.Problem) -> optvb.Bound:
        """The default bound. It is solved only if no earlier problem had the same matrices."""
        probe = np.random.default_rng(0).standard_normal(len(problem.covariance))
        for solved in self._bounds:
            if np.array_equal(solved.problem.covariance @ probe, problem.covariance @ probe):
                bound = copy.copy(solved)
                bound._problem = problem
                linearized = problem.provenance.linearized
                bound.known_certificate = replace(solved.certificate, linearized=linearized)
                return bound
        with collected_advice():
            self._bounds.append(optvb.optimize(problem, **RUNNING))
        return self._bounds[-1]
