"""Which further terms "adjusted" can afford, judged from the design alone.

A term that explains nothing still costs precision. Its *cost* is the share by which it would then
raise the variance. Terms are added in order of their likely use, while their costs fit a budget.
"""

from dataclasses import dataclass, replace

import numpy as np

from designs.arrays import Floats, Ints
from designs.design import Design
from designs.inputs import joint_codes
from designs.known import Columns
from designs.timeline import Timeline
from optvb.estimators.adjusted import DesignAdjusted
from optvb.estimators.estimand import Estimand

_CURVE_BUDGET = 0.03
"""That of each exposure's own slope on a count, and of a logarithm beside the count."""
_CHEAP_CURVE = 0.005
"""That of each exposure's own slopes on both. The true cost is a few times this first term."""
_FEW_CLUSTERS = 40
"""With fewer, the budget grows, since a neglected count would still cost far more."""
_DEAREST_SLOPE = 0.25
_DEAREST_TIMES = 0.35
"""Levels for the periods cost this much with four series, and are worth it for what they save."""
_SWITCHBACK_BUDGET = 0.2
"""That of all a switchback's terms, which makes an interval up to a tenth wider."""
_CHEAP_TIMES = 0.15
_RESERVE = 0.03
"""The part of that budget which only the longest wave may use."""


@dataclass(frozen=True)
class Costs:
    """The costs of terms in one experiment. Arrays run over the covered units."""

    clusters: Ints
    chances: Floats
    """Contrasted exposures by units: the chance that the unit's cluster shows the exposure."""
    coefficients: Floats

    @classmethod
    def of(cls, design: Design, estimand: Estimand, clusters: Ints, own_arm: bool) -> "Costs":
        """`clusters` has those of all the design's units."""
        chances = estimand.probabilities
        if own_arm and (second := design.structure.second):
            shares = second.arm_sizes / second.groups.sizes[:, None]
            chances = chances / shares[second.groups.codes[estimand.units]][:, estimand.levels].T
        return cls(joint_codes(clusters[estimand.units]), chances, estimand.coefficients)

    @property
    def weights(self) -> Floats:
        """Each unit's share of the variance, as a multiple of that under a fair coin."""
        return self.coefficients**2 @ (1 / self.chances) / np.abs(self.coefficients).sum() ** 2

    def of_slope(self, x: Floats, groups: Ints | None = None) -> Floats:
        """For each group, the cost of a slope on x: the variance of x's imbalance by chance."""
        groups = np.zeros(len(x), dtype=np.int64) if groups is None else groups
        parts = joint_codes(groups, self.clusters)
        sums = np.bincount(parts, x * np.sqrt(self.weights))
        squares = np.bincount(groups, (sums**2 / np.bincount(parts))[parts])
        scatter = np.bincount(groups, x**2) * np.bincount(groups)
        return np.divide(squares, scatter, out=np.zeros(len(squares)), where=scatter > 0)

    def of_levels(self, times: Ints, series: Ints) -> float:
        """The cost of a level for each time, which is fitted from the other series that show it."""
        own = joint_codes(times, series)
        shown = np.zeros(own.max() + 1)
        np.maximum.at(shown, own, np.minimum(self.chances.sum(axis=0), 1))
        others = np.bincount(times, (shown / np.bincount(own))[own])[times] - shown[own]
        return float(np.average(1 / np.maximum(others, 1), weights=self.weights))


def curve(term: Columns, costs: Costs, blocks: int) -> tuple[Columns, Columns]:
    """A count and its logarithm: those that get a slope for each exposure, and those that get one.

    A shared slope lets the exposure that shows the largest counts speak for the one that does not.
    """
    count = term.values[:, 0]
    columns = np.c_[count, np.log(count - min(count.min() - 1, 0))]
    line, bend = (columns - columns.mean(axis=0)).T
    bend -= line * (line @ bend) / (line @ line)
    clusters = costs.clusters.max() + 1
    spent = np.cumsum([costs.of_slope(x)[0] for x in (line, bend)])
    spent *= clusters / max(clusters - blocks, 1)
    if len(np.unique(count)) < 3:
        spent[1] = np.inf
    fitted = np.count_nonzero(spent <= [_DEAREST_SLOPE, _CURVE_BUDGET])
    # Under very unequal chances, an exposure's own slope rests on its few units of great weight.
    unevenness = np.max(np.mean(1 / costs.chances, axis=1) * costs.chances.mean(axis=1))
    budgets = [_CURVE_BUDGET * max(1, _FEW_CLUSTERS / clusters), _CHEAP_CURVE]
    own = min(np.count_nonzero(spent * unevenness**2 <= budgets), fitted)
    return replace(term, values=columns[:, :own]), replace(term, values=columns[:, own:fitted])


def with_panel(
    model: DesignAdjusted,
    timeline: Timeline,
    design: Design,
    estimand: Estimand,
    columns: list[Columns],
    costs: Costs,
) -> DesignAdjusted:
    """Add a level for each period or run of periods, and cycles of its own for each series.

    That takes several series which are assigned apart, and a contrast that ignores the level.
    """
    coefficients = estimand.coefficients
    series = joint_codes(timeline.codes[estimand.units])
    apart = joint_codes(costs.clusters, series).max() == costs.clusters.max()
    independent = apart and design.blocks is None and design.structure.classical
    if not (series.any() and independent) or abs(coefficients.sum()) > 1e-12 * coefficients.max():
        return model
    steps = timeline.steps[estimand.units]
    first = np.full(costs.clusters.max() + 1, steps.max())
    np.minimum.at(first, costs.clusters, steps)
    run = int((steps - first[costs.clusters]).max()) + 1
    groups = model.groups
    budget = _SWITCHBACK_BUDGET
    for span, limit in ((1, _CHEAP_TIMES), (run, _DEAREST_TIMES)):
        times = joint_codes(steps // span)
        if times.any() and (cost := costs.of_levels(times, series)) <= limit:
            words = f"{times.max() + 1:,} {'periods' if span == 1 else 'runs of periods'}"
            model = replace(
                model,
                groups=np.zeros_like(series) if groups is None else groups,
                times=times,
                series=series,
                terms=(*model.adjusted_for, words),
            )
            budget -= cost * (cost <= _CHEAP_TIMES)  # few series are past the budget anyway
            break
    waves = [term for term in columns if term.cycle]
    if groups is None or not waves or not len(cycles := _own_cycles(waves, groups, costs, budget)):
        return model
    return replace(model, cycles=cycles, terms=(*model.adjusted_for, "each series' own cycles"))


def _own_cycles(waves: list[Columns], groups: Ints, costs: Costs, budget: float) -> Floats:
    """Waves by units, the longest first, and zero in the series that cannot afford them."""
    most = max(term.values.shape[1] for term in waves)
    pairs = [term.values.T[k : k + 2] for k in range(0, most, 2) for term in waves]
    spent = np.zeros(groups.max() + 1)
    kept = []
    for pair in pairs:
        pair = [x - (np.bincount(groups, x) / np.bincount(groups))[groups] for x in pair]
        spent += sum(costs.of_slope(x, groups) for x in pair)
        kept += [x * (spent <= budget)[groups] for x in pair if spent.min() <= budget]
        budget -= _RESERVE * (len(kept) == 2)
    return np.array(kept)
