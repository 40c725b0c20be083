"""The questions of the sweep, each with its columns and its true value."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks.sweep.populations import Known, ranks, seeded
from designs.arrays import Bools, Floats, Ints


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

    def truth(self, covered: Bools, shares: Callable[[Bools], Floats]) -> float:
        """The true answer. `shares` says how much each of some units counts in their estimand."""
        parts = [covered & members for members in self.subgroups] or [covered]
        values = [self._value(np.flatnonzero(part), shares(part)) for part in parts]
        return float(values[0] if len(values) == 1 else values[1] - values[0])

    @property
    def named_subgroups(self) -> dict[str, Bools] | None:
        return {str(k): members for k, members in enumerate(self.subgroups)} or None

    def _value(self, units: Ints, shares: Floats) -> float:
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
    "effect": lambda source: Question(source.outcomes),
    "subgroup": _subgroup,
    "difference": _difference,
    "unit_weight": _unit_weight,
    "relative": _relative(10),
    "relative_weak": _relative(0.5),
    "denominator": _denominator,
    "take_up": _take_up(0.65),
    "take_up_weak": _take_up(0.15),
}
MARKET_QUESTIONS = ("effect", "subgroup", "difference", "unit_weight")
"""A marketplace has no mean under control, so it refuses the others."""
