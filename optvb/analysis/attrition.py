"""Rows without an outcome, where the user has asked to leave them out."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import designs
from designs.arrays import Bools, Ints
from designs.design import Design
from designs.errors import InputError, counted
from designs.inputs import Groups

ASSUMPTION = (
    "This assumes that treatment does not change whose outcome is missing. The effect is that on "
    "the units that have one."
)


@dataclass(frozen=True)
class Dropped:
    """How many rows of each arm were left out for one outcome."""

    missing: dict[str, int]
    assigned: dict[str, int]

    @classmethod
    def count(cls, absent: Bools, arms: pd.Categorical, among: Bools) -> "Dropped":
        """From a flag and an arm for each row, `among` some of the rows."""
        if absent.all():
            raise InputError("The outcome is missing in every row. Check its column.")
        names = list(arms.categories)
        missing = np.bincount(arms.codes[absent & among], minlength=len(names)).tolist()
        assigned = np.bincount(arms.codes[among], minlength=len(names)).tolist()
        return cls(dict(zip(names, missing, strict=True)), dict(zip(names, assigned, strict=True)))

    @property
    def total(self) -> int:
        return sum(self.missing.values())

    def __str__(self) -> str:
        if len(self.assigned) == 1:
            return f"{self.total:,} of {counted(sum(self.assigned.values()), 'row')} left out."
        sizes = {arm: size for arm, size in self.assigned.items() if size}
        parts = (f"{self.missing[arm]:,} of {size:,} in arm {arm}" for arm, size in sizes.items())
        return f"{counted(self.total, 'row')} left out: {', '.join(parts)}."


def given_counts(design: Design, assignment: Ints, absent: Bools) -> Design:
    """A design with fixed arm sizes, given how many of the absent units are in each arm.

    Arms are then compared within blocks as if those rows had never been there. A block is left as
    it is if its absent units could have made up a whole arm, since a rule that looked at the arms
    which they did get would bias the estimate. `absent` is in the design's order.
    """
    strata = design.structure.classical
    # Any other design has a restriction, or knows something, that the new blocks would lose.
    if not (design.structure.is_from_counts and strata) or strata.arm_sizes is None:
        return design
    gone = np.bincount(strata.cluster, ~absent) == 0
    smallest = np.where(strata.arm_sizes > 0, strata.arm_sizes, design.n).min(axis=1)
    splits = np.bincount(strata.stratum, gone) < smallest
    apart = (gone & splits[strata.stratum])[strata.cluster]
    if not apart.any():
        return design
    blocks = np.full(design.n, "all", dtype=object)
    if design.blocks is not None:
        groups = Groups.parse(design.blocks, "blocks")
        blocks = groups.names.astype(str).to_numpy(object)[groups.codes]
    blocks[apart] += " (without an outcome)"
    narrowed = designs.from_assignment(assignment, blocks=blocks, clusters=design.clusters)
    narrowed.labels = design.labels
    return narrowed if narrowed.arms == design.arms else design
