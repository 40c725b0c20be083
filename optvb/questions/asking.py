"""From a bound, checked data and a question to results. The plain effect is the simplest question.

`answers` is the way in. For each subgroup the measure is linearized, `uncertainty` gives its
variance, and the advice on the result is given. Differences between subgroups come last.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Protocol

import numpy as np

from designs.arrays import Bools, Floats
from designs.errors import InputError, concerning
from designs.messages import option
from optvb.advice.data import OBSERVED
from optvb.advice.fit import FIT
from optvb.advice.hints import hint_to_adjust
from optvb.advice.result import RESULT
from optvb.advice.values import DIVISOR, OUTCOME, Column
from optvb.certificate import Certificate
from optvb.inference.estimate import Linearized, Uncertainty, uncertainty
from optvb.inference.limits import Limits, Wald, of_sum
from optvb.inference.observation import Observation
from optvb.inference.rare import Widened
from optvb.inference.result import Answer, Result, critical_value
from optvb.matrices import Form
from optvb.problem.problem import Problem
from optvb.questions.measure import Measure
from optvb.questions.subgroup import Subgroup, correction

_ALL_PAIRS = 6
"""With more subgroups than this, each is compared only with the first."""


class ValidBound(Protocol):
    """What a question needs of a `Bound`."""

    display_name: str

    @property
    def certificate(self) -> Certificate: ...

    def quadratic_form(self, observed: Bools) -> Form: ...


@dataclass(frozen=True)
class Question:
    """What is asked about one contrast and outcome. By default it is the plain effect."""

    measure: Measure = field(default_factory=Measure)
    units: Bools | None = None
    """Which of the n units count, if not all those that the bound covers."""
    subgroups: Mapping[str, Bools] | None = None
    """Sets of those units that each get an answer, by name."""
    narrowing: Callable[[Bools], Problem] | None = None
    """Builds the same problem for some of the n units, for an estimator that fits a model."""

    @property
    def is_plain(self) -> bool:
        return self.measure.is_plain and self.units is None and self.subgroups is None


def answers(
    bound: ValidBound,
    data: Observation,
    question: Question,
    confidence_level: float = 0.95,
) -> list[Result]:
    """The result of a question, or one for each subgroup and then for their differences.

    The plain effect is a `Result`, and any other an `Answer`. All advice on them is given here.
    """
    if not question.is_plain:
        require_answerable(data.problem, question.measure)
    OBSERVED.review(data)
    OUTCOME.review(Column("outcome", data.name, data.outcomes))
    inquiry = _Inquiry(bound, data, bound.quadratic_form(data.observed), question, confidence_level)
    if question.subgroups is None:
        return [inquiry.solve(None, question.units).result]
    solved = {}
    for name, members in question.subgroups.items():
        with concerning(f"subgroup {name}") if len(question.subgroups) > 1 else nullcontext():
            solved[name] = inquiry.solve(name, members)
    results = [each.result for each in solved.values()]
    for later, earlier in compared(list(solved)):
        name = difference_label(later, earlier)
        with concerning(f"subgroup {name}"):
            results.append(inquiry.difference(name, solved[later], solved[earlier]))
    return results


def require_answerable(problem: Problem, measure: Measure) -> None:
    """Refuse an estimator whose linearization cannot carry more than the plain effect."""
    estimator = problem.experiment.estimator
    if not estimator.linearizable:
        raise InputError(
            f"This question needs a built-in estimator, such as {option('estimator', 'hajek')}, "
            f"and not {estimator.name}."
        )
    if estimator.has_residuals and not problem.provenance.linearized:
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


@dataclass(frozen=True)
class _Inquiry:
    """The arguments of `answers`, with the bound's quadratic form on the observations."""

    bound: ValidBound
    data: Observation
    Q: Form
    question: Question
    level: float

    def solve(self, name: str | None, members: Bools | None) -> _Solved:
        """The result for some of the n units, or for all the covered ones."""
        measure = self.question.measure
        group = self._subgroup(members)
        data = group.data
        expression = measure.evaluate(group)
        found = uncertainty(expression.estimate, group.Q)
        _require_variance(found, data)
        narrow, divisor = expression.limits(found)
        limits = measure.widen(narrow, expression, group)
        result = self._result(
            found,
            counts=data.counts,
            adjusted_for=data.estimator.adjusted_for,
            estimand=data.estimator.average(data.draws.estimand),
            limits=None if isinstance(limits, Wald) else limits,
            **({} if self.question.is_plain else {"subgroup": name, "divisor": divisor}),
        )
        if self.question.is_plain and limits is narrow:
            result = replace(result, hint=hint_to_adjust(data, group.Q, result))
        if flaws := data.estimator.diagnostics(data.draws, data.outcomes[None]):
            FIT.review(data.estimator, data.draws, data.outcomes, flaws)
        RESULT.review(data, group.Q, found, result)
        DIVISOR.review(result)
        return _Solved(result, group, found, narrow, limits)

    def difference(self, name: str, first: _Solved, second: _Solved) -> Result:
        """Both subgroups' residuals go through the bound at once, so their covariance counts."""
        a = first.result
        b = second.result
        residuals = np.zeros(len(self.Q))
        residuals[first.group.positions] = first.residuals
        residuals[second.group.positions] -= second.residuals
        gap = a.estimate - b.estimate
        found = uncertainty(Linearized(gap, residuals), self.Q)
        found = replace(found, df=self._joint_df(first, second))
        error = math.sqrt(found.variance)
        limits = of_sum(gap, error, [(1, first.narrow), (-1, second.narrow)])
        if "wilson" in (a.interval, b.interval):
            wide = Widened(gap, error, limits, [(1, first.limits), (-1, second.limits)])
            limits = self._choose(limits, wide, found)
        counts = {level: count + b.counts[level] for level, count in a.counts.items()}
        result = self._result(
            found, counts=counts, subgroup=name, is_difference=True, limits=limits
        )
        # Each subgroup has had the rest of the advice.
        RESULT.only("negative_variance", "zero_variance").review(self.data, self.Q, found, result)
        return result

    def _choose(self, narrow: Limits, wide: Limits, found: Uncertainty) -> Limits:
        """The wider limits, unless the interval is unbounded already."""
        ends = narrow.at(float(critical_value(found.df, self.level)))
        return wide if all(map(math.isfinite, ends)) else narrow

    def _subgroup(self, members: Bools | None) -> Subgroup:
        """It has a problem of its own if its estimator differs from that of all the units."""
        data = self.data
        if members is None or members[data.experiment.estimand.units].all():
            return Subgroup(data, self.Q, None, None)
        if data.estimator.is_weighted_means:
            return Subgroup(data, self.Q, members, None)
        assert self.question.narrowing is not None
        covered = members & np.asarray(data.problem.units)
        return Subgroup(data, self.Q, members, self.question.narrowing(covered))

    def _joint_df(self, first: _Solved, second: _Solved) -> float:
        """Welch's, unless the subgroups share their sources of error; then the smaller."""
        experiment = self.data.experiment
        a = first.result
        b = second.result
        shared = experiment.exposure.interferes
        if (clusters := experiment.clusters) is not None:
            overlap = np.isin(clusters[first.group.data.units], clusters[second.group.data.units])
            shared |= bool(overlap.any())
        if shared or math.isinf(a.df + b.df) or not (a.std_error or b.std_error):
            return min(a.df, b.df)
        share = (a.std_error / math.hypot(a.std_error, b.std_error)) ** 2
        welch = 1 / (share**2 / a.df + (1 - share) ** 2 / b.df)
        # Small blocks tie units together too, and then the whole sample has few to give.
        return min(welch, max(self.data.problem.effective_size, a.df, b.df))

    def _result(self, found: Uncertainty, **fields: Any) -> Result:
        experiment = self.data.experiment
        measure = self.question.measure
        certificate = self.bound.certificate
        if not measure.is_linear:
            certificate = replace(certificate, linearized=True)
        return found.result(
            Result if self.question.is_plain else Answer,
            confidence_level=self.level,
            term=str(experiment.estimand),
            outcome=self.data.name,
            estimator=experiment.estimator.name,
            bound=self.bound.display_name,
            certificate=certificate,
            design_caveat=experiment.design.caveat,
            **({} if self.question.is_plain else {"quantity": measure.name}),
            **fields,
        )


def _require_variance(found: Uncertainty, data: Observation) -> None:
    if not math.isnan(found.variance):
        return
    design = data.experiment.design
    if design.support_size <= 2 and design.caveat:
        raise InputError("There is no standard error. " + design.caveat)
    if not any(np.ptp(data.members[data.blocks == k]) for k in np.unique(data.blocks)):
        raise InputError(
            "The residuals say nothing about this bound: each exposure has a single unit or "
            f"cluster. Use {option('estimator', 'horvitz_thompson')}, which needs no residuals."
        )
    raise InputError(
        "The residuals say nothing about this bound: each exposure has no more units or "
        "clusters than it has coefficients to fit, or the bound depends on the "
        "data only through the exposures' means, as the trace's can. Use fewer covariates, "
        f"{option('objective', 'frobenius', python='the Frobenius() objective')}, or "
        f"{option('estimator', 'horvitz_thompson')}."
    )
