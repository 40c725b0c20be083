"""Linear estimators: weights on the observed outcomes that depend only on the assignment."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from designs.arrays import Floats, Ints
from designs.errors import InputError, counted, listing
from designs.inputs import as_choice, as_floats, in_order, unit_names
from optvb.estimators.estimand import Estimand


class Estimator(ABC):
    """The estimate is the sum of weight times outcome over the covered units."""

    name: str

    @abstractmethod
    def weights(self, estimand: Estimand, assignments: Ints, exposures: Ints) -> Floats:
        """Assignments by covered units. A row holds NaN where the estimator is undefined.

        `exposures` has the level, as a position, that each covered unit got in each assignment.
        """


@dataclass(frozen=True)
class WeightedMeans(Estimator):
    """A contrast of one weighted sum of outcomes for each exposure."""

    name: str
    inverse_probability: bool
    """Whether units count by one over their probability, or all alike."""
    ratio: bool
    """Whether a sum is divided by its realized total weight, or by the expected one."""

    def limiting_weights(self, estimand: Estimand) -> Floats:
        """Contrasted levels by units: the weights if each total weight is as expected."""
        chances = estimand.probabilities
        base = 1 / chances if self.inverse_probability else np.ones_like(chances)
        expected = chances.shape[1] if self.inverse_probability else chances.sum(1, keepdims=True)
        return estimand.coefficients[:, None] * base / expected

    def weights(self, estimand: Estimand, assignments: Ints, exposures: Ints) -> Floats:
        weights = np.zeros(exposures.shape)
        terms = estimand.levels, estimand.coefficients, self.limiting_weights(estimand)
        for level, coefficient, limiting in zip(*terms, strict=True):
            part = (exposures == level) * limiting
            if self.ratio:
                total = part.sum(axis=1, keepdims=True)
                part *= coefficient / np.where(total == 0, np.nan, total)
            weights += part
        return weights


@dataclass(frozen=True)
class FunctionEstimator(Estimator):
    """A user's function from an assignment to the weights of all n observed outcomes."""

    name: str
    function: Callable[[Ints], Any]

    def weights(self, estimand: Estimand, assignments: Ints, exposures: Ints) -> Floats:
        n, what = assignments.shape[1], "The estimator's answer"
        weights = np.empty(assignments.shape)
        with np.errstate(divide="ignore", invalid="ignore"):  # 0/0 is how a ratio says "undefined"
            for row, assignment in zip(weights, assignments, strict=True):
                answer = in_order(self.function(assignment.copy()), estimand.labels, what)
                answer = as_floats(answer, what)
                if answer.shape != (n,):
                    raise InputError(
                        f"The estimator returned shape {answer.shape}. It must return one weight "
                        f"for each of {counted(n, 'unit')}."
                    )
                row[:] = answer
        weights[~np.isfinite(weights).all(axis=1)] = np.nan
        outside = np.setdiff1d(np.flatnonzero((np.abs(weights) > 0).any(axis=0)), estimand.units)
        if outside.size:
            raise InputError(
                f"The estimator weights unit {listing(unit_names(estimand.labels, outside))}, "
                "which units= leaves out. Give such units weight 0."
            )
        return weights[:, estimand.units]


ESTIMATORS = {
    estimator.name: estimator
    for estimator in (
        WeightedMeans("horvitz_thompson", inverse_probability=True, ratio=False),
        WeightedMeans("hajek", inverse_probability=True, ratio=True),
        WeightedMeans("difference_in_means", inverse_probability=False, ratio=True),
    )
}


def as_estimator(estimator: Any) -> Estimator:
    """An estimator from its name, from a function that gives weights, or as it is."""
    if isinstance(estimator, Estimator):
        return estimator
    if callable(estimator):
        return FunctionEstimator(getattr(estimator, "__name__", "custom"), estimator)
    return ESTIMATORS[as_choice(estimator, "estimator", tuple(ESTIMATORS))]
