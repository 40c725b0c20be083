"""Check the data of one experiment against its problem, and line them up with the matrices."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from designs.arrays import Bools, Floats, Ints
from designs.errors import InputError, counted, listing
from designs.inputs import as_column, as_floats, joint_codes, labels_of, unit_names
from designs.messages import option
from optvb.errors import EmptyExposureError
from optvb.estimators.base import Draws, Estimator
from optvb.matrices import Matrix
from optvb.problem.experiment import Experiment
from optvb.problem.problem import Problem


@dataclass(frozen=True)
class Observation:
    """The observed entries of the stacked outcomes, in the order of the stack."""

    experiment: Experiment
    """That of all the covered units, even if these are the observations of a subgroup."""
    problem: Problem
    """The problem whose estimator is applied to them."""
    assignment: Ints
    exposures: Ints
    """The level that each covered unit got, as a position."""
    observed: Bools
    """One flag for every entry of the stack."""
    draws: Draws
    """The same as the estimator takes it, with the estimand."""
    units: Ints
    """Each observed entry's unit, as a position among all n."""
    outcomes: Floats
    weights: Floats
    name: str

    @property
    def estimator(self) -> Estimator:
        return self.problem.experiment.estimator

    @property
    def blocks(self) -> Ints:
        """The block of the stack, so the exposure, that each observed entry lies in."""
        return self.draws.blocks

    @cached_property
    def members(self) -> Ints:
        """Each observed entry's cluster, or its unit if there are none, numbered from zero."""
        clusters = self.experiment.clusters
        return np.arange(len(self.units)) if clusters is None else joint_codes(clusters[self.units])

    @property
    def noun(self) -> str:
        """What those members are called."""
        return "unit" if self.experiment.clusters is None else "cluster"

    @cached_property
    def counts(self) -> dict[Hashable, int]:
        """How many covered units got each level."""
        levels = self.experiment.exposure.levels
        counts = np.bincount(self.exposures, minlength=len(levels))
        return dict(zip(levels, counts.tolist(), strict=True))

    @cached_property
    def limiting_weights(self) -> Floats:
        """Each observed entry's weight in the covariance of the estimator."""
        return self.estimator.limiting_weights(self.draws.estimand).ravel()[self.draws.entries]

    def within(self, members: Bools, own: Problem | None) -> "Observation":
        """The observations of some of the n units, which may have a problem of their own.

        Their `weights` are the limiting ones, which are exact for Horvitz–Thompson.
        """
        estimand = self.experiment.estimand
        inside = members[estimand.units]
        if own is None:
            chances = estimand.probabilities[:, inside]
            estimand = replace(estimand, units=estimand.units[inside], probabilities=chances)
        else:
            estimand = own.experiment.estimand
        observed = self.observed.reshape(-1, len(inside))[:, inside].ravel()
        kept = members[self.units]
        part = replace(
            self,
            problem=own or self.problem,
            exposures=self.exposures[inside],
            observed=observed,
            draws=Draws.one(estimand, observed),
            units=self.units[kept],
            outcomes=self.outcomes[kept],
        )
        return replace(part, weights=part.limiting_weights)


def observe(problem: Problem, outcome: Any, assignment: Any, form: Matrix) -> Observation:
    """The data as the estimator sees them, or an error that names what does not fit.

    An outcome may be missing only if neither the estimator nor the quadratic `form` uses it.
    """
    experiment = problem.experiment
    design = experiment.design
    estimand = experiment.estimand
    labels = experiment.labels_for(outcome=labels_of(outcome), assignment=labels_of(assignment))
    if np.ndim(outcome) == 2:
        raise InputError(
            f"outcome has shape {np.shape(outcome)}. Give one value per unit, and call estimate "
            "on the same bound once for each outcome, or use optvb.compare."
        )
    y = as_floats(as_column(outcome, "outcome", design.n, labels), "outcome")
    z = design.check(pd.Series(as_column(assignment, "assignment", design.n, labels), labels))
    exposures = experiment.exposures(z[None])
    weights = experiment.weights(z[None], exposures)[0]
    if np.isnan(weights).any():
        raise EmptyExposureError(_undefined(experiment, exposures[0]))

    observed = exposures == experiment.levels[:, None]
    if weights[~observed.any(axis=0)].any():
        raise InputError(
            "The estimator weights an exposure that it weighted in no simulated assignment, so "
            f"the bound does not cover it. Build the problem with more {option('draws')}."
        )
    draws = Draws.one(estimand, observed.ravel())
    covered = draws.covered
    units = estimand.units[covered]
    varies = form.diagonal()[observed.ravel()] > 0
    known = np.isfinite(y[units])
    if (missing := np.sort(units[~known & (varies | (weights[covered] != 0))])).size:
        infinite = (
            " An infinite value, as from the logarithm of 0 or a division by 0, is never left out "
            "as missing."
        ) * bool(np.isinf(y[missing]).any())
        raise InputError(
            f"The outcome is missing or infinite for {counted(len(missing), 'unit')} that the "
            f"estimator needs: {listing(unit_names(labels, missing))}.{infinite} Supply it. "
            f"Leaving units out with {option('units', python='a units= mask')} is valid only if "
            "treatment cannot affect who is missing.",
            kind="missing_outcome",
        )
    name = (
        outcome.name if isinstance(outcome, pd.Series) and outcome.name is not None else "outcome"
    )
    values = np.where(known, y[units], 0.0)
    if np.abs(values).max(initial=0) > 1e100:
        raise InputError("The outcomes exceed 1e100, too large to square. Rescale them.")
    return Observation(
        experiment,
        problem,
        z,
        exposures[0],
        observed.ravel(),
        draws,
        units,
        values,
        weights[covered],
        str(name),
    )


def _undefined(experiment: Experiment, exposures: Ints) -> str:
    if not experiment.estimator.linearizable:
        return "The estimator's weights are not finite for this assignment. Use another estimator."
    levels = zip(experiment.estimand.contrast, experiment.estimand.levels, strict=True)
    empty = [level for level, position in levels if position not in exposures]
    if not empty:
        return (
            "No block shows the contrasted exposures together, so they cannot be compared within "
            f"blocks. Use {option('estimator', 'hajek')}."
        )
    if experiment.exposure.lags:
        lags = experiment.exposure.lags
        return (
            f"With a carryover of {counted(lags, 'period')}, no period got exposure "
            f"{listing(empty)}, which needs {lags + 1:,} periods in a row in one arm. There is "
            f"then no {experiment.estimator.name} estimate. Lower "
            f"{option('carryover', python='lags')} if treatment wears off sooner; otherwise the "
            "runs were too short."
        )
    return (
        f"Exposure (or arm) {listing(empty)} is empty: no unit got it, so the "
        f"{experiment.estimator.name} estimator is undefined. With "
        f"{option('estimator', 'horvitz_thompson')} an estimate can still be computed."
    )
