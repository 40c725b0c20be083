"""The probabilities of arms in a two-stage design, from those of the groups' saturations.

Given the saturations, each group is a small completely randomized experiment, which is independent
of the others. So the second stage is always exact, even where the first has to be simulated.
"""

from collections.abc import Hashable

import numpy as np

from designs.arrays import Floats, Ints
from designs.exposures.probabilities import Exchangeability, ExposureProbabilities
from designs.structure import SecondStage


class TwoStageProbabilities(ExposureProbabilities):
    """Where a unit's exposure is its arm, which stands for its treatment and its saturation."""

    def __init__(
        self, stage: SecondStage, levels: tuple[Hashable, ...], groups: ExposureProbabilities
    ) -> None:
        self._stage = stage
        self.groups = groups
        """The probabilities of the first stage, whose units are the groups."""
        self.levels = levels
        self.method = groups.method
        self.draws = groups.draws
        self.first = stage.unit_chances(groups.first)
        self._sizes = stage.groups.sizes

    @property
    def standard_error(self) -> float:
        return self.groups.standard_error

    @property
    def exchangeability(self) -> Exchangeability:
        groups = np.arange(len(self._sizes))
        traits = [groups]
        if (outer := self.groups.exchangeability) and not outer.split:
            # Groups that are assigned together are exchangeable only with each other.
            company = np.where(np.bincount(outer.cluster)[outer.cluster] > 1, outer.cluster, -1)
            traits = [company, *(trait[outer.cluster] for trait in outer.traits)]
            traits += [*self.groups.first.T, *self._stage.arm_sizes.T]
        strata = self.groups.components(groups)
        return Exchangeability(self._stage.groups.codes, strata, traits, split=True)

    def first_stage(self, events: Ints) -> tuple[ExposureProbabilities, Ints]:
        return self.groups, np.unique(self._group_events(events))

    def pairs(self, rows: Ints, columns: Ints) -> Floats:
        return self.together(rows[:, :, None], columns[:, None, :])

    def together(self, rows: Ints, columns: Ints) -> Floats:
        groups = self.groups.together(self._group_events(rows), self._group_events(columns))
        return groups * self._given_saturations(rows, columns)[0]

    def covariance(self, rows: Ints, columns: Ints) -> Floats:
        """What the first stage causes, plus what the second does."""
        needed = self._group_events(rows), self._group_events(columns)
        both, apart = self._given_saturations(rows, columns)
        between = self.groups.covariance(*needed)
        return apart * between + self.groups.together(*needed) * (both - apart)

    def components(self, events: Ints) -> Ints:
        return self.groups.components(self._group_events(events))

    def _group_events(self, events: Ints) -> Ints:
        """For each event, the event of the first stage that it needs."""
        arm, unit = np.divmod(events, len(self.first))
        return arm // self._stage.width * len(self._sizes) + self._stage.groups.codes[unit]

    def _given_saturations(self, rows: Ints, columns: Ints) -> tuple[Floats, Floats]:
        """The chance of two events once their groups' events hold, and the product of their own."""
        arm_sizes = self._stage.arm_sizes
        a, i = np.divmod(rows, len(self.first))
        b, j = np.divmod(columns, len(self.first))
        g = self._stage.groups.codes[i]
        h = self._stage.groups.codes[j]
        share = arm_sizes[g, a] / self._sizes[g]
        apart = share * (arm_sizes[h, b] / self._sizes[h])
        ways = arm_sizes[g, a] * (arm_sizes[h, b] - (a == b))
        together = ways / np.maximum(self._sizes[g] * (self._sizes[g] - 1), 1)
        return np.where(i == j, share * (a == b), np.where(g == h, together, apart)), apart
