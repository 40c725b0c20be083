"""From a bound, checked data and a question to results. The plain effect is the simplest question.

`answers` is the way in. For each subgroup the measure is linearized, `uncertainty` gives its
variance, and the advice on the result is given. Differences between subgroups come last.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations, groupby
from typing import Any, Protocol

import numpy as np

from designs.arrays import Bools, Floats
from designs.errors import InputError
from designs.messages import option
from optvb.advice.data import OBSERVED
from optvb.advice.hints import hint_to_adjust
from optvb.advice.result import RESULT
from optvb.certificate import Certificate
from optvb.errors import concerning
from optvb.inference.estimate import Linearized, Uncertainty, uncertainty
from optvb.inference.limits import Limits, of_sum
from optvb.inference.observation import Observation
from optvb.inference.rare import Widened
from optvb.inference.result import Answer, Result, critical_value
from optvb.matrices import Form
from optvb.problem.problem import Problem
from optvb.questions.measure import Measure
from optvb.questions.subgroup import Subgroup, correction

_ROUNDING = 1e-12
_ALL_PAIRS = 6
"""With more subgroups than this, each is compared only with the first."""

Narrowing = Callable[[Bools], Problem]
"""Builds the same problem for some of the n units."""


class ValidBound(Protocol):
    """What a question needs of a `Bound`."""

    _name: str

    @property
    def certificate(self) -> Certificate: ...

    def _form(self, observed: Bools) -> Form: ...


@dataclass(frozen=True)
class Question:
    """What is asked about one contrast and outcome. By default it is the plain effect."""

    measure: Measure = field(default_factory=Measure)
    units: Bools | None = None
    """Which of the n units count, if not all those that the bound covers."""
    subgroups: Mapping[str, Bools] | None = None
    """Sets of those units that each get an answer, by name."""
    narrowing: Narrowing | None = None
    """Needed for `units` or `subgroups`, if the estimator fits a model within each."""


def answers(
    bound: ValidBound,
    data: Observation,
    question: Question,
    confidence_level: float = 0.95,
) -> list[Result]:
    """The result of a question, or one for each subgroup and then for their differences.

    The plain effect is a `Result`, and any other an `Answer`. All advice on them is given here.
    """
    inquiry = Inquiry(bound, data, question.measure, confidence_level, question.narrowing)
    if question.subgroups is None:
        return [inquiry.overall(question.units)]
    return list(inquiry.by(question.subgroups))


def require_answerable(problem: Problem, measure: Measure) -> None:
    """Refuse an estimator whose linearization cannot carry more than the plain effect."""
    estimator = problem.experiment.estimator
    if not estimator.linearizable:
        raise InputError(
            f"This question needs a built-in estimator, such as {option('estimator', 'hajek')}, "
            f"and not {estimator.name}."
        )
    if estimator.has_residuals and not problem._provenance.linearized:
        raise InputError(
            f"This question is answered by linearization, so {option('variance', 'exact')} does "
            "not apply. Leave it out."
        )
    if measure.needs_means and not estimator.linear:
        raise InputError(
            f"The estimator {estimator.name} is fitted to one contrast, and this question needs "
            f"each arm's own mean. Use {option('estimator', 'greg')}."
        )


def compared(names: list[str]) -> list[tuple[str, str]]:
    """The pairs of subgroups whose differences are reported, each as (later, earlier)."""
    if len(names) > _ALL_PAIRS:
        return [(name, names[0]) for name in names[1:]]
    return [(later, earlier) for earlier, later in combinations(names, 2)]


def difference_label(later: str, earlier: str) -> str:
    """As in "b - a", with brackets around a label that could be misread."""
    names = (f"({name})" if {",", "-"} & set(name) else name for name in (later, earlier))
    return " - ".join(names)


@dataclass(frozen=True)
class _Solved:
    """One subgroup's result, and what its difference from another's needs."""

    result: Result
    group: Subgroup
    found: Uncertainty
    narrow: Limits
    limits: Limits
    """`narrow`, unless they were widened for a rare event."""

    @cached_property
    def residuals(self) -> Floats:
        """As the bound's own form takes them: with their scale and their correction in them."""
        linearized = self.found.linearized
        factor = correction(self.found.variance, self.found.Q, linearized.residuals)
        scale = 1.0 if linearized.scale is None else linearized.scale
        return math.sqrt(factor) * scale * linearized.residuals

    @cached_property
    def square(self) -> float:
        """The bound's form of those residuals, which can be negative."""
        return float(self.residuals @ (self.group.Q @ self.residuals))


class Inquiry:
    """One bound, outcome and measure, to be asked about any units. See `Question`."""

    def __init__(
        self,
        bound: ValidBound,
        data: Observation,
        measure: Measure,
        level: float,
        narrowing: Narrowing | None,
    ) -> None:
        self._bound = bound
        self._data = data
        self._measure = measure
        self._level = level
        self._narrowing = narrowing
        self._Q = bound._form(data.observed)
        OBSERVED.review(data)

    def overall(self, members: Bools | None) -> Result:
        """The result for some of the n units, or for all the covered ones, taken together."""
        return self._solve(None, members).result

    def by(self, subgroups: Mapping[str, Bools]) -> Iterator[Result]:
        """The answer for each subgroup, and then for their differences."""
        solved = {}
        for name, members in subgroups.items():
            with concerning(f"subgroup {name}") if len(subgroups) > 1 else nullcontext():
                solved[name] = self._solve(name, members)
            yield solved[name].result
        for earlier, pairs in groupby(compared(list(solved)), key=lambda pair: pair[1]):
            product = self._Q @ self._among_all(solved[earlier])
            for later, _ in pairs:
                name = difference_label(later, earlier)
                with concerning(f"subgroup {name}"):
                    answer = self._difference(name, solved[later], solved[earlier], product)
                yield answer

    def _solve(self, name: str | None, members: Bools | None) -> _Solved:
        is_plain = members is None and self._measure.is_plain
        if not is_plain:
            require_answerable(self._data.problem, self._measure)
        group = self._subgroup(members)
        data = group.data
        expression = self._measure.evaluate(group)
        found = uncertainty(expression.estimate, group.Q)
        _require_variance(found, data)
        fields = {
            "counts": data.counts,
            "adjusted_for": data.estimator.adjusted_for,
            "estimand": data.estimator.average(data.draws.estimand),
        }
        narrow, divisor = expression.limits(found)
        limits = self._choose(narrow, self._measure.widen(narrow, expression, group), found)
        if not is_plain:
            result: Result = self._answer(
                found, subgroup=name, divisor=divisor, _limits=limits, **fields
            )
        elif limits is narrow:
            result = found.result(Result, **self._labels, **fields)
            result = replace(result, _hint=hint_to_adjust(data, group.Q, result))
        else:
            result = found.result(Result, _limits=limits, **self._labels, **fields)
        RESULT.review(data, group.Q, found, result)
        return _Solved(result, group, found, narrow, limits)

    def _choose(self, narrow: Limits, wide: Limits, found: Uncertainty) -> Limits:
        """The wider limits, unless the interval is unbounded already."""
        ends = narrow.at(float(critical_value(found.df, self._level)))
        return wide if all(map(math.isfinite, ends)) else narrow

    def _subgroup(self, members: Bools | None) -> Subgroup:
        """It has a problem of its own if its estimator differs from that of all the units."""
        data = self._data
        units = data.experiment.estimand.units
        if members is None or members[units].all():
            return Subgroup(data, self._Q, None, None)
        if data.estimator.is_weighted_means:
            return Subgroup(data, self._Q, members, None)
        if self._narrowing is None:
            raise InputError(
                f"The estimator of {option('bound')} is fitted to all its units, and cannot be "
                "fitted to only some. Declare the design and the estimator instead."
            )
        covered = np.zeros_like(members)
        covered[units] = members[units]
        return Subgroup(data, self._Q, members, self._narrowing(covered))

    def _among_all(self, solved: _Solved) -> Floats:
        """A subgroup's residuals, with zeros for the other observations."""
        residuals = np.zeros(len(self._Q))
        residuals[solved.group.positions] = solved.residuals
        return residuals

    def _difference(self, name: str, first: _Solved, second: _Solved, product: Floats) -> Answer:
        """Both subgroups' residuals go through the bound at once, so their covariance counts.

        `product` is the bound's form times the residuals of the second. With it, each of many
        differences costs only as much as its first subgroup.
        """
        a, b = first.result, second.result
        cross = float(first.residuals @ product[first.group.positions])
        raw = first.square + second.square - 2 * cross
        if abs(raw) <= _ROUNDING * abs(cross):
            raw = 0.0
        residuals = self._among_all(first) - self._among_all(second)
        both = Linearized(a.estimate - b.estimate, residuals)
        variance = raw if raw >= 0 else uncertainty(both, self._positive_part).variance
        found = Uncertainty(both, self._Q, raw, variance, self._joint_df(first, second))
        error = math.sqrt(variance)
        limits = of_sum(both.estimate, error, [(1, first.narrow), (-1, second.narrow)])
        if "wilson" in (a.interval, b.interval):
            wide = Widened(both.estimate, error, limits, [(1, first.limits), (-1, second.limits)])
            limits = self._choose(limits, wide, found)
        answer = self._answer(
            found,
            counts={level: count + b.counts[level] for level, count in a.counts.items()},
            subgroup=name,
            is_difference=True,
            _limits=limits,
        )
        # Each subgroup has had the rest of the advice.
        RESULT.only("negative_variance", "zero_variance").review(self._data, self._Q, found, answer)
        return answer

    def _joint_df(self, first: _Solved, second: _Solved) -> float:
        """Welch's, unless the subgroups share their sources of error; then the smaller."""
        experiment = self._data.experiment
        a, b = first.result, second.result
        shared = experiment.exposure.interferes
        if (clusters := experiment.clusters) is not None:
            overlap = np.isin(clusters[first.group.data.units], clusters[second.group.data.units])
            shared |= bool(overlap.any())
        if shared or math.isinf(a.df + b.df) or not (a.std_error or b.std_error):
            return min(a.df, b.df)
        share = (a.std_error / math.hypot(a.std_error, b.std_error)) ** 2
        welch = 1 / (share**2 / a.df + (1 - share) ** 2 / b.df)
        # Small blocks tie units together too, and then the whole sample has few to give.
        return min(welch, max(self._data.problem._effective_size, a.df, b.df))

    def _answer(self, found: Uncertainty, **fields: Any) -> Answer:
        certificate = self._bound.certificate
        linearized = certificate.linearized or not self._measure.is_linear
        labels = self._labels | {"certificate": replace(certificate, linearized=linearized)}
        return found.result(Answer, quantity=self._measure.name, **labels, **fields)

    @property
    def _labels(self) -> dict[str, Any]:
        """The fields that all the results share."""
        experiment = self._data.experiment
        return {
            "confidence_level": self._level,
            "term": str(experiment.estimand),
            "outcome": self._data.name,
            "estimator": experiment.estimator.name,
            "bound": self._bound._name,
            "certificate": self._bound.certificate,
            "_design_caveat": experiment.design.caveat,
        }

    @cached_property
    def _positive_part(self) -> Form:
        return self._Q.positive_part()


def _require_variance(found: Uncertainty, data: Observation) -> None:
    if not math.isnan(found.variance):
        return
    design = data.experiment.design
    if design.support_size <= 2 and design.caveat:
        raise InputError("There is no standard error. " + design.caveat)
    raise InputError(
        "The residuals say nothing about this bound: each exposure has a single unit or "
        "cluster, or no more than it has coefficients to fit, or the bound depends on the "
        "data only through the exposures' means, as the trace's can. Use fewer covariates, "
        f"{option('objective', 'frobenius', python='the Frobenius() objective')}, or "
        f"{option('estimator', 'horvitz_thompson')}."
    )
