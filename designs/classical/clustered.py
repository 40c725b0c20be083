"""Any design, applied to whole clusters."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from designs.arrays import Floats, Ints
from designs.design import Design
from designs.errors import InputError, counted, listing
from designs.inputs import Groups, joint_codes, labels_of, match_labels
from designs.known import Known
from designs.structure import Grouping, Structure
from designs.timeline import Timeline


class Clustered(Design):
    """A design that assigns whole clusters, so that all units of a cluster get the same arm.

    Parameters
    ----------
    clusters : array_like, Series or mapping
        Each unit's cluster. A Series or mapping labels the units.
    design : Design
        How the clusters are assigned. It is any design that has one unit for each cluster. If it
        was built from a Series or mapping, its labels are matched to the clusters. If it was built
        from plain arrays with an entry for each cluster, the clusters must be labelled by integers,
        and the entries follow them in ascending order.

    Attributes
    ----------
    design : Design
        The design that assigns the clusters.

    Examples
    --------
    One of three villages is treated.

    >>> import designs
    >>> design = designs.Clustered(["a", "a", "b", "c"], designs.Complete(3, 1))
    >>> assignments, probabilities = design.enumerate()
    >>> sorted(assignments.tolist())
    [[0, 0, 0, 1], [0, 0, 1, 0], [1, 1, 0, 0]]
    """

    timeline: Timeline | None = None
    """When the units were observed, if the design is a switchback. Its clusters are then runs."""

    def __init__(self, clusters: Any, design: Design) -> None:
        if not isinstance(design, Design):
            raise TypeError("design must be a design over the clusters, such as Complete(k, m).")
        groups = Groups.parse(clusters, "clusters")
        super().__init__(len(groups.codes), design.arms, labels_of(clusters))
        self.design = design
        position = _positions(groups.names, design)
        self.grouped_units = Groups(position[groups.codes], groups.names[np.argsort(position)])
        self.clusters = groups.per_unit
        self.blocks = None if design.blocks is None else design.blocks[self.grouped_units.codes]

    @property
    def support_size(self) -> float:
        return self.design.support_size

    @property
    def arm_probabilities(self) -> Floats | None:
        table = self.design.arm_probabilities
        return None if table is None else table[self.grouped_units.codes]

    def _draw(self, size: int, rng: np.random.Generator) -> Ints:
        return self.design._draw(size, rng)[:, self.grouped_units.codes]

    def _enumerate(self) -> tuple[Ints, Floats]:
        assignments, probabilities = self.design._enumerate()
        return assignments[:, self.grouped_units.codes], probabilities

    def why_impossible(self, assignment: Ints, noun: str, labels: pd.Index | None) -> str | None:
        if self.timeline is not None:
            earlier, later = self.timeline.neighbors
            runs = self.grouped_units.codes
            changes = (runs[earlier] == runs[later]) & (assignment[earlier] != assignment[later])
            if changes.any():
                where = self.timeline.name(later[changes.argmax()])
                cause = self.timeline.cause_of_gaps
                return f"treatment changes within a run, at {where}.{cause}".removesuffix(".")
        if mixed := self.grouped_units.first_mixed(assignment):
            return f"treatment varies inside {self._noun} {mixed}"
        by_cluster = assignment[self.grouped_units.first_members]
        return self.design.why_impossible(by_cluster, self._noun, self.grouped_units.names)

    @cached_property
    def structure(self) -> Structure:
        grouping = Grouping(self.grouped_units, self.design)
        is_from_counts = self.design.structure.is_from_counts and self.design.clusters is None
        return Structure(grouping.strata, None, grouping, self.timeline, is_from_counts)

    def known_covariates(self) -> Known:
        known = [term.take(self.grouped_units.codes) for term in self.design.known_covariates()]
        return known if self.timeline is None else [*known, *self.timeline.known()]

    @property
    def is_listed(self) -> bool:
        return self.design.is_listed

    @property
    def is_symmetric(self) -> bool:
        return self.design.is_symmetric

    @property
    def caveat(self) -> str | None:
        return self.design.caveat

    @property
    def _noun(self) -> str:
        return "cluster" if self.timeline is None else "run"

    def _describe(self, noun: str) -> str:
        if self.timeline is not None:
            own = joint_codes(self.grouped_units.codes, self.timeline.codes)
            runs = f"runs of up to {np.bincount(own).max():,}"
            runs += " that series share" * bool(own.max() >= self.design.n)
            return f"a switchback of {self.timeline}, in {runs}; {self.design.describe('run')}"
        return f"{counted(self.n, noun)} in clusters; {self.design.describe('cluster')}"


def _positions(names: pd.Index, design: Design) -> Ints:
    """Which unit of `design` stands for each cluster."""
    if design.labels is not None:
        return match_labels(design.labels, names, "The design over the clusters", "cluster")
    if design.n != len(names):
        raise InputError(
            f"There are {counted(len(names), 'cluster')}, but the design over them has "
            f"{counted(design.n, 'unit')}. Build it with one unit for each cluster."
        )
    if names.inferred_type == "integer":
        return np.argsort(np.argsort(names.to_numpy()))
    if design.is_exchangeable:
        return np.argsort(np.argsort(names.astype(str), kind="stable"))
    raise InputError(
        f"The design over the clusters has no labels, so it cannot be matched to the clusters "
        f"{listing(names, 3)}. Build it from a Series or mapping keyed by cluster label, or "
        "label the clusters with integers."
    )
