"""How a design assigns its units, stated as data.

Closed-form moments, symmetry, bounds, audits, adjustment and advice read a design's `Structure`,
and never its class. A design has one stage or two:

- The first stage gives an arm to each cluster, in independent strata. `Strata` states it.
- A second stage randomizes the units within each group, in numbers that depend on the arm that the
  first stage gave the group. `SecondStage` states it.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy.special import gammaln

from designs.arrays import Floats, Ints
from designs.inputs import Groups
from designs.timeline import Timeline


@dataclass(frozen=True)
class Strata:
    """A stage in which units follow their cluster, and clusters are randomized within strata.

    Strata are independent of each other. Within one, every arrangement of the arms is equally
    likely. Without `arm_sizes` or `roundings`, each cluster must be its own stratum.

    Parameters
    ----------
    cluster : numpy.ndarray of int
        The cluster of each unit, numbered from 0. Units that are assigned singly are their own.
    stratum : numpy.ndarray of int
        The stratum of each cluster, numbered from 0.
    probabilities : numpy.ndarray
        The chance of each arm, with a row for each cluster and a column for each arm.
    arm_sizes : numpy.ndarray of int or None
        How many clusters get each arm, with a row for each stratum. None if that is random.
    roundings : list, optional
        Where shares are rounded at random to whole clusters, the possible arm sizes for each size
        of stratum, from the smallest up.
    """

    cluster: Ints
    stratum: Ints
    probabilities: Floats
    arm_sizes: Ints | None
    roundings: "list[Roundings] | None" = None


@dataclass(frozen=True)
class Grouping:
    """Groups of units that another design assigns, as a `Clustered` design's clusters are."""

    groups: Groups
    """Each unit's group, as a unit of `design`."""
    design: Any
    """The `Design` over the groups."""

    @property
    def strata(self) -> Strata | None:
        """How the units get their groups' arms, if the groups are assigned in one known stage."""
        inner = self.design.structure
        if inner.first is None or inner.second is not None:
            return None
        return replace(inner.first, cluster=inner.first.cluster[self.groups.codes])


@dataclass(frozen=True)
class SecondStage(Grouping):
    """Complete randomization within each group, after `design` has given the group an arm.

    A unit's arm records both stages: it is `width` times its group's arm, plus its own.
    """

    arm_sizes: Ints
    """Groups by arms: how many units get the arm, if the group gets the arm's first part."""

    @property
    def width(self) -> int:
        """The number of arms within a group."""
        return self.arm_sizes.shape[1] // self.design.arms

    def unit_chances(self, group_chances: Floats) -> Floats:
        """Units by arms, from the chances of each group's arms."""
        shares = self.arm_sizes / self.groups.sizes[:, None]
        return (group_chances.repeat(self.width, axis=1) * shares)[self.groups.codes]

    def deal(self, group_arms: Ints, places: Ints) -> Ints:
        """Each unit's arm, from its group's arm and its place in the group, counted from 0.

        The highest arm goes to the first places.
        """
        sizes = self.arm_sizes.reshape(self.design.n, -1, self.width)
        ends = sizes[:, :, :0:-1].cumsum(axis=2)[self.groups.codes, group_arms]
        return self.width * group_arms + (places[..., None] < ends).sum(axis=-1)


@dataclass(frozen=True)
class Structure:
    """The stages of a design, each with its clusters, strata and chances.

    A design that states its structure has exact probabilities at any size. Whatever it leaves out
    is found by listing or simulating its assignments.

    Parameters
    ----------
    first : Strata, optional
        The first stage, if it has that form. Most designs have no other.
    second : SecondStage, optional
        The randomization within groups, in a design of two stages.
    grouping : Grouping, optional
        The groups and their own design, if every unit gets the arm of its group.
    timeline : Timeline, optional
        When each unit was observed, if the units are periods.
    is_from_counts : bool, default False
        Whether the design is no more than its blocks, its clusters and the size of each arm in each
        block, so that `from_assignment` could rebuild it.

    Examples
    --------
    >>> import designs
    >>> designs.Blocked(["a", "a", "b", "b", "b"]).structure.first.arm_sizes.tolist()
    [[1, 1], [2, 1]]
    """

    first: Strata | None = None
    second: SecondStage | None = None
    grouping: Grouping | None = None
    timeline: Timeline | None = None
    is_from_counts: bool = False

    @property
    def classical(self) -> Strata | None:
        """The only stage, if its clusters are independent or its arms have fixed sizes."""
        first = self.first
        return first if first and self.second is None and first.roundings is None else None


@dataclass(frozen=True)
class Roundings:
    """The arm sizes that a block of one size can get, and their chances."""

    sizes: Ints
    """Roundings by arms."""
    chances: Floats

    @classmethod
    def of(cls, size: int, shares: list[Fraction]) -> "Roundings":
        """By systematic sampling (Madow, 1949), which rounds each arm's due up or down.

        The arms' dues are laid end to end, and each arm gets the points u, u + 1, ... that fall on
        its stretch, for one uniform u.
        """
        ends = [size * total for total in accumulate(shares, initial=Fraction(0))]
        cuts = sorted({end % 1 for end in ends} | {Fraction(1)})
        sizes = [np.diff([math.ceil(end - start) for end in ends]) for start in cuts[:-1]]
        return cls(np.array(sizes), np.array([float(b - a) for a, b in pairwise(cuts)]))

    @property
    def ordered_pairs(self) -> Floats:
        """Arms by arms: the expected number of ordered pairs of different units in them."""
        sizes = self.sizes
        pairs = sizes[:, :, None] * (sizes[:, None, :] - np.eye(sizes.shape[1], dtype=np.int64))
        return np.tensordot(self.chances, pairs, 1)

    @property
    def covariance(self) -> Floats:
        """Arms by arms: that of the arms' sizes."""
        centred = self.sizes - self.chances @ self.sizes
        return centred.T * self.chances @ centred

    @property
    def log_counts(self) -> Floats:
        """The logarithm of the number of assignments that have each rounding."""
        return gammaln(self.sizes.sum(axis=1) + 1) - gammaln(self.sizes + 1).sum(axis=1)
