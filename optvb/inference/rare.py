"""Wider intervals for a rare event, whose standard error is smallest when the estimate is worst.

Each exposure's share of events gets Wilson's (1927) limits at an effective sample size, as surveys
do (Korn and Graubard 1998). The exposures' margins are then squared and added (Newcombe 1998).
Arrays may have an axis of assignments first.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from designs.arrays import Bools, Floats, one_hot
from optvb.estimators.absorbed import totals_by
from optvb.estimators.base import Draws
from optvb.inference.limits import Limits, reaching_zero
from optvb.problem.experiment import Experiment

FEW_EVENTS = 8
"""An event is rare only if fewer units or clusters of some exposure have it."""
_RARE = 0.20
"""It must also be in under this share of the outcomes. That leaves room for a rate of 15% to be
widened in the assignments that overstate it."""
_RARE_IF_FEW = 0.25
"""The share may be this high if the exposures together have too few, since it is then noisy."""
FEWEST_REVIEWED = 20
"""Smaller experiments are analysed under each of their assignments, to study a method."""


@dataclass(frozen=True)
class Wilson(Limits):
    """The mean of an outcome that is `usual`, or `usual + step` in a `share` of the units."""

    usual: Any
    step: Any
    share: Any
    size: Any
    """The effective sample size."""

    def at(self, critical: Any) -> tuple[Any, Any]:
        pull = critical**2 / self.size
        centre = self.usual + self.step * (self.share + pull / 2) / (1 + pull)
        spread = np.sqrt(pull * self.share * (1 - self.share) + pull**2 / 4)
        half = np.abs(self.step) * spread / (1 + pull)
        return centre - half, centre + half


@dataclass(frozen=True)
class Widened(Limits):
    """A sum whose margins are the root of the sum of its terms' squared margins.

    Any variance that the bound finds beyond the terms' own is added, and the set always holds the
    one that it widens.
    """

    narrow: Limits
    terms: Sequence[tuple[float, Limits]]
    """Coefficients, and what they multiply."""

    def at(self, critical: Any) -> tuple[Any, Any]:
        low, high = self._wide(critical)
        first, last = self.narrow.at(critical)
        return np.minimum(low, first), np.maximum(high, last)

    def gap(self, critical: float) -> tuple[float, float] | None:
        if (rejected := self.narrow.gap(critical)) is None:
            return None
        first, last = rejected
        low, high = self._wide(critical)
        if last <= self.estimate:
            last = min(last, low)
        else:
            first = max(first, high)
        return (first, last) if first < last else None

    def statistic(self) -> float:
        return min(self.narrow.statistic(), reaching_zero(self._wide))

    def _wide(self, critical: Any) -> tuple[Any, Any]:
        own = sum((coefficient * term.std_error) ** 2 for coefficient, term in self.terms)
        beyond = critical**2 * np.maximum(self.std_error**2 - own, 0)
        below, above = _squared_margins(self.terms, critical)
        return self.estimate - np.sqrt(below + beyond), self.estimate + np.sqrt(above + beyond)


@dataclass(frozen=True)
class WidenedRatio(Widened):
    """The ratio of the terms to the `control` terms, less `offset` (Donner and Zou 2012).

    Its ends are the ratios r at which the interval of terms − r · control just reaches zero.
    """

    control: Sequence[tuple[float, Limits]]
    offset: float

    def _wide(self, critical: Any) -> tuple[Any, Any]:
        sides = self.terms, self.control
        top, bottom = (sum(weight * term.estimate for weight, term in side) for side in sides)
        below, above = (top**2 - square for square in _squared_margins(self.terms, critical))
        under, over = (bottom**2 - square for square in _squared_margins(self.control, critical))
        product = top * bottom
        low = below / (product + np.sqrt(max(product**2 - below * over, 0))) if top else 0.0
        root = np.sqrt(max(product**2 - above * under, 0))
        high = (product + root) / under if under > 0 else np.inf
        return low - self.offset, high - self.offset


def _squared_margins(terms: Sequence[tuple[float, Limits]], critical: Any) -> tuple[Any, Any]:
    """Those of a sum, below it and above it."""
    below = above = 0.0
    for coefficient, term in terms:
        low, high = ((coefficient * (end - term.estimate)) ** 2 for end in term.at(critical))
        below = below + (low if coefficient > 0 else high)
        above = above + (high if coefficient > 0 else low)
    return below, above


def rare_means(
    experiment: Experiment, draws: Draws, y: Floats, weights: Floats | None = None
) -> tuple[Bools, list[Wilson]] | None:
    """Which assignments show a rare event, and limits for each contrasted exposure's mean.

    It is None if none does. `weights` say how much each of the n units counts in a mean.
    """
    estimand = draws.estimand
    if len(experiment.estimand.units) < FEWEST_REVIEWED or not y.size:
        return None
    emphasis = np.ones(len(estimand.units)) if weights is None else weights[estimand.units]
    counted = (
        draws.indicators if weights is None else draws.indicators & (emphasis[draws.covered] > 0)
    )
    seen = draws.seen.reshape(y.shape) & counted.any(axis=0)
    if (values := _two_values(y, seen)) is None:
        return None
    binary, usual, step = values
    events = seen & (y != usual[..., None])
    # From here on, arrays have an axis of exposures, before that of the entries if they have one.
    shown = seen[..., None, :] & counted
    struck = events[..., None, :] & counted
    overall = events.sum(axis=-1) / np.maximum(seen.sum(axis=-1), 1)
    if not (binary & (overall < _RARE_IF_FEW)).any():
        return None
    clusters = experiment.clusters
    members = one_hot(np.arange(len(emphasis)) if clusters is None else clusters[estimand.units])
    observed = members[draws.covered]
    counts = np.count_nonzero(totals_by(1.0 * struck, observed), axis=-1)
    most = np.where(counts.sum(axis=-1) < FEW_EVENTS, _RARE_IF_FEW, _RARE)
    rare = binary & (overall < most) & (counts.min(axis=-1) < FEW_EVENTS)
    if not rare.any():
        return None

    heaviness = (emphasis / estimand.probabilities)[:, draws.covered] / emphasis.sum()
    masses = shown * heaviness
    masses /= np.maximum(masses.sum(axis=-1, keepdims=True), np.finfo(float).tiny)
    shares = np.minimum(np.vecdot(masses, struck), 1)
    # One over Kish's effective size, if units have events singly and if clusters have them whole.
    # The figure that the design expects allows for heavy units that this assignment does not show.
    expected = emphasis / np.sqrt(estimand.probabilities) / emphasis.sum()
    singly = np.maximum(_squares(masses), _squares(expected))
    wholly = np.maximum(_squares(totals_by(masses, observed)), _squares(expected @ members))
    # Events that one exposure misses may fall on units like those that have them under another.
    prone = (masses * struck).sum(axis=-2)
    total = np.maximum(prone.sum(axis=-1, keepdims=True), np.finfo(float).tiny)
    singly = np.maximum(singly, prone @ heaviness.T / total)
    # The events show their own design effect. But few say little, and none say nothing.
    together = _squares(totals_by(masses * struck, observed)).sum(axis=-1)
    apart = np.vecdot(shares, singly)
    design_effect = np.maximum(together / np.where(apart > 0, apart, np.inf), 1)[..., None]
    doubt = np.exp(-counts.sum(axis=-1, keepdims=True) / 2)
    as_seen = design_effect * singly
    sizes = 1 / (as_seen + doubt * np.maximum(wholly - as_seen, 0))
    errors = np.sqrt(shares * (1 - shares) / sizes)
    return rare, [
        Wilson(usual + step * share, np.abs(step) * error, usual, step, share, size)
        for share, error, size in zip(shares.T, errors.T, sizes.T, strict=True)
    ]


def _two_values(y: Floats, seen: Bools) -> tuple[Bools, Floats, Floats] | None:
    """Which assignments show two values, the more usual one, and the step from it to the other.

    An outcome that is always 0, or always 1, is taken to have had the other of those open to it.
    """
    one = np.take_along_axis(y, seen.argmax(axis=-1, keepdims=True), axis=-1)
    differs = seen & (y != one)
    varies = differs.any(axis=-1, keepdims=True)
    other = np.take_along_axis(y, differs.argmax(axis=-1, keepdims=True), axis=-1)
    other = np.where(varies, other, 1 - one)
    binary = ~(differs & (y != other)).any(axis=-1) & (varies | (one == 0) | (one == 1))[..., 0]
    if not binary.any():
        return None
    usual = np.where(2 * differs.sum(axis=-1) > seen.sum(axis=-1), other[..., 0], one[..., 0])
    return binary, usual, (one + other)[..., 0] - 2 * usual


def _squares(values: Floats) -> Floats:
    return np.vecdot(values, values)
