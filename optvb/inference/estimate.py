"""The one route from outcomes to a standard error.

Every estimator and every question reduces to a `Linearized`: an estimate, and residuals e whose
weighted sum is its error, to first order. `uncertainty` applies a bound's quadratic form Q to them,
and corrects eᵀQe for what was fitted. Arrays run over the observed outcomes. For many assignments
at once they have an axis of assignments first, and Q is their `Forms`.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from designs.arrays import Floats
from optvb.estimators.base import Draws, Fit
from optvb.inference.result import Result
from optvb.inference.variance import Variance, realized_scale, residual_form, unbiased_form
from optvb.problem.experiment import Experiment
from optvb.problem.problem import Problem

FEW_DF = 20
"""With fewer effective degrees of freedom than this, coverage is not assured."""

AnyResult = TypeVar("AnyResult", bound=Result)


class Source(Protocol):
    """How some residuals were made, which decides their small-sample correction."""

    def variance(self, Q: Any, linearized: "Linearized") -> Variance:
        """The corrected value of eᵀQe, and its degrees of freedom."""


@dataclass(frozen=True)
class Linearized:
    """An estimate, with all that a bound needs to give its variance."""

    estimate: Any
    """A number, or one for each assignment."""
    residuals: Floats
    source: Source | None = None
    """None if nothing was fitted. Then eᵀQe is unbiased, and the interval is normal."""
    scale: Any = None
    """Each residual's weight in the estimate, over that which the bound was built for, or None."""
    gradient: Floats | float = 1.0
    """How far each residual moves with its unit's outcome. The degrees of freedom rest on it."""

    def over(self, divisor: "Linearized") -> "Linearized":
        """The ratio of two estimates from the same observations, by the delta method."""
        ratio = self.estimate / divisor.estimate
        terms = [(1 / divisor.estimate, self), (-ratio / divisor.estimate, divisor)]
        return replace(combination(terms), estimate=ratio)


def combination(terms: Iterable[tuple[float, Linearized]]) -> Linearized:
    """The sum of estimates that share their source and scale, each times its coefficient."""
    terms = list(terms)
    sums: dict[str, Any] = {
        name: sum(coefficient * getattr(term, name) for coefficient, term in terms)
        for name in ("estimate", "residuals", "gradient")
    }
    return replace(terms[0][1], **sums)


@dataclass(frozen=True)
class Fitted:
    """The source of residuals that come straight from an estimator's fit."""

    fit: Fit
    experiment: Experiment
    draws: Draws

    def variance(self, Q: Any, linearized: Linearized) -> Variance:
        return residual_form(Q, self.fit, self.experiment, self.draws)


def linearize(problem: Problem, draws: Draws, y: Floats, weights: Floats) -> Linearized:
    """The problem's estimator, applied to outcomes y that are zero where unseen.

    `weights` are the estimator's own, which are all that an exact variance needs.
    """
    experiment = problem.experiment
    estimator = experiment.estimator
    if not problem.provenance.linearized:
        # A ratio follows a shift exactly, so take the shift out before it costs digits.
        origin = float(np.median(y)) if estimator.has_residuals else 0.0
        shift = origin * math.fsum(draws.estimand.coefficients)
        return Linearized(np.vecdot(weights, y - origin) + shift, y)
    fit = estimator.fit(draws, np.atleast_2d(y), problem)
    scale = realized_scale(estimator, draws, fit).reshape(y.shape)
    fit = fit[0] if y.ndim == 1 else fit
    return Linearized(fit.effect, fit.residuals, Fitted(fit, experiment, draws), scale)


@dataclass(frozen=True)
class Uncertainty:
    """An estimate's variance and degrees of freedom, for one assignment or for each of many."""

    linearized: Linearized
    Q: Any
    """The form that gave `variance`, with the residuals' scale in it."""
    raw: Any
    """The estimate of the bound, or NaN if its correction is negative."""
    variance: Any
    """`raw`, or its replacement where that is negative. NaN if the residuals say nothing."""
    df: Any

    def result(self, kind: type[AnyResult], **labels: Any) -> AnyResult:
        """The figures of one assignment as a `Result` or a subclass, given its other fields."""
        return kind(
            estimate=float(self.linearized.estimate),
            variance=float(self.variance if math.isnan(self.raw) else self.raw),
            std_error=math.sqrt(self.variance),
            df=float(self.df),
            **labels,
        )


def uncertainty(linearized: Linearized, Q: Any) -> Uncertainty:
    """Estimate the bound, given its quadratic form Q = B / π on the observed outcomes.

    A negative estimate is replaced by that of the form's positive part. That takes one assignment
    at a time: among many, the caller must ask again for those whose `raw` is negative or NaN.
    """

    def apply(form: Any) -> Variance:
        if linearized.source is None:
            return unbiased_form(form, linearized.residuals)
        return linearized.source.variance(form, linearized)

    if linearized.scale is not None:
        Q = Q.scaled(linearized.scale)
    raw = used = apply(Q)
    if np.ndim(raw.value) == 0 and not raw.value >= 0:
        Q = Q.positive_part()
        used = apply(Q)
    return Uncertainty(linearized, Q, raw.value, np.maximum(used.value, 0), used.df)
