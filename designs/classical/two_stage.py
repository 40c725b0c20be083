"""Groups are assigned to saturations, and then units are treated within their groups."""

import math
import re
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln, logsumexp

from designs.arrays import Floats, Ints
from designs.classical.clustered import Clustered
from designs.classical.fixed import FixedSizes
from designs.classical.observed import from_assignment
from designs.classical.support import size_from_log
from designs.design import Design
from designs.errors import ImpossibleAssignmentError, InputError, counted, listing, show
from designs.inputs import Groups, as_arms, as_column, as_floats, by_arm, labels_of
from designs.known import Known, Levels
from designs.messages import option
from designs.structure import SecondStage, Structure

_ROUNDING = 1e-12
"""So that 0.29 of 50 rounds up, though 0.29 * 50 is below 14.5 in floating point."""
_MOST_LISTED = 2**22
"""The support is counted only if a list of the groups' assignments has at most this many cells."""


class TwoStage(Design):
    """A two-stage design: groups are assigned to saturations, and then units within groups.

    A saturation is the share of a group that is treated (Hudgens and Halloran, 2008). In a group
    with saturation number s, the share `shares[s]` of the units is treated, completely at random.
    The count is rounded to the nearest unit, with halves rounded up.

    A unit's arm records both stages: it is 2s + 1 if the unit is treated, and 2s if not. With two
    saturations, `contrast=(3, 2)` is therefore the direct effect at the second saturation, `(2, 0)`
    and `(3, 1)` are the spillovers on the untreated and the treated, and `(3, 0)` is the total
    effect.

    Parameters
    ----------
    groups : array_like, Series or mapping
        Each unit's group. A Series or mapping labels the units.
    design : Design
        How the groups are assigned. It has one unit for each group and one arm for each saturation,
        and is matched to the groups as in `Clustered`.
    shares : sequence of float
        For each saturation from number 0 up, the share of a group that is treated, from 0 to 1.

    Attributes
    ----------
    design : Design
        The design that assigns the groups to saturations.
    shares : tuple of float
        The share that is treated at each saturation.

    Examples
    --------
    >>> import designs
    >>> design = designs.TwoStage(["a"] * 4 + ["b"] * 4, designs.Complete(2, 1), [0.25, 0.75])
    >>> design.arm_probabilities[0].tolist()
    [0.375, 0.125, 0.125, 0.375]
    """

    design: Design
    shares: tuple[float, ...]

    def __init__(self, groups: Any, design: Design, shares: Any) -> None:
        if not isinstance(design, Design):
            raise TypeError("design must be a design over the groups, such as Complete(k, m).")
        Groups.parse(groups, "groups")  # so that a message calls them groups
        whole = Clustered(groups, design)
        super().__init__(whole.n, 2 * design.arms, whole.labels)
        shares = _as_shares(shares, design.arms)
        self.set_up(
            whole.grouped_units, design, shares, nominal_counts(whole.grouped_units.sizes, shares)
        )

    def set_up(self, groups: Groups, design: Design, shares: Floats, counts: Ints) -> None:
        self.design = design
        self.shares = tuple(shares.tolist())
        self.clusters = groups.per_unit
        self.blocks = None if design.blocks is None else design.blocks[groups.codes]
        self.grouped_units = groups
        self.treated_counts = counts
        """Groups by saturations: how many units are treated."""

    @classmethod
    def from_assignment(
        cls, assignment: Any, groups: Any, *, blocks: Any = None, shares: Any = None
    ) -> "TwoStage":
        """Build the two-stage design that has the counts of an observed assignment.

        The groups are taken to be completely randomized, with the observed number of groups at each
        saturation. Real trials miss their nominal shares, so at the saturation that a group got,
        its number of treated units is the observed one. At any other saturation the number follows
        `shares`.

        Parameters
        ----------
        assignment : array_like, Series or mapping
            Each unit's arm: twice the number of its group's saturation, plus one if it is treated.
        groups : array_like, Series or mapping
            Each unit's group.
        blocks : array_like, Series or mapping, optional
            Each unit's block, if the groups were randomized within blocks.
        shares : sequence of float, optional
            The nominal shares. By default each is the share that was treated at its saturation, or
            a nearby share if that reproduces every observed count.

        Returns
        -------
        TwoStage
            A design that could have produced the assignment.
        """
        carried = (labels_of(values) for values in (assignment, groups, blocks))
        labels = next((index for index in carried if index is not None), None)
        arms = as_arms(as_column(assignment, "assignment", labels=labels), "assignment", labels)
        saturation, treated = np.divmod(arms, 2)
        found = Groups.parse(as_column(groups, "groups", len(arms), labels), "groups", labels)
        if mixed := found.first_mixed(saturation):
            raise ImpossibleAssignmentError(
                f"The saturation varies within group {mixed}. Give all units of a group the same "
                "one; if group labels start again in each block, make them unique."
            )
        units = np.bincount(saturation, minlength=2)
        if not units.all():
            raise InputError(
                f"No group has saturation {units.argmin()}. Two stages need at least two "
                "saturations, numbered 0, 1, ...; with a single one, declare the groups as blocks."
            )
        if blocks is not None:
            blocks = as_column(blocks, "blocks", len(arms), labels)
        whole = from_assignment(saturation, blocks=blocks, clusters=found.per_unit)
        first_stage = whole.structure.grouping
        assert first_stage is not None
        if shares is None:
            counts = np.bincount(found.codes, treated)
            got = saturation[found.first_members]
            shares = [_share(counts[got == s], found.sizes[got == s]) for s in range(len(units))]
        design = cls(found.per_unit, first_stage.design, shares)
        design.labels = labels
        codes = design.grouped_units.codes
        design.treated_counts[codes, saturation] = np.bincount(codes, treated)[codes]
        return design

    @cached_property
    def support_size(self) -> float:
        """The number of possible assignments, or infinity if they are too many to count."""
        if self.design.support_size * self.design.n > _MOST_LISTED:
            return math.inf
        saturations, _ = self.design._enumerate()
        sizes = self.grouped_units.sizes[:, None]
        ways = (
            gammaln(sizes + 1)
            - gammaln(self.treated_counts + 1)
            - gammaln(sizes - self.treated_counts + 1)
        )
        logs = ways[np.arange(self.design.n), saturations].sum(axis=1)
        return size_from_log(logsumexp(logs))

    @cached_property
    def structure(self) -> Structure:
        return Structure(self._second.strata, self._second)

    @cached_property
    def _second(self) -> SecondStage:
        untreated = self.grouped_units.sizes[:, None] - self.treated_counts
        arm_sizes = np.stack([untreated, self.treated_counts], axis=2).reshape(-1, self.arms)
        return SecondStage(self.grouped_units, self.design, arm_sizes)

    def _draw(self, size: int, rng: np.random.Generator) -> Ints:
        codes = self.grouped_units.codes
        sizes = self.grouped_units.sizes
        saturations = self.design._draw(size, rng)[:, codes]
        # One sort shuffles every group: the random part of a key never reaches the next group.
        order = np.argsort(codes + 0.5 * rng.random((size, self.n)), axis=1)
        places = np.arange(self.n) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        ranks = np.empty_like(order)
        np.put_along_axis(ranks, order, places[None], axis=1)
        return self._second.deal(saturations, ranks)

    def _enumerate(self) -> tuple[Ints, Floats]:
        sizes = self._second.arm_sizes.reshape(self.design.n, -1, 2)
        assignments = []
        probabilities = []
        for saturations, chance in zip(*self.design._enumerate(), strict=True):
            within = FixedSizes(self.grouped_units, sizes[np.arange(len(sizes)), saturations], None)
            treated, chances = within._enumerate()
            assignments.append(2 * saturations[self.grouped_units.codes] + treated)
            probabilities.append(chance * chances)
        return np.vstack(assignments), np.concatenate(probabilities)

    def why_impossible(self, assignment: Ints, noun: str, labels: pd.Index | None) -> str | None:
        groups = self.grouped_units
        if mixed := groups.first_mixed(assignment // 2):
            return f"the saturation varies within group {mixed}"
        saturations = assignment[groups.first_members] // 2
        found = groups.count_arms(assignment % 2, 2)[:, 1]
        wanted = self.treated_counts[np.arange(len(found)), saturations]
        if (wrong := np.flatnonzero(found != wanted)).size:
            group = wrong[0]
            return (
                f"group {show(groups.names[group])} has {found[group]:,} of "
                f"{counted(groups.sizes[group], noun)} treated, where its saturation has "
                f"{wanted[group]:,} ({counted(len(wrong), 'such group')})"
            )
        return self.design.why_impossible(saturations, "group", groups.names)

    def known_covariates(self) -> Known:
        known = [term.take(self.grouped_units.codes) for term in self.design.known_covariates()]
        # A group that is sure to get a saturation shows both of that saturation's arms.
        return [
            replace(term, fewest=term.fewest.repeat(2, axis=1))
            if isinstance(term, Levels) and term.fewest is not None
            else term
            for term in known
        ]

    @property
    def caveat(self) -> str | None:
        return self.design.caveat

    def _describe(self, noun: str) -> str:
        shares = ", ".join(f"{100 * share:.3g}%" for share in self.shares)
        nominal = nominal_counts(self.grouped_units.sizes, np.array(self.shares))
        departing = int((self.treated_counts != nominal).any(axis=1).sum())
        but = f", but for the observed count in {counted(departing, 'group')}" if departing else ""
        # The groups' design calls its arm 1 "treated", which here is the second saturation.
        groups = re.sub(r"treated groups?", "at the second", self.design.describe("group"))
        return f"two stages for {counted(self.n, noun)}, at saturations {shares}{but}; {groups}"


def nominal_counts(sizes: Ints, shares: Floats) -> Ints:
    """Groups by saturations: the share times the size, to the nearest unit, with halves up."""
    return np.floor(np.outer(sizes, shares) * (1 + _ROUNDING) + 0.5).astype(np.int64)


def _share(counts: Floats, sizes: Ints) -> float:
    """A share that gives all these counts, if there is one. Otherwise the pooled share."""
    pooled = counts.sum() / sizes.sum()
    middle = (((counts - 0.5) / sizes).max() + ((counts + 0.5) / sizes).min()) / 2
    candidates = np.clip([pooled, *(round(middle, digits) for digits in (1, 2, 15))], 0, 1)
    fits = (nominal_counts(sizes, candidates) == counts[:, None]).all(axis=0)
    return float(candidates[fits.argmax()])


def _as_shares(shares: Any, saturations: int) -> Floats:
    name = option("shares", python="shares")
    values = as_floats(by_arm(shares, "shares"), "shares")
    if values.shape != (saturations,):
        raise InputError(
            f"The groups are assigned to {saturations} saturations, so {name} must list "
            f"{saturations} shares, not {listing(values.ravel())}."
        )
    if not ((values >= 0) & (values <= 1)).all():
        raise InputError(
            f"{name} must be shares from 0 to 1, not {listing(values)}. Write 40% as 0.4."
        )
    return values
