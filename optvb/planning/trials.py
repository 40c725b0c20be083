"""Analyze many simulated experiments at once, by the route of `Bound.estimate`, and summarize."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from designs.arrays import Bools, Floats, Ints
from optvb.bounds.bound import Bound
from optvb.estimators.base import Draws
from optvb.inference.estimate import linearize, uncertainty
from optvb.inference.forms import Forms
from optvb.inference.limits import Wald
from optvb.inference.rare import Widened, rare_means
from optvb.inference.result import critical_value
from optvb.matrices import Form
from optvb.problem.problem import Problem

_LARGEST_DENSE = 2500
_MOST_SPELT_OUT = 80
"""With more absorbed blocks than this, indicators cost more than taking the draws one by one."""
_CHUNK_ENTRIES = 2**17
_CHUNK_CELLS = 2**21


@dataclass(frozen=True)
class Trials:
    """A problem's estimator at the stacked potential outcomes θ."""

    problem: Problem
    bound: Bound
    """For this problem, or for one with the same matrices."""
    theta: Floats

    def __call__(self, assignments: Ints) -> Floats:
        """For each assignment the estimate, and `raw`, `variance` and `df` of its `Uncertainty`.

        They are NaN if there is no estimate.
        """
        return self.intervals(assignments, 0.95)[:, :4]

    def intervals(self, assignments: Ints, level: float) -> Floats:
        """The same four columns, and then the two ends of the interval at a confidence level."""
        experiment = self.problem.experiment
        order = len(self.theta)
        groups = experiment.linked_blocks if experiment.clusters is None else experiment.clusters
        absorbed = experiment.estimator.block_count
        cells = max(1 if groups is None else (int(groups.max()) + 1) ** 2, absorbed * order)
        step = max(1, min(_CHUNK_ENTRIES // order, _CHUNK_CELLS // cells))
        forms = None
        if order <= _LARGEST_DENSE and absorbed <= _MOST_SPELT_OUT:
            Q = self.bound.quadratic_form(np.ones(order, dtype=bool)).toarray()
            forms = Forms(Q, Q**2, np.ones(order))
        chunks = np.split(assignments, range(step, len(assignments), step))
        return np.vstack([self._chunk(chunk, forms, level) for chunk in chunks])

    def _chunk(self, assignments: Ints, forms: Forms | None, level: float) -> Floats:
        experiment = self.problem.experiment
        exposures = experiment.exposures(assignments)
        seen = np.hstack([exposures == exposure for exposure in experiment.levels])
        weights = seen * np.tile(experiment.weights(assignments, exposures), len(experiment.levels))
        found = np.full((len(seen), 6), np.nan)
        defined = ~np.isnan(weights).any(axis=1)
        if forms is not None and defined.any():
            shown: Bools = seen[defined]
            draws = Draws(experiment.estimand, np.arange(len(self.theta)), shown)
            Q = replace(forms, scale=1.0 * shown)
            found[defined] = self._figures(draws, shown * self.theta, weights[defined], Q, level)
        # A large problem, or the positive part of a negative form, is taken one at a time.
        for row in np.flatnonzero(defined & ~(found[:, 1] >= 0)):
            shown = seen[row]
            draws = Draws.one(experiment.estimand, shown)
            form = self.bound.quadratic_form(shown)
            found[row] = self._figures(draws, self.theta[shown], weights[row, shown], form, level)
        return found

    def _figures(
        self, draws: Draws, y: Floats, weights: Floats, Q: Form | Forms, level: float
    ) -> Floats:
        found = uncertainty(linearize(self.problem, draws, y, weights), Q)
        estimate = found.linearized.estimate
        critical = critical_value(found.df, level)
        narrow = Wald(estimate, np.sqrt(found.variance))
        ends: Any = narrow.at(critical)
        if events := rare_means(self.problem.experiment, draws, y):
            rare, means = events
            terms = list(zip(draws.estimand.coefficients, means, strict=True))
            wide = Widened(estimate, narrow.std_error, narrow, terms)
            ends = np.where(rare, wide.at(critical), ends)
        return np.stack([estimate, found.raw, found.variance, found.df, *ends], axis=-1)


def performance(found: Floats, truth: float, level: float) -> dict[str, float]:
    """Summaries of the rows of `Trials.intervals`, each with its Monte Carlo standard error."""
    effect, raw, variance, df, low, high = found.T
    count = len(found)
    slack = 1e-13 * abs(truth)
    raw_variance = np.where(np.isnan(raw), variance, raw)
    terms = {
        "bias": effect - truth,
        "variance": (effect - effect.mean()) ** 2 * count / (count - 1),
        "mean_variance": raw_variance,
        "negative_share": ~(raw >= 0),
        # An interval of no width around an estimate with no error covers, whatever the rounding.
        "coverage": (low - slack <= truth) & (truth <= high + slack),
        "width": high - low,
        "power": (low > 0) | (high < 0),
    }
    row = {"truth": truth}
    for name, values in terms.items():
        row[name] = float(values.mean())
        row[f"{name}_se"] = float(values.std(ddof=1) / np.sqrt(count))
    typical = float(np.quantile(df, 0.5, method="lower"))
    return row | {"df": typical, "draws": count, "confidence_level": level}
