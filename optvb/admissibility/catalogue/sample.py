"""What a variance estimator sees of an experiment, under many assignments at once."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse

from designs.arrays import Bools, Floats, Ints
from designs.errors import InputError
from designs.exposures.counts import CountExposure
from designs.exposures.mappings import exposure_for
from designs.inputs import Groups, as_column, as_count, joint_codes, labels_of
from designs.memory import require_memory
from designs.messages import option
from optvb.admissibility.catalogue.kernels import EachUnit, GroupKernel, Weighted
from optvb.admissibility.catalogue.sandwich import Smoother
from optvb.estimators.base import Draws
from optvb.estimators.regression import Regression
from optvb.problem.experiment import Experiment

EXACT_FIT = 1e-10
"""A leverage this close to one is one."""


class AuditSetting:
    """An experiment, and the groups or network that its variance estimator allows for."""

    def __init__(
        self,
        experiment: Experiment,
        *,
        clusters: Any = None,
        graph: Any = None,
        bandwidth: int = 2,
        labels: pd.Index | None = None,
    ) -> None:
        """`labels` gives the order of the units, if the experiment itself has none."""
        design = experiment.design
        self.experiment = experiment
        self.bandwidth = as_count(bandwidth, "bandwidth")
        self.clusters: Ints
        """The cluster of each of the n units: as given, as in the design, or the unit alone."""
        if clusters is not None:
            labels = experiment.labels_for(outcome=labels, clusters=labels_of(clusters))
            column = as_column(clusters, "clusters", design.n, labels)
            self.clusters = Groups.parse(pd.Series(column, labels), "clusters").codes
        elif experiment.clusters is not None:
            self.clusters = experiment.clusters
        else:
            self.clusters = np.arange(design.n)
        self._network = experiment.exposure
        if graph is not None:
            # Any mapping on the graph would do, to line its nodes up with the units.
            self._network = exposure_for(design, CountExposure(graph, treated=[1]))

    @cached_property
    def blocks(self) -> Groups:
        """The block of each of the n units."""
        if self.experiment.design.blocks is None:
            raise InputError("It needs a design with blocks or pairs.")
        return Groups.parse(self.experiment.design.blocks, "blocks")

    @cached_property
    def near(self) -> sparse.csr_array:
        """Ones for the pairs of units within the bandwidth, in either direction of the edges."""
        if self._network.adjacency is None:
            raise InputError(
                "It needs a network, from a mapping such as NeighborExposure or from "
                f"{option('graph')}."
            )
        edges = self._network.adjacency + self._network.adjacency.T
        near = sparse.eye_array(self.experiment.design.n, format="csr")
        for _ in range(self.bandwidth):
            near = (near + near @ edges).sign()
        return near


@dataclass(frozen=True, eq=False)
class Entries:
    """Some entries of the stacked outcomes.

    One entry may stand for several units of a cluster that are always treated alike and have the
    same outcome. Its weights are then the totals of theirs.
    """

    setting: AuditSetting
    positions: Ints
    """The place of each entry in the stack."""
    counts: Floats
    """How many units each stands for."""

    @classmethod
    def single(cls, setting: AuditSetting, positions: Ints) -> "Entries":
        """Entries that stand for one unit each."""
        return cls(setting, positions, np.ones(len(positions)))

    @classmethod
    def every(cls, setting: AuditSetting) -> "Entries":
        """All the stacked outcomes."""
        experiment = setting.experiment
        return cls.single(
            setting, np.arange(len(experiment.levels) * len(experiment.estimand.units))
        )

    @classmethod
    def by_groups(cls, setting: AuditSetting, groups: Ints) -> "Entries":
        """At each exposure, one entry for all the covered units that have the same group."""
        units = setting.experiment.estimand.units
        levels = np.arange(len(setting.experiment.levels))
        _, first, sizes = np.unique(groups[units], return_index=True, return_counts=True)
        positions = (levels[:, None] * len(units) + first).ravel()
        return cls(setting, positions, np.tile(1.0 * sizes, len(levels)))

    @cached_property
    def exposures(self) -> Ints:
        """Each entry's exposure, as a position among the stacked ones."""
        return self.positions // len(self.setting.experiment.estimand.units)

    @cached_property
    def covered(self) -> Ints:
        """Each entry's unit, as a position among the covered ones."""
        return self.positions % len(self.setting.experiment.estimand.units)

    @cached_property
    def units(self) -> Ints:
        """Each entry's unit, as a position among all n."""
        return self.setting.experiment.estimand.units[self.covered]

    @cached_property
    def indicators(self) -> Floats:
        """Stacked exposures by entries: a one at each entry's own exposure."""
        return 1.0 * (self.exposures == np.arange(len(self.setting.experiment.levels))[:, None])

    @cached_property
    def together(self) -> GroupKernel:
        """All entries as one group."""
        return GroupKernel(np.zeros(len(self.positions), dtype=np.intp))

    @cached_property
    def by_unit(self) -> EachUnit:
        return EachUnit(self.counts)

    @cached_property
    def by_cluster(self) -> GroupKernel:
        return GroupKernel(joint_codes(self.setting.clusters[self.units]))

    @cached_property
    def by_cluster_and_exposure(self) -> GroupKernel:
        return GroupKernel(joint_codes(self.by_cluster.codes, self.exposures))

    @cached_property
    def near(self) -> Weighted:
        """Ones for the pairs of entries whose units are within the bandwidth."""
        return Weighted(self.setting.near[self.units][:, self.units])

    @cached_property
    def near_positive_part(self) -> Weighted:
        """The same kernel over all units, with its negative eigenvalues set to zero."""
        near = self.setting.near
        require_memory(
            40.0 * near.shape[0] ** 2,
            f"The positive part of a kernel over {near.shape[0]:,} units",
            'Use "network_hac", which stays sparse.',
        )
        values, vectors = np.linalg.eigh(near.toarray())
        factor = vectors[self.units] * np.sqrt(values.clip(0))
        return Weighted(factor @ factor.T)


class Sample:
    """Some assignments: which entries each shows, and the effect estimator's weights on them.

    Arrays have a row for each assignment. Rows that are not `defined` hold finite filler.
    """

    def __init__(self, entries: Entries, assignments: Ints) -> None:
        experiment = entries.setting.experiment
        self.entries = entries
        self.assignments = assignments
        exposures = np.take(experiment.exposure.level_codes(assignments), entries.units, axis=1)
        self.seen: Bools = exposures == experiment.levels[entries.exposures]
        self.defined: Bools = np.ones(len(assignments), dtype=bool)
        """Whether the effect estimate and the variance estimate both exist."""
        self.objection: tuple[Ints, str] | None = None
        """The first assignment that the variance estimator refused, and why."""
        self._regression: Smoother | None = None
        self.weights: Floats = self._effect_weights()

    def _effect_weights(self) -> Floats:
        entries = self.entries
        experiment = entries.setting.experiment
        estimator = experiment.estimator
        estimand = experiment.estimand
        if estimator.is_least_squares:
            draws = Draws(estimand, entries.positions, self.seen)
            weights, X, H = cast(Regression, estimator).smoother(draws)
            self._regression = Smoother(X, H, entries.together)
            self.defined &= draws.complete
            return weights
        if not estimator.is_weighted_means:
            by_unit = experiment.weights(self.assignments, experiment.exposures(self.assignments))
            self.defined &= ~np.isnan(by_unit).any(axis=1)
            return self.seen * np.nan_to_num(by_unit)[:, entries.covered]
        limiting = estimator.limiting_weights(estimand).ravel()[entries.positions]
        weights = self.seen * (limiting * entries.counts)
        if estimator.has_residuals:
            totals = weights @ entries.indicators.T
            self.defined &= (totals != 0).all(axis=1)
            weights *= divided(estimand.coefficients, totals) @ entries.indicators
        return weights

    @cached_property
    def fit(self) -> Smoother:
        """The effect estimator's own fit: a regression, or each exposure's weighted mean."""
        if self._regression is not None:
            return self._regression
        return self.means(self.weights, self.entries.together)

    def means(self, masses: Floats, scope: GroupKernel) -> Smoother:
        """The fit of a weighted mean to each exposure, within each group of `scope`."""
        X = self.entries.indicators
        H = masses[:, None] * X
        return Smoother(X, H * np.take(divided(1.0, scope.sums(H)), scope.codes, axis=-1), scope)

    @cached_property
    def sizes(self) -> Floats:
        """Assignments by entries: how many observed units each entry stands for."""
        return self.seen * self.entries.counts

    @cached_property
    def units_per_exposure(self) -> Floats:
        return self.sizes @ self.entries.indicators.T

    @cached_property
    def clusters_per_exposure(self) -> Floats:
        cells = self.entries.by_cluster_and_exposure
        indicators = cells.sums(self.entries.indicators) > 0
        return 1.0 * (cells.sums(self.sizes) > 0) @ indicators.T

    @cached_property
    def leverage(self) -> Floats:
        """Assignments by entries: the weight of a unit's outcome in its own fitted value."""
        return np.einsum("pe,rpe->re", self.fit.X, self.fit.H) / self.entries.counts

    @cached_property
    def parameters(self) -> Floats:
        """For each assignment, how many coefficients the fit has."""
        fitted = np.round(self.leverage @ self.entries.counts)
        return np.maximum(fitted, len(self.entries.indicators))

    def require(self, met: Any, reason: str) -> None:
        """Leave the variance estimator undefined on the assignments that do not meet a need."""
        if self.objection is None and (failed := self.defined & ~met).any():
            self.objection = self.assignments[failed.argmax()], reason
        self.defined &= met

    def require_two(self, counts: Floats, noun: str) -> None:
        """Ask for two of something in each exposure, given a table of assignments by exposures."""
        reason = f"It needs at least two {noun}s in each contrasted exposure."
        self.require((counts >= 2).all(axis=1), reason)


def divided(numerator: Any, denominator: Floats) -> Floats:
    """The quotient, with zero where the denominator is zero."""
    return numerator / np.where(denominator == 0, np.inf, denominator)
