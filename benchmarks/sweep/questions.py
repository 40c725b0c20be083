"""The questions beyond the plain effect, each with its columns and its true value."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

import optvb
from benchmarks.sweep.analyses import Analysis, Interval
from benchmarks.sweep.populations import Known, ranks, seeded
from designs.arrays import Bools, Floats, Ints
from optvb.errors import collected_advice
from optvb.inference.observation import observe
from optvb.questions.asking import Inquiry, require_answerable
from optvb.questions.measure import Measure


@dataclass(frozen=True)
class Question:
    """Potential outcomes, and whichever further columns a question needs."""

    outcomes: Floats
    """Exposures by units, as are the denominators and the take-up."""
    subgroups: tuple[Bools, ...] = ()
    """With two, the question is the second's answer less the first's."""
    weights: Floats | None = None
    denominators: Floats | None = None
    take_up: Floats | None = None
    relative: bool = False

    def value(self, units: Ints, shares: Floats) -> float:
        """The true answer for some units, which count by these shares."""
        if self.weights is not None:
            shares = shares * self.weights[units] / (shares @ self.weights[units])
        first, second = self.outcomes[:, units] @ shares
        if self.denominators is not None:
            first, second = np.array([first, second]) / (self.denominators[:, units] @ shares)
        if self.take_up is not None:
            return (first - second) / ((self.take_up[0] - self.take_up[1])[units] @ shares)
        return (first - second) / (second if self.relative else 1)


@dataclass(frozen=True)
class Source:
    """A population, from which a question makes its columns."""

    outcomes: Floats
    known: Known
    seed: tuple[object, ...]

    def trait(self, name: str) -> Floats:
        """A standardized column that follows what the design knows, in part."""
        signal = self.known.function(*self.seed, name)
        return (signal + seeded(*self.seed, name).standard_normal(len(signal))) / np.sqrt(2)


def _subgroup(source: Source) -> Question:
    return Question(source.outcomes, (ranks(source.trait("subgroup")) < 0.6,))


def _difference(source: Source) -> Question:
    inside = ranks(source.trait("subgroup")) < 0.5
    return Question(source.outcomes, (inside, ~inside))


def _unit_weight(source: Source) -> Question:
    return Question(source.outcomes, weights=np.exp(source.trait("weight") / 2))


def _relative(control_mean: float) -> Callable[[Source], Question]:
    return lambda source: Question(
        source.outcomes - source.outcomes[1].mean() + control_mean, relative=True
    )


def _denominator(source: Source) -> Question:
    orders = np.ceil(2 * np.exp(source.trait("orders") / 2))
    orders = np.array([orders + (source.trait("more orders") > 0.5), orders])
    return Question((10 + source.outcomes) * orders, denominators=orders)


def _take_up(compliers: float) -> Callable[[Source], Question]:
    def question(source: Source) -> Question:
        reluctance = source.trait("reluctance")
        take_up = np.array([ranks(reluctance) < 0.1 + compliers, ranks(reluctance) < 0.1])
        return Question(np.where(take_up, *source.outcomes) - reluctance, take_up=1.0 * take_up)

    return question


QUESTIONS: dict[str, Callable[[Source], Question]] = {
    "subgroup": _subgroup,
    "difference": _difference,
    "unit_weight": _unit_weight,
    "relative": _relative(10),
    "relative_weak": _relative(0.5),
    "denominator": _denominator,
    "take_up": _take_up(0.65),
    "take_up_weak": _take_up(0.15),
}


class Asked:
    """A question put to one analysis."""

    def __init__(self, analysis: Analysis, question: Question) -> None:
        self._analysis = analysis
        self._question = question
        self._narrowed: dict[bytes, optvb.Problem] = {}
        self.warnings = analysis.warnings
        """The kinds of warning that the design brings, for all the units or for a subgroup."""

    @cached_property
    def truth(self) -> float:
        values = []
        for members in self._question.subgroups or [self._analysis.problem.units]:
            own = self._narrow(members & self._analysis.problem.units)._require_experiment()
            shares = own.estimator.unit_weights(own.estimand)
            values.append(self._question.value(own.estimand.units, shares))
        return values[0] if len(values) == 1 else values[1] - values[0]

    def require_answerable(self) -> None:
        """Raise the error with which the library refuses this question, if it does."""
        assignment = self._analysis.laboratory.assignments(0, 1)[0]
        require_answerable(self._analysis.problem, self._measure(assignment))

    def _measure(self, assignment: Ints) -> Measure:
        question = self._question

        def seen(column: Floats | None) -> Floats | None:
            return None if column is None else self._analysis.revealed(column, assignment)

        return Measure(
            weights=question.weights,
            denominator=seen(question.denominators),
            take_up=seen(question.take_up),
            control=np.array([0.0, 1.0]) if question.relative else None,
        )

    def interval(self, assignment: Ints) -> Interval:
        analysis, question = self._analysis, self._question
        bound = analysis.bound
        outcome = analysis.revealed(question.outcomes, assignment)
        with collected_advice() as advice:
            data = observe(bound.problem, outcome, assignment, bound.matrix)
            inquiry = Inquiry(bound, data, self._measure(assignment), 0.95, self._narrow)
            if question.subgroups:
                *_, answer = inquiry.by({str(k): x for k, x in enumerate(question.subgroups)})
            else:
                answer = inquiry.overall(analysis.problem.units)
        return Interval.of(answer, advice)

    def _narrow(self, members: Bools) -> optvb.Problem:
        if members.sum() == len(self._analysis.units):
            return self._analysis.problem
        if (key := members.tobytes()) not in self._narrowed:
            with collected_advice() as advice:
                self._narrowed[key] = self._analysis.narrowed(members)
            self.warnings |= {message.kind for message in advice}
        return self._narrowed[key]
