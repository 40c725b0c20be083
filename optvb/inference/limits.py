"""Confidence sets for ratios whose divisor is uncertain, where the delta method undercovers.

A set is a function of the critical value, so that it gives intervals at any level, and p-values.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

WEAK = 104.7
"""A divisor is weak if its squared t statistic is smaller. See Lee et al. (2022), for take-up."""

_EVERYTHING = (-math.inf, math.inf)


@dataclass(frozen=True)
class Limits(ABC):
    """An estimate, its standard error by the delta method, and its confidence sets."""

    estimate: float
    std_error: float

    @abstractmethod
    def at(self, critical: float) -> tuple[float, float]:
        """The shortest interval that holds the whole confidence set."""

    def gap(self, critical: float) -> tuple[float, float] | None:
        """The values that are rejected, if the set is unbounded on both sides of them."""
        return None

    def statistic(self) -> float:
        """The largest critical value at which the set excludes zero."""
        return reaching_zero(self.at)


def reaching_zero(interval: Callable[[float], tuple[float, float]]) -> float:
    """The critical value at which an interval that grows with it reaches zero, by bisection."""
    low, high = 0.0, 1e6
    for _ in range(80):
        middle = (low + high) / 2
        first, last = interval(middle)
        if first <= 0 <= last:
            high = middle
        else:
            low = middle
    return low


@dataclass(frozen=True)
class Wald(Limits):
    """The estimate, plus or minus a multiple of its standard error."""

    def at(self, critical: Any) -> tuple[Any, Any]:
        margin = critical * self.std_error
        return self.estimate - margin, self.estimate + margin


@dataclass(frozen=True)
class Fieller(Limits):
    """The ratios θ at which top − θ · divisor is not significant (Fieller, 1954).

    For the effect on compliers, this is the set of Anderson and Rubin (1949). With δ = θ − estimate
    and all figures over the divisor, the condition is
    δ² ≤ critical² (std_error² − 2δ · covariance + δ² · noise).
    """

    covariance: float
    """Between the errors of the ratio and of the divisor, over the divisor."""
    noise: float
    """The divisor's variance over its square."""
    most: float = math.inf
    """The critical value beyond which a ratio inside the top or the divisor is unbounded."""

    def at(self, critical: float) -> tuple[float, float]:
        bounded = critical**2 * self.noise < 1 and critical < self.most
        return (self._roots(critical) if bounded else None) or _EVERYTHING

    def gap(self, critical: float) -> tuple[float, float] | None:
        unbounded = critical**2 * self.noise > 1 and critical < self.most
        return self._roots(critical) if unbounded else None

    def statistic(self) -> float:
        ratio = self.estimate
        variance = self.std_error**2 + 2 * ratio * self.covariance + ratio**2 * self.noise
        if variance <= 0:
            return self.most if ratio else 0.0
        return min(abs(ratio) / math.sqrt(variance), self.most)

    def _roots(self, critical: float) -> tuple[float, float] | None:
        leading = 1 - critical**2 * self.noise
        half = critical**2 * self.covariance
        discriminant = half**2 + leading * (critical * self.std_error) ** 2
        if discriminant < 0:
            return None
        ends = [(sign * math.sqrt(discriminant) - half) / leading for sign in (-1, 1)]
        return self.estimate + min(ends), self.estimate + max(ends)


@dataclass(frozen=True)
class Recovered(Limits):
    """A sum of ratios, with its margins recovered from theirs (Zou and Donner, 2008).

    Each margin of the delta method is stretched by as much as the terms' own margins are, in root
    mean square. It is infinite if any term's is.
    """

    terms: tuple[tuple[float, Limits], ...]
    """Coefficients, and what they multiply."""

    def at(self, critical: float) -> tuple[float, float]:
        below = above = usual = 0.0
        for coefficient, term in self.terms:
            ends = term.at(critical)
            if not all(map(math.isfinite, ends)):
                return _EVERYTHING
            low, high = sorted(coefficient * (end - term.estimate) for end in ends)
            below += low**2
            above += high**2
            usual += (coefficient * term.std_error) ** 2
        scale = self.std_error / math.sqrt(usual) if usual else 0.0
        return self.estimate - scale * math.sqrt(below), self.estimate + scale * math.sqrt(above)


def of_sum(estimate: float, std_error: float, terms: list[tuple[float, Limits]]) -> Limits:
    """The limits of a linear combination, which are the usual ones if its terms' are."""
    if all(isinstance(term, Wald) for _, term in terms):
        return Wald(estimate, std_error)
    return Recovered(estimate, std_error, tuple(terms))
