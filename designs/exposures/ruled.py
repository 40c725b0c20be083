"""Mappings whose levels are rules on a unit's own arm and on counts of its neighbours' arms."""

from abc import abstractmethod

import numpy as np

from designs.arrays import Ints
from designs.exposures.network import NetworkExposure
from designs.exposures.probabilities import ExposureProbabilities
from designs.exposures.rules import NO_LIMIT, Rules
from designs.structure import Strata


class RuleExposure(NetworkExposure):
    """A mapping that can be written as `Rules`, which gives it exact probabilities."""

    @abstractmethod
    def rules_for(self, arms: int, degrees: Ints) -> Rules:
        """The rules over at least this many arms, for units with these numbers of neighbours."""

    def level_codes(self, assignments: Ints) -> Ints:
        arms = int(assignments.max(initial=0)) + 1
        self.require_fit(assignments.shape[1], arms, "assignment")
        rules = self.rules_for(arms, np.diff(self.adjacency.indptr))
        by_unit = np.ascontiguousarray(assignments.T)
        counts = [self.adjacency @ tally.astype(np.float32)[by_unit] for tally in rules.tallies]
        codes = np.zeros(by_unit.shape, dtype=np.min_scalar_type(-len(self.levels)))
        for level, own, lows, highs in zip(
            rules.level, rules.own, rules.low, rules.high, strict=True
        ):
            fits = own[by_unit]
            for count, low, high in zip(counts, lows, highs, strict=True):
                if low.any():
                    fits &= count >= low[:, None].astype(np.float32)
                if (high < NO_LIMIT).any():
                    fits &= count <= high[:, None].astype(np.float32)
            codes += fits * codes.dtype.type(level)
        return codes.T

    def closed_form(self, strata: Strata, patient: bool) -> ExposureProbabilities | None:
        from designs.exposures.rule_probabilities import RuleProbabilities  # it loads numba

        found = RuleProbabilities(strata, self.levels, self.adjacency, self.rules_for)
        tractable = not np.isnan(found.first).any() and (patient or found.is_quick())
        return found if tractable else None
