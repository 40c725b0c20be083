"""What a simulated audit can say: limits on the worst ratio, and perhaps that it is below one.

The simulated matrices only propose outcomes. Their own worst ratio is biased down, which gives the
lower limit. The ratio at any fixed outcomes is at least the worst one, so fresh assignments at the
proposed outcomes give the upper limit, and they alone can prove a shortfall.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from designs.arrays import Floats, Ints
from designs.messages import option
from designs.sweep import FEWEST_DRAWS
from optvb.admissibility.catalogue.sample import Entries, Sample
from optvb.admissibility.faults import faults
from optvb.admissibility.forms import VarianceEstimator
from optvb.admissibility.ratios import extreme_ratios
from optvb.admissibility.report import Report
from optvb.bounds.bound import Bound
from optvb.errors import warn

UNLIMITED = (-math.inf, math.inf)

_NORMAL_QUANTILE = 1.96
_STANDARD_ERRORS = 6
"""The shortfall that makes the verdict "invalid"."""
_FEWEST_TO_CONDEMN = 400
_SIGHTINGS = 20
_HEAVY_SHARE = 0.01
_HEAVY_SQUARE = 25
"""A draw is heavy if it holds more than that share of a sum, and this many times its mean."""


@dataclass(frozen=True)
class _Test:
    """The variance estimates and the squared errors of the effect estimate, at some outcomes."""

    outcomes: Floats
    estimates: Floats
    squares: Floats

    @property
    def ratio(self) -> float:
        return float(self.estimates.mean() / self.squares.mean())

    @property
    def spread(self) -> float:
        """The ratio's standard error from one draw."""
        return float(np.std(self.estimates - self.ratio * self.squares) / self.squares.mean())

    def ratio_plus(self, standard_errors: float) -> float:
        return self.ratio + standard_errors * self.spread / math.sqrt(len(self.squares))

    @property
    def score(self) -> float:
        """The mean shortfall, in standard errors."""
        shortfalls = self.squares - self.estimates
        error = shortfalls.std(ddof=1) / math.sqrt(len(shortfalls)) + 1e-9 * self.squares.mean()
        return float(shortfalls.mean() / error)

    @property
    def heaviest_share(self) -> float:
        terms = (np.abs(values) for values in (self.squares, self.estimates) if values.any())
        return max(float(values.max() / values.sum()) for values in terms)


def judge(
    bound: Bound,
    form: VarianceEstimator,
    entries: Entries,
    fresh: Iterable[Ints],
    *,
    rarest: float,
    may_condemn: bool,
    tolerance: float,
    rng: np.random.Generator,
) -> Report:
    """The report on a simulated bound. `rarest` is the least chance that the draws must show."""
    ratios = extreme_ratios(bound)
    worst = faults(bound).witness if ratios.worst is None else ratios.worst
    # Where noise hides the worst direction, an even shortfall still shows at generic outcomes.
    experiment = entries.setting.experiment
    generic = rng.standard_normal(experiment.design.n)[entries.setting.clusters]
    generic = np.tile(generic[experiment.estimand.units], len(experiment.levels))
    proposals = np.array([generic if worst is None else worst, generic])
    tests, count = _test(form, entries, proposals, fresh)

    def report(limits: tuple[float, float], **findings: object) -> Report:
        made = partial(Report, bound=bound, basis="simulated", tolerance=tolerance, limits=limits)
        return made(_known_ratios=ratios, **findings)  # type: ignore[arg-type]

    if not tests:
        reason = "Too few fresh draws gave estimates that vary, so the worst ratio has no limits."
        return report(UNLIMITED, verdict="inconclusive", reason=reason)
    best = max(tests, key=lambda test: test.score)
    # What the draws hardly saw can carry a large weight, which their standard error cannot show.
    enough = math.ceil(_SIGHTINGS / rarest)
    needed = None
    if best.score > 1:
        needed = math.ceil(count * (1.5 * _STANDARD_ERRORS / best.score) ** 2)
        needed = max(needed, enough, _FEWEST_TO_CONDEMN)
    if count < enough:
        reason = (
            f"Some outcomes are observed too rarely for {count:,} draws to show them, so the worst "
            f"ratio has no limits. That takes about {enough:,} draws."
        )
        return report(
            UNLIMITED, verdict="inconclusive", reason=reason, draws_needed=needed or enough
        )

    limits = _limits(ratios.low, bound.certificate.draws or count, tests)
    _review(tests[0])
    if may_condemn and best.score > _STANDARD_ERRORS and count >= _FEWEST_TO_CONDEMN:
        reason = (
            f"At the witness outcomes, in {count:,} fresh draws the mean estimate was "
            f"{best.ratio:.3g} of the variance: short by {best.score:.0f} standard errors. "
            f"{_in_words(*limits)}"
        )
        witness = {"witness": best.outcomes, "witness_ratio": best.ratio}
        return report(limits, verdict="invalid", reason=reason, **witness)
    reason = f"{_in_words(*limits)} A simulation cannot prove that an estimator is valid."
    if needed and may_condemn:
        reason += f" If the shortfall is real, about {needed:,} draws would show it."
    return report(limits, verdict="inconclusive", reason=reason, draws_needed=needed)


def _test(
    form: VarianceEstimator, entries: Entries, proposals: Floats, fresh: Iterable[Ints]
) -> tuple[list[_Test], int]:
    """A test for each proposal at which the effect estimate varies, and the number of draws."""
    outcomes = proposals[:, entries.positions]
    batches = [np.empty((2, len(proposals), 0))]
    count = 0
    for assignments in fresh:
        sample = Sample(entries, assignments)
        values = np.array([outcomes @ sample.weights.T, form.values(sample, outcomes)])
        batches.append(values[:, :, sample.defined])
        count += len(assignments)
    tests = []
    for theta, effects, estimates in zip(proposals, *np.concatenate(batches, axis=2), strict=True):
        if len(effects) >= FEWEST_DRAWS and np.ptp(effects) > 1e-12 * np.abs(effects).max():
            squares = (effects - effects.mean()) ** 2 * len(effects) / (len(effects) - 1)
            tests.append(_Test(theta, estimates, squares))
    return tests, count


def _limits(simulated: float, draws: int, tests: list[_Test]) -> tuple[float, float]:
    """95% limits around the worst ratio of matrices that were simulated from so many draws."""
    low = simulated - _NORMAL_QUANTILE * tests[0].spread / math.sqrt(draws)
    if low < 0 <= min(simulated + 1e-9, tests[0].estimates.min()):
        low = min(0.0, simulated)
    high = min(tests[0].ratio_plus(_NORMAL_QUANTILE), tests[-1].ratio_plus(_STANDARD_ERRORS))
    return low if draws >= FEWEST_DRAWS else -math.inf, max(high, simulated)


def _review(test: _Test) -> None:
    count = len(test.squares)
    if test.heaviest_share > max(_HEAVY_SHARE, _HEAVY_SQUARE / count):
        warn(
            f"One of {count:,} draws holds {test.heaviest_share:.1%} of the simulated variance or "
            "of its estimate, as happens when an arm has hardly more units than coefficients. The "
            "limits on the worst ratio may then miss it more often than 5% of the time. Raise "
            f"{option('draws')}, or audit a design that is small enough to list.",
            kind="heavy_draws",
        )


def _in_words(low: float, high: float) -> str:
    """The limits as shortfalls, rounded outwards."""
    if low >= 1:
        return "With 95% confidence it is not too small for any outcomes."
    if high < 0:
        return "With 95% confidence its mean is negative for some outcomes."
    if low <= 0:
        least = f"at least {math.floor(100 * (1 - high))}% too small"
        shown = f"it is {least} for some outcomes, and " if high <= 0.99 else ""
        return f"With 95% confidence {shown}a mean of zero or less cannot be ruled out."
    most = math.ceil(100 * (1 - low))
    if high > 0.99:
        return f"With 95% confidence it is at worst {most}% too small."
    least = f"{math.floor(100 * (1 - high))}%"
    return f"With 95% confidence it is at worst between {least} and {most}% too small."
