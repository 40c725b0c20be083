"""Which units a design without interference cannot tell apart.

Units lie in clusters, and clusters in strata. Three swaps leave the design as it is: of two units
in one cluster, of two clusters of one *type* in one stratum, and of two strata of one *kind*. A
matrix with that symmetry has one value for each pair of types and each *relation* of two units:
0 if they are the same unit, 1 in one cluster, 2 in one stratum, and 3 otherwise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from designs.arrays import Array, Floats, Ints
from designs.inputs import joint_codes
from designs.structure import SecondStage, Strata, Structure
from optvb.matrices.symmetry import Symmetry
from optvb.problem.experiment import Experiment

RELATIONS = 4
_DIGITS = 11


@dataclass(frozen=True, eq=False)
class DesignSymmetry:
    """The cluster, stratum, type of cluster and kind of stratum of each of the n units."""

    cluster: Ints
    stratum: Ints
    type: Ints
    kind: Ints
    strata: Strata | None
    """How the clusters are randomized, if the design is a classical one."""
    second: SecondStage | None
    """How units are randomized within the clusters, in a design of two stages."""

    @cached_property
    def nests(self) -> list[Ints]:
        """For each relation, codes that two units share if they are at least that close."""
        n = len(self.cluster)
        return [np.arange(n), self.cluster, self.stratum, np.zeros(n, dtype=np.int64)]

    @cached_property
    def places(self) -> Ints:
        """Each unit's position among those of its cluster."""
        sizes = np.bincount(self.cluster)
        ranks = np.argsort(np.argsort(self.cluster, kind="stable"))
        return ranks - (np.cumsum(sizes) - sizes)[self.cluster]

    def assign(self, arms: Ints) -> Ints:
        """Assignments of the units, from rows of the clusters' arms or saturations."""
        by_unit = arms[:, self.cluster]
        return by_unit if self.second is None else self.second.deal(by_unit, self.places)

    def relation(self, first: Ints, second: Ints) -> Ints:
        return np.sum([nest[first] != nest[second] for nest in self.nests], axis=0)

    def shuffle(self, rng: np.random.Generator) -> Ints:
        """A random reordering of the units that leaves the design as it is."""
        n = len(self.cluster)
        order = np.empty(n, dtype=np.intp)
        unit, cluster, stratum = (rng.permutation(n)[nest] for nest in self.nests[:3])
        as_given = np.lexsort((self.cluster, self.type, self.stratum, self.kind))
        order[as_given] = np.lexsort((unit, cluster, self.type, stratum, self.kind))
        return order

    def cells(self, assignment: Ints) -> Ints:
        """Codes for the units that are still alike once they have these arms."""
        cells = joint_codes(self.type, assignment)
        for nest in (self.cluster, self.stratum):
            cells = joint_codes(cells, _contents(nest, cells))
        return cells

    def storage(self, units: Ints, levels: int) -> Symmetry:
        """The compact storage of matrices over some units, which may link different strata."""
        cluster = joint_codes(self.cluster[units])
        stratum = joint_codes(self.stratum[units])
        types = self.type[units]
        one_type_each = joint_codes(stratum, types).max() == stratum.max()
        # Blocks of like units are stored as a two-stage design's groups are.
        as_groups = one_type_each and 0 < stratum.max() < cluster.max() == len(units) - 1
        if as_groups:
            cluster = stratum
        members = np.unique(cluster, return_index=True)[1]
        stratum = stratum[members]
        shared = np.bincount(stratum)[stratum] > 1
        traits = [types[members], np.where(shared, stratum, -1)]
        split = bool(as_groups) or self.second is not None
        return Symmetry.find(levels, cluster, np.zeros_like(members), traits, split)


def design_symmetries(experiment: Experiment, covariates: Floats | None) -> list[DesignSymmetry]:
    """The symmetries worth using, the largest first. `covariates` has a column for each unit.

    The second keeps each block apart, for a function that does not treat equal blocks alike.
    """
    design = experiment.design
    second = design.structure.second
    cluster, strata = _clusters(design.structure)
    if cluster is None or experiment.exposure.interferes:
        return []
    members = np.unique(cluster, return_index=True)[1]
    traits = _traits(experiment, covariates)
    if (traits != traits[:, members[cluster]]).any():
        return []

    sizes = np.bincount(cluster)[cluster]
    if strata is None:
        stratum = np.zeros_like(cluster)
        profile = cluster
    else:
        stratum = strata.stratum[cluster]
        if second is not None:
            traits = np.vstack([traits, second.arm_sizes[second.groups.codes].T])
        profile = joint_codes(sizes, *traits, *strata.probabilities[cluster].T)
    kinds = [joint_codes(_contents(stratum, profile))]
    if design.blocks is not None and kinds[0].max() < stratum.max():
        kinds.append(stratum)
    found = [
        DesignSymmetry(cluster, stratum, joint_codes(k, profile), k, strata, second) for k in kinds
    ]
    return [symmetry for symmetry in found if 2 * (symmetry.type.max() + 1) <= design.n]


def _clusters(structure: Structure) -> tuple[Ints | None, Strata | None]:
    """Each unit's cluster, and how the clusters are randomized if that is classical."""
    first, second = structure.first, structure.second
    if first and not first.roundings and (not second or len(first.stratum) == second.design.n):
        return first.cluster, first
    grouping = second or structure.grouping
    return None if grouping is None else grouping.groups.codes, None


def _traits(experiment: Experiment, covariates: Floats | None) -> Floats:
    """Traits by units: whether the estimand covers a unit, and then its covariates."""
    units = experiment.estimand.units
    rows = np.ones((1, len(units)))
    if covariates is not None:
        rows = np.vstack([rows, covariates.round(_DIGITS) + 0.0])
    traits = np.zeros((len(rows), experiment.design.n))
    traits[:, units] = rows
    return traits


def _contents(groups: Ints, codes: Ints) -> Array:
    """For each unit, a 64-bit hash of how often each code occurs in its group."""
    keys = np.random.default_rng(0).integers(-(2**63), 2**63, codes.max() + 1)
    sums = np.zeros(groups.max() + 1, dtype=np.int64)
    np.add.at(sums, groups, keys[codes])
    return sums[groups]
