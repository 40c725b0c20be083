"""Estimators that compare unweighted means: Neyman's, and those for blocks and pairs."""

import numpy as np

from designs.arrays import Bools, Floats
from designs.errors import InputError, listing
from designs.inputs import joint_codes
from optvb.admissibility.catalogue.kernels import GroupKernel
from optvb.admissibility.catalogue.sample import Sample, divided
from optvb.admissibility.catalogue.sandwich import Sandwich


def neyman(sample: Sample) -> list[Sandwich]:
    """Each exposure's sample variance over its size."""
    entries = sample.entries
    counts = sample.units_per_exposure
    sample.require_two(counts, "unit")
    coefficients = entries.setting.experiment.estimand.coefficients
    factors = divided(coefficients, np.sqrt(counts * (counts - 1)))
    weights = sample.sizes * (factors @ entries.indicators)
    return [Sandwich(weights, entries.by_unit, sample.means(sample.sizes, entries.together))]


class _Blocks:
    """The cells of blocks by exposures. A block is small if one of its cells has a single unit."""

    def __init__(self, sample: Sample) -> None:
        entries = sample.entries
        groups = entries.setting.blocks
        estimand = entries.setting.experiment.estimand
        used, self.sizes = np.unique(groups.codes[estimand.units], return_counts=True)
        self.sample = sample
        self.names = groups.names[used]
        self.shares = self.sizes / len(estimand.units)
        self.grouping = GroupKernel(np.searchsorted(used, groups.codes[entries.units]), len(used))

        table = self.grouping.sums(sample.sizes[:, None] * entries.indicators)
        self.refuse((table == 0).any(axis=1), "every contrasted exposure in block")
        self.small: Bools = table.min(axis=1) < 2
        """Assignments by blocks."""
        self.cell_sizes = table[:, entries.exposures, self.grouping.codes]
        """Assignments by entries: the number of observed units in the entry's cell."""
        self.in_mean = divided(sample.sizes, self.cell_sizes)
        """Assignments by entries: the entry's weight in the mean of its cell."""
        self.in_effect = self.in_mean * estimand.coefficients[entries.exposures]
        """Its weight in the effect estimate of its block."""

    def refuse(self, faulty: Bools, need: str) -> None:
        """Leave the estimator undefined on the assignments that have a faulty block."""
        failed = faulty.any(axis=1)
        named = self.names[faulty[(failed & self.sample.defined).argmax()]]
        self.sample.require(~failed, f"It needs {need} {listing(named)}.")

    def spread(self, by_block: Floats) -> Floats:
        return np.take(by_block, self.grouping.codes, axis=-1)

    def within(self) -> Sandwich:
        """Neyman's estimator in each block that is not small."""
        correction = np.sqrt(divided(self.cell_sizes, self.cell_sizes - 1))
        weights = self.in_effect * correction * self.spread(self.shares * ~self.small)
        fit = self.sample.means(self.in_mean, self.grouping)
        return Sandwich(weights, self.sample.entries.by_unit, fit)

    def between(self, weights: Floats, masses: Floats, scope: GroupKernel) -> Sandwich:
        """The weighted squares of block effects about their mean, which counts them by `masses`."""
        fit = self.sample.means(self.in_mean * self.spread(masses), scope)
        return Sandwich(self.in_effect * self.spread(np.sqrt(weights)), self.grouping, fit)

    def between_equals(self, chosen: Bools) -> Sandwich:
        """The matched-pairs estimator, over the chosen blocks of each size."""
        by_size = GroupKernel(np.unique(self.sizes, return_inverse=True)[1])
        equals = by_size.apply(1.0 * chosen)
        self.refuse(chosen & (equals < 2), "another small block of the size of")
        weights = chosen * self.shares**2 * divided(equals, equals - 1).clip(0)
        return self.between(weights, 1.0 * chosen, GroupKernel(self.spread(by_size.codes)))


def blocked_neyman(sample: Sample) -> list[Sandwich]:
    """Neyman's estimator within each block."""
    blocks = _Blocks(sample)
    blocks.refuse(blocks.small, "two units in each exposure of block")
    return [blocks.within()]


def blocked_cr2(sample: Sample) -> list[Sandwich]:
    """CR2 for the difference in means within each block."""
    blocks = _Blocks(sample)
    entries = sample.entries
    if (
        joint_codes(entries.by_cluster.codes, blocks.grouping.codes).max()
        >= entries.by_cluster.count
    ):
        raise InputError("It needs every cluster to lie within one block.")
    # A cluster's share of its cell is the leverage of its mean.
    room = 1 - entries.by_cluster_and_exposure.apply(blocks.in_mean)
    alone = blocks.grouping.sums(1.0 * (room < 0.5 / blocks.cell_sizes.clip(1))) > 0
    blocks.refuse(alone, "two clusters in each exposure of block")
    weights = divided(blocks.in_effect * blocks.spread(blocks.shares), np.sqrt(room.clip(0)))
    return [Sandwich(weights, entries.by_cluster, sample.means(blocks.in_mean, blocks.grouping))]


def paired(sample: Sample) -> list[Sandwich]:
    """The sample variance of the block effects over their number."""
    blocks = _Blocks(sample)
    if np.ptp(blocks.sizes):
        raise InputError("It needs pairs, or blocks that all have one size.")
    return [blocks.between_equals(np.ones_like(blocks.small))]


def pashley_miratrix_grouped(sample: Sample) -> list[Sandwich]:
    """Neyman's estimator in the large blocks, and the paired one among small blocks of one size."""
    blocks = _Blocks(sample)
    return [blocks.within(), blocks.between_equals(blocks.small)]


def pashley_miratrix_pooled(sample: Sample) -> list[Sandwich]:
    """Neyman's estimator in the large blocks, and one comparison of all the small ones."""
    blocks = _Blocks(sample)
    sizes = 1.0 * blocks.sizes * blocks.small
    total = sizes.sum(axis=1, keepdims=True)
    sample.require(
        ((2 * sizes < total) | (total == 0)).all(axis=1),
        "It needs each small block to hold under half of the small blocks' units.",
    )
    weights = divided(sizes**2, (total - 2 * sizes).clip(0))
    share = total / blocks.sizes.sum()
    weights *= divided(share**2, total + weights.sum(axis=1, keepdims=True))
    return [blocks.within(), blocks.between(weights, sizes, sample.entries.together)]
