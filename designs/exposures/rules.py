"""Mappings whose levels are rules on a unit's own arm and on counts of its neighbours' arms."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from designs.arrays import Bools, Ints
from designs.exposures.network import NetworkExposure

NO_LIMIT = 2**31
"""An upper limit that no count of neighbours reaches."""


class Rules(NamedTuple):
    """Every unit fits exactly one rule. A *tally* counts a unit's neighbours in some arms."""

    level: Ints
    """The level that each rule gives, in ascending order."""
    own: Bools
    """Rules by arms: the arms that the unit itself may have."""
    tallies: Bools
    """Tallies by arms: the arms that each one counts."""
    low: Ints
    high: Ints
    """Rules by tallies by degrees: the inclusive limits. One degree may stand for all."""


class RuleExposure(NetworkExposure):
    """A mapping that can be written as `Rules`, which gives it exact probabilities."""

    @abstractmethod
    def _rules(self, arms: int, degrees: Ints) -> Rules:
        """The rules over at least this many arms, for units with these numbers of neighbours."""

    def _codes(self, assignments: Ints) -> Ints:
        arms = int(assignments.max(initial=0)) + 1
        self._require_fit(assignments.shape[1], arms, "assignment")
        rules = self._rules(arms, np.diff(self._adjacency.indptr))
        by_unit = np.ascontiguousarray(assignments.T)
        counts = [self._adjacency @ tally.astype(np.float32)[by_unit] for tally in rules.tallies]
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
