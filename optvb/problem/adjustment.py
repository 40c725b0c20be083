"""From what a design and an exposure mapping know to the model of the estimator "adjusted".

The model gets levels for blocks, then a switchback's further terms, and then slopes. A term that
explains nothing still costs precision. Its *cost* is the share by which it would then raise the
variance, as judged from the design alone. Terms are added in order of their likely use, while
their costs fit a budget.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from designs.arrays import Bools, Floats, Ints
from designs.balancing.scaling import centred, principal_axes
from designs.design import Design
from designs.errors import InputError, counted
from designs.exposures.mappings import Exposure
from designs.inputs import joint_codes
from designs.known import Columns, Levels
from designs.messages import option
from designs.timeline import Timeline
from optvb.estimators.adjusted import DesignAdjusted
from optvb.estimators.basis import Basis
from optvb.estimators.estimand import Estimand
from optvb.problem.experiment import coarsest_clusters

_AMPLE = 4
"""A block whose counts vary gets its own level if each exposure is worth this many outcomes."""
_MOST_SIMULATED = 1000
"""With more covered units, a classical design may stand in for a balancing one."""
_FEW_CLUSTERS = 4
"""An arm of a block with fewer has a ratio whose bias matters."""
_FEW_LOPSIDED = 2
"""The bias of so many such blocks does not add up to much."""
_MOST_COLUMNS = 1 / 4
_COMPONENTS = 1 / 10
"""As shares of the degrees of freedom: too many columns, and how many components replace them."""
_CURVE_BUDGET = 0.03
"""That of each exposure's own slope on a count."""
_CHEAP_CURVE = 0.005
"""That of each exposure's own slopes on both. The true cost is a few times this first term."""
_AMPLE_CLUSTERS = 40
"""With fewer, the budget grows, since a neglected count would still cost far more."""
_DEAREST_SLOPE = 0.25
_DEAREST_CURVE = 0.05
_DEAREST_TIMES = 0.35
"""Levels for the periods cost this much with four series, and are worth it for what they save."""
_SWITCHBACK_BUDGET = 0.2
"""That of all a switchback's terms, which makes an interval up to a tenth wider."""
_CHEAP_TIMES = 0.15
_RESERVE = 0.03
"""The part of that budget which only the longest wave may use."""


@dataclass(frozen=True)
class _Costs:
    """The costs of terms in one experiment. Arrays run over the covered units."""

    clusters: Ints
    chances: Floats
    """Contrasted exposures by units: the chance that the unit's cluster shows the exposure."""
    coefficients: Floats

    @classmethod
    def of(cls, design: Design, estimand: Estimand, clusters: Ints, own_arm: bool) -> "_Costs":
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


def adjusted(
    design: Design, exposure: Exposure, estimand: Estimand, covariates: Any = None
) -> DesignAdjusted:
    """The estimator for this experiment, with the user's covariates added if there are any."""
    if design.lost_covariates and covariates is None:
        raise InputError(
            "This design was matched on covariates, but an earlier release saved it without them. "
            f"Give them again with {option('covariates')}, so that "
            f"{option('estimator', 'adjusted')} can adjust for them."
        )
    known = _known(design, exposure)
    own_arm = not exposure.interferes
    clusters = coarsest_clusters(design)
    clusters = np.arange(design.n) if clusters is None else clusters
    costs = _Costs.of(design, estimand, clusters, own_arm)
    levels = [term for term in known if isinstance(term, Levels)]
    model = _with_levels(levels, clusters, estimand, own_arm)

    # A switchback's periods add levels and cycles. In any other design, a cluster's size is known.
    varying = [term.take(estimand.units) for term in known if isinstance(term, Columns)]
    if timeline := exposure.timeline or design.structure.timeline:
        model = _with_panel(model, timeline, design, estimand, varying, costs)
        if model.times is not None:
            varying = [term for term in varying if not _fixed_within(model.times, term.values)]
        if model.groups is not None:
            # Within a short series, the rows that are rarely exposed get too little weight.
            chances = np.log(estimand.probabilities.prod(axis=0)).round(9)
            varying.append(Columns(chances[:, None], "the chances of exposure", count=True))
    else:
        sizes = np.bincount(clusters)[clusters[estimand.units]].astype(float)
        noun = "groups'" if design.structure.second else "clusters'"
        varying.append(Columns(sizes[:, None], f"the {noun} sizes", count=True))

    return _with_slopes(model, varying, covariates, estimand, design.n, costs, own_arm)


def knows_only_levels(design: Design, exposure: Exposure) -> bool:
    """Whether there is nothing to adjust for but blocks and their like."""
    return all(isinstance(term, Levels) for term in _known(design, exposure))


def _known(design: Design, exposure: Exposure) -> list[Levels | Columns]:
    # A switchback and its carryover both know the periods, which count once.
    both = [*design.known_covariates(), *exposure.known_covariates()]
    return list({(x.noun if isinstance(x, Levels) else x.description): x for x in both}.values())


def stand_in(design: Design, exposure: Exposure, covered: Bools | None) -> Design | None:
    """For a large balancing design, the classical one whose covariance serves "adjusted" as well.

    Balancing leaves alone the part of the outcomes that the covariates do not explain, in large
    samples. See Li and Ding (2020) for rerandomization, and Chatterjee, Dey and Goswami (2025) for
    the walk. That spares a simulated covariance, whose size grows as the square of the units.
    """
    count = design.n if covered is None else covered.sum()
    if exposure.interferes or count <= max(_MOST_SIMULATED, design.n / 2):
        return None
    plain = design.without_balancing()
    return plain if plain is not design and plain.structure.classical else None


def _with_levels(
    levels: list[Levels], clusters: Ints, estimand: Estimand, own_arm: bool
) -> DesignAdjusted:
    """The estimator with a level for each block that can have one, and nothing else."""
    if not levels:
        return DesignAdjusted(terms=())
    first = levels[0]
    blocks = joint_codes(*(term.codes[estimand.units] for term in levels))
    members = joint_codes(blocks, clusters[estimand.units])
    fewest = np.zeros((blocks.max() + 1, len(estimand.levels)), dtype=np.int64)
    # A block keeps its level if it is sure to show every exposure, or is ample.
    exchangeable = own_arm and len(levels) == 1
    if exchangeable and first.fewest is not None:
        fewest[blocks] = _fewest_covered(first, clusters, estimand)
    sure = fewest.min(axis=1) > 0
    kept = sure if sure.all() else sure | _are_ample(blocks, members, estimand)

    # The other blocks share one level if together they are ample, and otherwise are loose.
    groups = np.where(kept[blocks], blocks, -1)
    loose = None
    words = f"{len(kept):,} {first.noun}"
    if kept.any() and not kept.all():
        groups = joint_codes(groups)
        if _are_ample(groups, members, estimand)[groups[~kept[blocks]][0]]:
            words += f" ({(~kept).sum():,} small ones share a level)"
        else:
            loose = ~kept[blocks]
            words += f" (the overall level serves {counted((~kept).sum(), 'small one')})"
    if groups.max() < 1 + (loose is not None):
        return DesignAdjusted(terms=())
    emphasis = _emphasis(blocks, members, _are_small(fewest * kept[:, None]))
    model = DesignAdjusted(terms=(words,), groups=groups, emphasis=emphasis, loose=loose)
    if exchangeable and model.has_ratio_bias(members, estimand):
        return replace(model, clusters=members)
    return model


def _with_slopes(
    model: DesignAdjusted,
    known: list[Columns],
    covariates: Any,
    estimand: Estimand,
    n: int,
    costs: _Costs,
    own_arm: bool,
) -> DesignAdjusted:
    """Add slopes on the known columns that can be afforded, and on all the user's covariates."""
    # About how many clusters show each exposure, and the degrees of freedom that the levels leave.
    counts = estimand.probabilities @ (1 / np.bincount(costs.clusters)[costs.clusters])
    room = counts.sum() - len(counts) - max(model.block_count - 1, 0)

    # Columns with a slope for each exposure come first, as the model's `own_slopes` expects.
    varying = [term for term in known if np.ptp(term.values, axis=0).any()]
    curves = [_curve(term, costs, model.block_count) for term in varying if term.count]
    own = [pair[0] for pair in curves]
    others = [_fitting(term, room) for term in varying if not term.count]
    columns = [term for term in (*own, *(pair[1] for pair in curves), *others) if term.values.size]
    if not columns and covariates is None:
        return model
    basis = Basis.parse(covariates, estimand, n, columns)
    terms = [*model.adjusted_for, *dict.fromkeys(term.description for term in columns)]
    model = replace(model, terms=(*terms, *basis.given), uneven=any(x.count for x in columns))
    if not (slopes := len(basis.values)):
        return model

    # All slopes are separate by arm, as in Lin's regression, where that is wanted and has room.
    wanted = own_arm and (model.groups is None or any(term.balanced for term in columns))
    if covariates is None and not others:
        wanted = False  # the curves have what they can afford
    affordable = counts.min() >= 2 * (slopes + 1) and room >= 2 * slopes * len(counts)
    # Otherwise only those regressors are separate that draw on no column after the `own` ones.
    after_curves = basis.loadings[:, sum(term.values.shape[1] for term in own) :]
    own_slopes = int((~after_curves.any(axis=1)).sum())
    return replace(model, basis=basis, shared=not (wanted and affordable), own_slopes=own_slopes)


def _are_small(fewest: Ints) -> Bools:
    """The blocks whose clusters count equally, given how many of those get each arm.

    In a pair they must. A mean over the units of two or three clusters is a biased ratio, which
    matters where the arms are unlike, so that their biases do not cancel, and such blocks add up.
    """
    least = fewest.min(axis=1)
    lopsided = (least > 0) & (least < _FEW_CLUSTERS) & (np.ptp(fewest, axis=1) > 0)
    return (fewest == 1).all(axis=1) | (lopsided & (lopsided.sum() > _FEW_LOPSIDED))


def _fewest_covered(levels: Levels, clusters: Ints, estimand: Estimand) -> Ints:
    """Covered units by contrasted arms: how many covered clusters of their block surely get it."""
    assert levels.fewest is not None
    block = np.zeros(clusters.max() + 1, dtype=np.int64)
    block[clusters] = levels.codes
    uncovered = np.bincount(clusters[estimand.units], minlength=len(block)) == 0
    lost = np.bincount(block[uncovered], minlength=len(levels.fewest))
    return (levels.fewest[:, estimand.levels] - lost[:, None])[levels.codes[estimand.units]]


def _are_ample(groups: Ints, members: Ints, estimand: Estimand) -> Bools:
    """Whether each group's exposures are all worth enough outcomes, by Kish's effective size."""
    weights = np.bincount(members)[members] / estimand.probabilities
    squares = np.max([np.bincount(groups, row) for row in weights], axis=0)
    # A block that misses an exposure drops out, which must get rarer as the blocks multiply.
    ample = max(_AMPLE, np.log(len(squares)) / 2)
    return np.bincount(groups) ** 2 >= ample * (1 - 1e-9) * squares


def _emphasis(blocks: Ints, members: Ints, small: Bools) -> Floats | None:
    """The units' weights under which the clusters of each small block count equally."""
    sizes = np.bincount(members)
    block = np.zeros(len(sizes), dtype=np.int64)
    block[members] = blocks
    mean_size = np.bincount(blocks) / np.bincount(block)
    emphasis = np.where(small[block], mean_size[block] / sizes, 1.0)
    return None if (emphasis == 1).all() else emphasis[members]


def _fixed_within(groups: Ints, values: Floats) -> bool:
    """Whether columns vary only between groups, so that the groups' levels make them needless."""
    return np.allclose(values, values[np.unique(groups, return_index=True)[1]][groups])


def _fitting(term: Columns, room: float) -> Columns:
    """The columns, or their leading principal components if there are too many, as a kernel's."""
    if term.values.shape[1] <= max(_MOST_COLUMNS * room, 1):
        return term
    axes = principal_axes(centred(term.values))[0]
    if axes.shape[1] <= max(_MOST_COLUMNS * room, 1):
        return replace(term, values=axes)
    count = max(int(_COMPONENTS * room), 1)
    words = f"{counted(count, 'principal component')} of {term.description}"
    return replace(term, values=axes[:, :count], description=words)


def _curve(term: Columns, costs: _Costs, blocks: int) -> tuple[Columns, Columns]:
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
    fitted = np.count_nonzero(spent <= [_DEAREST_SLOPE, _DEAREST_CURVE])
    # Under very unequal chances, an exposure's own slope rests on its few units of great weight.
    unevenness = np.max(np.mean(1 / costs.chances, axis=1) * costs.chances.mean(axis=1))
    budgets = [_CURVE_BUDGET * max(1, _AMPLE_CLUSTERS / clusters), _CHEAP_CURVE]
    own = min(np.count_nonzero(spent * max(unevenness**2 / 2, 1) <= budgets), fitted)
    return replace(term, values=columns[:, :own]), replace(term, values=columns[:, own:fitted])


def _with_panel(
    model: DesignAdjusted,
    timeline: Timeline,
    design: Design,
    estimand: Estimand,
    columns: list[Columns],
    costs: _Costs,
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


def _own_cycles(waves: list[Columns], groups: Ints, costs: _Costs, budget: float) -> Floats:
    """Waves by units, the longest first, and zero in the series that cannot afford them."""
    most = max(term.values.shape[1] for term in waves)
    pairs = [term.values.T[k : k + 2] for k in range(0, most, 2) for term in waves]
    spent = np.zeros(groups.max() + 1)
    kept = []
    for pair in pairs:
        centred_pair = [x - (np.bincount(groups, x) / np.bincount(groups))[groups] for x in pair]
        spent += sum(costs.of_slope(x, groups) for x in centred_pair)
        kept += [x * (spent <= budget)[groups] for x in centred_pair if spent.min() <= budget]
        budget -= _RESERVE * (len(kept) == 2)
    return np.array(kept)
