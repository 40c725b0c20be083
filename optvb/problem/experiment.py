"""The design, exposures, estimand and estimator behind a problem."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from designs.arrays import Floats, Ints
from designs.design import Design
from designs.exposures.mappings import Exposure
from designs.inputs import Groups, shared_labels
from optvb.estimators.base import Estimator
from optvb.estimators.estimand import Estimand


@dataclass(frozen=True)
class Experiment:
    """What ties a problem's matrices to data."""

    design: Design
    exposure: Exposure
    estimand: Estimand
    estimator: Estimator
    levels: Ints
    """The level of each block of the stacked outcomes, as a position in `exposure.levels`."""
    ignores_level: bool
    """Whether adding a constant to all outcomes leaves the estimator's variance as it is."""
    mask_labels: pd.Index | None
    """The labels of `units` or `covariates`, which data must share if nothing else has any."""

    @cached_property
    def clusters(self) -> Ints | None:
        """For each of the n units, the coarsest group that is always assigned together."""
        return coarsest_clusters(self.design)

    def alike(self, units: Ints, blocks: Ints) -> Ints:
        """For some stacked outcomes, the sets that a working covariance takes to move together.

        They are the clusters. A group of a two-stage design shows two arms, and what those share
        cancels from a direct effect, so each of its arms is a set of its own.
        """
        assert self.clusters is not None
        if self.design.structure.second and not self.exposure.interferes:
            return self.clusters[units] * len(self.levels) + blocks
        return self.clusters[units]

    def labels_for(self, **data: pd.Index | None) -> pd.Index | None:
        """The order in which to read data that has these labels."""
        if self.estimand.labels is not None:
            return self.estimand.labels
        return shared_labels(**data, **{"the problem's units or covariates": self.mask_labels})

    @cached_property
    def linked_blocks(self) -> Ints | None:
        """Each unit's block, if the design has blocks and there is interference."""
        if self.design.blocks is None or not self.exposure.interferes:
            return None
        return Groups.parse(self.design.blocks, "blocks").codes

    def exposures(self, assignments: Ints) -> Ints:
        """Assignments by covered units: the level that each got, as a position."""
        return self.exposure.level_codes(assignments)[:, self.estimand.units]

    def weights(self, assignments: Ints, exposures: Ints) -> Floats:
        """The estimator's weights on those units; NaN in a row where it is undefined."""
        return self.estimator.weights(self.estimand, assignments, exposures)


def coarsest_clusters(design: Design) -> Ints | None:
    """For each unit, the coarsest group that is always assigned together."""
    structure = design.structure
    if design.clusters is None:
        first = structure.first
        return first.cluster if first and len(first.stratum) < design.n else None
    grouping = structure.grouping or structure.second
    if grouping and (inner := coarsest_clusters(grouping.design)) is not None:
        return inner[grouping.groups.codes]
    return Groups.parse(design.clusters, "clusters").codes
