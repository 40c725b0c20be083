"""From what a design and an exposure mapping know to the model of the estimator "adjusted"."""

from dataclasses import replace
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
from optvb.estimators.adjusted import DesignAdjusted
from optvb.estimators.basis import Basis
from optvb.estimators.estimand import Estimand
from optvb.problem import nuisance
from optvb.problem.experiment import coarsest_clusters

_AMPLE = 4
"""A block whose counts vary gets its own level if each exposure is worth this many outcomes."""
_MOST_SIMULATED = 1000
_FEW_CLUSTERS = 4
_FEW_LOPSIDED = 2
_MOST_COLUMNS = 1 / 4
_COMPONENTS = 1 / 10
"""As shares of the degrees of freedom: too many columns, and how many components replace them."""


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
    costs = nuisance.Costs.of(design, estimand, clusters, own_arm)
    levels = [term for term in known if isinstance(term, Levels)]
    model = _with_levels(levels, clusters, estimand, own_arm)
    varying = [term.take(estimand.units) for term in known if isinstance(term, Columns)]
    if timeline := exposure.timeline or design.structure.timeline:
        model = nuisance.with_panel(model, timeline, design, estimand, varying, costs)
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

    counts = _expected_counts(clusters[estimand.units], estimand)
    room = counts.sum() - len(counts) - max(model.block_count - 1, 0)
    varying = [term for term in varying if np.ptp(term.values, axis=0).any()]
    curves = [nuisance.curve(term, costs, model.block_count) for term in varying if term.count]
    own = [pair[0] for pair in curves]
    others = [_fitting(term, room) for term in varying if not term.count]
    columns = [term for term in (*own, *(pair[1] for pair in curves), *others) if term.values.size]
    terms = [*model.adjusted_for, *dict.fromkeys(term.description for term in columns)]
    if not columns and covariates is None:
        return model
    basis = Basis.parse(covariates, estimand, design.n, columns)
    model = replace(model, terms=(*terms, *basis.given), uneven=any(x.count for x in columns))
    if not (slopes := len(basis.values)):
        return model
    wanted = own_arm and (model.groups is None or any(term.balanced for term in columns))
    if covariates is None and not others:
        wanted = False  # the curves have what they can afford
    affordable = counts.min() >= 2 * (slopes + 1) and room >= 2 * slopes * len(counts)
    after_curves = basis.loadings[:, sum(term.values.shape[1] for term in own) :]
    own_slopes = int((~after_curves.any(axis=1)).sum())
    return replace(model, basis=basis, shared=not (wanted and affordable), own_slopes=own_slopes)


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
    exchangeable = own_arm and len(levels) == 1
    if exchangeable and first.fewest is not None:
        fewest[blocks] = _fewest_covered(first, clusters, estimand)
    sure = fewest.min(axis=1) > 0
    kept = sure if sure.all() else sure | _are_ample(blocks, members, estimand)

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


def _expected_counts(clusters: Ints, estimand: Estimand) -> Floats:
    """For each contrasted exposure, about how many clusters show it."""
    return estimand.probabilities @ (1 / np.bincount(clusters)[clusters])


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
