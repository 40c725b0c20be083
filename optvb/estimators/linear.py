"""Weighted means, users' own linear estimators, and every estimator by name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from designs.arrays import Floats, Ints
from designs.errors import InputError, counted, listing, show
from designs.inputs import as_floats, in_order, unit_names
from designs.messages import option
from optvb.estimators.adjusted import DesignAdjusted
from optvb.estimators.assisted import METHODS, MODELS, ModelAssisted
from optvb.estimators.base import Draws, Estimator, Fit, Linearizable, Precision
from optvb.estimators.estimand import Estimand
from optvb.estimators.regression import Regression


@dataclass(frozen=True)
class WeightedMeans(Linearizable):
    """A contrast of one weighted sum of outcomes for each exposure."""

    name: str
    inverse_probability: bool
    """Whether units count by one over their probability, or all alike."""
    ratio: bool
    """Whether a sum is divided by its realized total weight, or by the expected one."""

    is_weighted_means = True

    @property
    def has_residuals(self) -> bool:
        return self.ratio

    @property
    def always_on_target(self) -> bool:
        return self.inverse_probability

    def limiting_weights(self, estimand: Estimand) -> Floats:
        """Contrasted levels by units: the weights if each total weight is as expected."""
        if self.inverse_probability:
            return estimand.inverse_weights
        chances = estimand.probabilities
        return estimand.coefficients[:, None] * np.ones_like(chances) / chances.sum(1)[:, None]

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

    def fit(self, draws: Draws, y: Floats, problem: Precision) -> Fit:
        masses = draws.seen / draws.chances if self.inverse_probability else draws.seen
        H = masses[:, None] * draws.indicators
        H = H / H.sum(axis=2, keepdims=True)
        return Fit.linear(draws, y, draws.estimand.coefficients @ H, 1.0 * draws.indicators, H)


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
                f"which {option('units')} leaves out. Give such units weight 0."
            )
        return weights[:, estimand.units]


ESTIMATORS: dict[str, Estimator] = {
    estimator.name: estimator
    for estimator in (
        WeightedMeans("horvitz_thompson", inverse_probability=True, ratio=False),
        WeightedMeans("hajek", inverse_probability=True, ratio=True),
        WeightedMeans("difference_in_means", inverse_probability=False, ratio=True),
        DesignAdjusted(),
        Regression(name="ols", shared=True, weighting="one"),
        Regression(name="lin", shared=False, weighting="one"),
        Regression(name="wls", shared=True, weighting="inverse"),
        Regression(name="greg", shared=False, weighting="one", correction="inverse"),
        Regression(name="completely_imputed", shared=False, weighting="inverse"),
        Regression(name="missing_imputed", shared=False, weighting="odds", correction="one"),
        *(
            ModelAssisted(way, model=model).linear_estimator()
            for model in MODELS
            for way in METHODS
        ),
    )
}


def as_estimator(estimator: Any) -> Estimator:
    """An estimator from its name, from a function that gives weights, or as it is."""
    if isinstance(estimator, Estimator):
        return estimator
    if isinstance(estimator, ModelAssisted):
        return estimator.linear_estimator()
    if callable(estimator):
        return FunctionEstimator(getattr(estimator, "__name__", "custom"), estimator)
    if not isinstance(estimator, str) or estimator not in ESTIMATORS:
        names = listing(ESTIMATORS, len(ESTIMATORS))
        raise InputError(f"Unknown estimator {show(estimator)}. Choose from {names}.")
    return ESTIMATORS[estimator]
