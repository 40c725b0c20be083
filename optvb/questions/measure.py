"""What a question measures, as a function of the exposures' means."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from designs.arrays import Floats
from designs.errors import InputError
from designs.messages import option
from optvb.inference.estimate import Linearized, Uncertainty, combination
from optvb.inference.limits import WEAK, Fieller, Limits, Wald, of_sum
from optvb.inference.rare import Widened, WidenedRatio, rare_means
from optvb.inference.variance import quadratic_form
from optvb.questions.subgroup import Subgroup, correction

_ZERO = 1e-12
"""A divisor that is a smaller share of its column's largest value is rounding error."""


@dataclass(frozen=True)
class Expression:
    """An estimate, with the ratios that it is built from."""

    estimate: Linearized
    divisor: Linearized | None = None
    """What the whole contrast is divided by."""
    ratios: list[tuple[float, Linearized, Linearized]] = field(default_factory=list)
    """For each exposure: the estimate's derivative in its ratio, that ratio, and its divisor."""

    def limits(self, found: Uncertainty) -> tuple[Limits, tuple[float, float] | None]:
        """The confidence sets, and the divisor with its standard error.

        The sets come from inverting the test wherever a divisor is weak. All the variances take
        the form and the correction that `found` has for the estimate itself.
        """
        if self.divisor is None and not self.ratios:
            return Wald(float(self.estimate.estimate), math.sqrt(found.variance)), None
        factor = correction(found.variance, found.Q, self.estimate.residuals)

        def error(of: Linearized) -> float:
            return math.sqrt(max(factor * float(quadratic_form(found.Q, of.residuals)), 0))

        def of_ratio(ratio: Linearized, divisor: Linearized) -> Limits:
            product = factor * (found.Q @ divisor.residuals) / divisor.estimate
            # A negative estimate says that the divisor's variance is poorly known, not small.
            noise = abs(float(divisor.residuals @ product / divisor.estimate))
            wald = Wald(ratio.estimate, error(ratio))
            if noise * WEAK <= 1:
                return wald
            most = wald.std_error * math.sqrt(noise)
            covariance = float(np.clip(ratio.residuals @ product, -most, most))
            return Fieller(wald.estimate, wald.std_error, covariance, noise)

        inner = [(slope, of_ratio(ratio, size)) for slope, ratio, size in self.ratios]
        limits = of_sum(float(self.estimate.estimate), math.sqrt(found.variance), inner)
        if self.divisor is None:
            return limits, None
        if isinstance(outer := of_ratio(self.estimate, self.divisor), Fieller):
            noises = [each.noise for _, each in inner if isinstance(each, Fieller)]
            limits = replace(outer, most=max(noises) ** -0.5) if noises else outer
        return limits, (float(self.divisor.estimate), error(self.divisor))


@dataclass(frozen=True)
class Measure:
    """A way to compare exposures. Each column has a finite value for each of the n units."""

    weights: Floats | None = None
    """How much each unit counts in every mean."""
    denominator: Floats | None = None
    """With it, each exposure's mean outcome is divided by its mean of this column."""
    take_up: Floats | None = None
    """With it, the contrast is divided by the same contrast of this column."""
    control: Floats | None = None
    """With it, the contrast is divided by the sum of the exposures' means with these weights."""

    @property
    def name(self) -> str:
        words = ["weighted"] * (self.weights is not None)
        words += ["relative"] * (self.control is not None)
        words += ["complier"] * (self.take_up is not None)
        words += ["effect" if self.denominator is None else "effect on a ratio"]
        return " ".join(words)

    @property
    def needs_means(self) -> bool:
        """Whether the estimator must give each exposure's mean, and not only their contrast."""
        by_itself = self.control is not None and self.take_up is None
        return self.weights is not None or self.denominator is not None or by_itself

    @property
    def is_linear(self) -> bool:
        return self.denominator is None and self.take_up is None and self.control is None

    @property
    def is_plain(self) -> bool:
        return self.is_linear and self.weights is None

    def evaluate(self, group: Subgroup) -> Expression:
        """The measure of the problem's contrast, within one subgroup."""
        if self.is_plain:
            return Expression(group.outcome)
        if self.weights is not None:
            group.require_weight(self.weights)
        coefficients = group.data.experiment.estimand.coefficients
        outcome = np.zeros(group.data.experiment.design.n)
        outcome[group.data.units] = group.data.outcomes

        def effect(column: Floats, gradient: Floats | float) -> Linearized:
            if self.weights is None:
                return group.effect(column, gradient)
            means = group.means(column, gradient, self.weights)
            return combination(zip(coefficients, means, strict=True))

        if self.is_linear:
            return Expression(effect(outcome, 1.0))
        if self.take_up is None:
            return self._of_means(group, outcome, coefficients)
        top = effect(outcome, 1.0)
        divisor = effect(self.take_up, 0.0)
        _require_divisor(divisor, self.take_up, "The effect on take-up", "take_up")
        if self.control is not None:
            # Only compliers stop showing an untreated outcome (Imbens and Rubin, 1997). Their share
            # divides both this mean and their effect, so it cancels.
            divisor = effect(outcome * (self.take_up - 1), self.take_up - 1)
            _require_divisor(divisor, outcome, "The compliers' control mean", "relative")
        return Expression(top.over(divisor), divisor)

    def widen(self, narrow: Limits, expression: Expression, group: Subgroup) -> Limits:
        """The limits, widened if the outcome is a rare event and the measure allows for that."""
        data = group.data
        if self.denominator is not None or (self.take_up is not None and self.control is not None):
            return narrow
        if (found := rare_means(data.experiment, data.draws, data.outcomes, self.weights)) is None:
            return narrow
        coefficients = data.experiment.estimand.coefficients
        figures = narrow.estimate, narrow.std_error, narrow

        def terms(weights: Floats) -> list[tuple[float, Limits]]:
            return list(zip(weights, found[1], strict=True))

        if self.control is None:
            divisor = 1 if expression.divisor is None else expression.divisor.estimate
            return Widened(*figures, terms(coefficients / divisor))
        # A relative effect is a ratio of positive means, if the contrast subtracts the control's.
        below = np.maximum(-coefficients, 0)
        if data.outcomes.min() < 0 or not np.allclose(below, below.sum() * self.control):
            return narrow
        return WidenedRatio(*figures, terms(coefficients + below), terms(self.control), below.sum())

    def _of_means(self, group: Subgroup, outcome: Floats, coefficients: Floats) -> Expression:
        means = group.means(outcome, 1.0, self.weights)
        sizes = []
        if self.denominator is not None:
            sizes = group.means(self.denominator, 0.0, self.weights)
            for size in sizes:
                _require_divisor(size, self.denominator, "An arm's denominator", "denominator")
            means = [mean.over(size) for mean, size in zip(means, sizes, strict=True)]
        estimate = combination(zip(coefficients, means, strict=True))
        derivatives = coefficients
        divisor = None
        if self.control is not None:
            divisor = combination(zip(self.control, means, strict=True))
            typical = np.array([mean.estimate for mean in means]) if sizes else outcome
            _require_divisor(divisor, typical, "The control mean", "relative")
            estimate = estimate.over(divisor)
            derivatives = (coefficients - estimate.estimate * self.control) / divisor.estimate
        if self.denominator is not None:  # an outcome is taken to vary in proportion to it
            spread = np.abs(self.denominator[group.data.units])
            estimate = replace(estimate, gradient=estimate.gradient * spread)
        return Expression(estimate, divisor, list(zip(derivatives, means, sizes, strict=False)))


def _require_divisor(divisor: Linearized, column: Floats, what: str, name: str) -> None:
    if abs(divisor.estimate) <= _ZERO * np.abs(column).max():
        raise InputError(
            f"{what} is exactly zero, so nothing can be divided by it. Check the columns, or "
            f"leave out {option(name)}."
        )
