"""What a design or an exposure mapping knows of its units before any is assigned.

The estimator "adjusted" adjusts for all of it. Each lists it in its `known_covariates`.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from designs.arrays import Floats, Ints


@dataclass(frozen=True)
class Levels:
    """Groups of units whose outcomes may each have a level of their own, as blocks' do."""

    codes: Ints
    """Each unit's group, from 0 up."""
    noun: str = "blocks"
    """What they are called, in the plural."""
    fewest: Ints | None = None
    """Groups by arms: how many units, or whole clusters, are sure to get each arm."""

    def take(self, rows: Ints) -> Self:
        """The same for units that each follow one of these rows, as they follow their cluster."""
        return replace(self, codes=self.codes[rows])


@dataclass(frozen=True)
class Columns:
    """Numbers that may predict the outcomes, as a network's degrees do."""

    values: Floats
    """Units by columns. They may be constant or collinear."""
    description: str
    """What completes "adjusted for", such as "the number of neighbours"."""
    balanced: bool = False
    """Whether the design balances them. Then each arm gets its own slopes, if there is room."""
    count: bool = False
    """Whether it is one column of counts, on which levels and effects often depend in a curve."""
    cycle: bool = False
    """Whether the columns are the waves of a cycle, in pairs from the longest wave down."""

    def take(self, rows: Ints) -> Self:
        """The same for units that each follow one of these rows, as they follow their cluster."""
        return replace(self, values=self.values[rows])


UNITS_PER_COVARIATE = 20
"""With this many, balancing the covariates hardly affects what they do not explain."""

Known = list[Levels | Columns]


def balanced(features: Floats, by: str) -> Columns:
    """The covariates that a design, such as "the walk", has balanced."""
    return Columns(features, f"the covariates that {by} balanced", balanced=True)


def chances(arm_probabilities: Floats | None) -> Known:
    """Each unit's chances, if they differ: outcomes that follow them upset weighting most."""
    if arm_probabilities is None or np.ptp(arm_probabilities, axis=0).max() < 1e-9:
        return []
    return [Columns(arm_probabilities[:, 1:], "the chances of treatment")]
