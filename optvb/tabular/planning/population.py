"""The units that a plan is for: who is assigned, what is asked of them, and how they are alike."""

from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from designs.arrays import Floats
from designs.balancing.scaling import scaled
from designs.bipartite.weights import Weights
from designs.classical.clustered import Clustered
from designs.covariates import Covariates
from designs.design import Design
from designs.errors import InputError, counted
from designs.exposures import everyone
from designs.exposures.mappings import exposure_for
from designs.known import Columns
from designs.messages import option
from optvb.analysis.recipe import Analysis
from optvb.estimators.linear import as_estimator
from optvb.io.columns import match_ids
from optvb.io.edges import read_end, read_weights
from optvb.io.spelling import fold
from optvb.io.table import Table
from optvb.planning.covariance import Ties, WorkingCovariance
from optvb.tabular import options, recipes, sources
from optvb.tabular.experiment import DECLARING, Randomization, matched, opened, planned
from optvb.tabular.options import TableRequest
from optvb.tabular.planning.candidates import with_options
from optvb.tabular.planning.marketplace import MarketTies, SharedTargets
from optvb.tabular.sources import Subjects
from optvb.tabular.values import Held, split

LEAST_CHANCE = 0.01
"""A unit is in the estimand if each exposure of the contrast has this chance."""
FEWEST = 4
"""Units, clusters or groups that any interval needs."""
SIZE = "the cluster's size"


def completed(request: TableRequest) -> TableRequest:
    """The request with a plan's own defaults, which are what the manual recommends."""
    defaults: dict[str, Any] = {"estimator": options.OPTIONS["estimator"].default_for("plan")}
    if request.bipartite:
        asking = [*options.ESTIMAND.names, *options.BOUNDING.names, "constraints"]
        asking += ["relative", "denominator", "take_up", "cluster", "block", "group", "period"]
        asking.remove("estimator")
        request.refuse(asking, "a marketplace has one estimand, and a design of its own")
    else:
        request.refuse(["weight"], f"it needs {option('bipartite', True)}")
        over_others = (request.edges, request.carryover, request.group, request.exposure)
        if any(each is not None for each in over_others):
            defaults["min_probability"] = LEAST_CHANCE
    request = with_options(request, defaults)
    named = map(fold, split([*request.covariates, *request.categorical]))
    if request.baseline is not None and fold(request.baseline) not in named:
        covariates = (*request.covariates, request.baseline)
        request = replace(request, given=request.given | {"covariates"}, covariates=covariates)
    return request


@dataclass(frozen=True)
class Population:
    """A table of units, before any of them is assigned."""

    request: TableRequest
    table: Table
    ids: pd.Index
    """Those of the table's rows."""
    covariates: pd.DataFrame | None
    subjects: Subjects
    """What a design assigns and balances. In a marketplace, those are not the table's units."""
    given: Randomization | None
    """The user's own design, if there is one."""

    @classmethod
    def read(cls, request: TableRequest) -> "Population":
        table = sources.open_units(request)
        ids = _ids(request, table)
        given = None
        if request.design is not None:
            given, ids = _given_design(request, table, ids)
        _review_baseline(request, table)
        covariates = sources.complete_covariates(request, table, ids)
        if request.bipartite:
            edges = sources.open_edges(request)
            subjects = Subjects(read_end(edges, "target")[1], edges=edges)
        else:
            subjects = with_sizes(
                replace(Subjects.read(request, table, ids), covariates=covariates)
            )
            subjects = replace(subjects, edges=_global_ties(request.exposure, ids))
        _require_enough(request, table)
        return cls(request, table, ids, covariates, subjects, given)

    @property
    def asks_global_effect(self) -> bool:
        """Whether all of a network treated is compared with none."""
        request = self.request
        if request.edges is None:
            return self.subjects.edges is not None
        return request.exposure == "global"

    def randomization(self, candidate: TableRequest) -> Randomization:
        """A candidate's design, with the names of its arms."""
        subjects = self.subjects
        if candidate.method == "rerandomized" and subjects.clusters is not None:
            # Judging the clusters' means is far quicker to analyse than judging every unit.
            whole = planned(candidate, subjects.as_clusters())
            design = Clustered(subjects.clusters, whole.design)
            design.labels = subjects.ids
            return replace(whole, design=design)
        return self.given or planned(candidate, subjects)

    def analyses(self, experiment: Randomization) -> list[Analysis]:
        """One for each contrast. They serve every candidate, once its design is put in."""
        request = self.request
        if request.bipartite:
            return [self._marketplace_analysis(experiment.design)]
        if not as_estimator(request.estimator).fits_model:  # the covariates serve the design alone
            unused = request.given - set(options.COVARIATES.names)
            request = replace(request, given=unused, covariates=(), categorical=())
            request = replace(request, fill_missing=False)
        if not experiment.binary and request.exposure is None and request.edges is None:
            request = with_options(request, {"contrast": _usual_contrasts(experiment)})
        elif request.edges is not None and request.given.isdisjoint(["contrast", "exposure"]):
            raise InputError(
                "The best design for a network depends on the effect. Give "
                f"{option('contrast', 'direct control')} for that of a unit's own treatment, "
                f"{option('contrast', 'indirect control')} for that of its neighbours', or "
                f"{option('exposure', 'global')} for that of treating everyone."
            )
        return [each for each, _ in recipes.analyses(request, experiment, self.table, self.ids)]

    def covariance(self, analysis: Analysis) -> WorkingCovariance:
        """What is assumed of the outcomes, in the design's order. No candidate changes it."""
        request = self.request
        order = self.ids if request.bipartite else analysis.design.labels
        ties = self._ties(analysis)
        baseline = None
        if request.baseline is not None:
            baseline = pd.Series(self.table.numbers(request.baseline), self.ids).loc[order]
            baseline = baseline.fillna(baseline.mean()).to_numpy()
            if self.removes_cycles(ties):
                baseline = _without_cycles(baseline, ties)
        # An estimator that does not adjust is credited only with what the design balances.
        balanced = None
        if self.covariates is not None and analysis.covariates is None:
            balanced = scaled(Covariates.parse(self.covariates.loc[order]), "standardize")
        return WorkingCovariance.parse(
            ties,
            sd=request.sd,
            correlation=request.correlation,
            r2=request.r2,
            baseline=baseline,
            covariates=balanced,
        )

    def removes_cycles(self, ties: Ties) -> bool:
        """Whether part of the baseline's variation is of a kind that the estimator will fit."""
        request = self.request
        in_time = ties.timeline is not None and request.baseline is not None
        return in_time and request.estimator == "adjusted"

    def weights_for(self, design: Design) -> Weights | None:
        """A marketplace's graph, with its targets in the design's order."""
        if not self.request.bipartite:
            return None
        assert self.subjects.edges is not None
        return read_weights(self.subjects.edges, self.request.weight, self.ids, design.labels)

    def _ties(self, analysis: Analysis) -> Ties:
        """The table's own periods, neighbours, clusters, groups or blocks: never a candidate's."""
        request = self.request
        design = analysis.design
        if (weights := self.weights_for(design)) is not None:
            return MarketTies(len(self.ids), shared=SharedTargets(weights.matrix))
        exposure = exposure_for(design, analysis.exposure)
        timeline = exposure.timeline or design.structure.timeline
        noun = "group" if design.structure.second else "cluster"
        groups = design.clusters if request.cluster or request.group or self.given else None
        if groups is None and request.block and request.baseline is None:
            noun = "block"
            groups = sources.groups(self.table, request.block)
        codes = None if groups is None else pd.factorize(np.asarray(groups))[0]
        return Ties(design.n, timeline, exposure.adjacency, codes, noun)

    def _marketplace_analysis(self, design: Design) -> Analysis:
        request = self.request
        if request.estimator != "adjusted":
            raise InputError(
                f"A marketplace is planned for {option('estimator', 'adjusted')}, since the error "
                "of plain ERL depends on the level of the outcomes. Leave out "
                f"{option('estimator')}."
            )
        return Analysis(
            design,
            estimator="adjusted",
            covariates=recipes.read_adjustment(request, self.table, self.ids),
            rng=request.seed or 0,
            **recipes.open_choices(request),
            **request.arguments("draws"),
            **request.workers,
        )


def with_sizes(subjects: Subjects) -> Subjects:
    """Clusters that differ in size are balanced on that, as on a covariate."""
    if subjects.clusters is None:
        return subjects
    codes = pd.factorize(subjects.clusters)[0]
    if not np.ptp(sizes := np.bincount(codes)[codes]):
        return subjects
    known = pd.DataFrame(index=subjects.ids) if subjects.covariates is None else subjects.covariates
    return replace(subjects, covariates=known.assign(**{SIZE: sizes.astype(float)}))


def _global_ties(exposure: Any, ids: pd.Index) -> Table | None:
    """The network of a mapping from Python, if that is one for a global effect."""
    if getattr(exposure, "levels", None) != everyone.LEVELS or exposure.timeline is not None:
        return None
    if exposure.adjacency is None or exposure.adjacency.shape[0] != len(ids):
        return None
    names = ids if exposure.labels is None else exposure.labels.astype(str)
    source, target = exposure.adjacency.nonzero()
    ends = pd.DataFrame({"source": names[source], "target": names[target]})
    return Table.from_frame(ends, "The network of the exposure")


def _without_cycles(past: Floats, ties: Ties) -> Floats:
    """Past outcomes less their trend and cycles. Each series keeps its level.

    A daily cycle would otherwise pass for a high correlation, which favours too short runs.
    """
    assert ties.timeline is not None
    series = ties.timeline.codes
    columns = np.hstack([x.values for x in ties.timeline.known() if isinstance(x, Columns)])
    levels = pd.DataFrame(np.c_[past, columns]).groupby(series).transform("mean").to_numpy()
    within = np.c_[past, columns] - levels
    slopes, _, rank, _ = np.linalg.lstsq(within[:, 1:], within[:, 0])
    rest = within[:, 0] - within[:, 1:] @ slopes
    room = len(past) - len(np.unique(series))
    if room <= rank or rest.std() <= 1e-9 * past.std():
        raise InputError(
            "The baseline is only a level, a trend and cycles, so it says nothing of the noise in "
            f"the outcomes. Give past outcomes as they were measured, or give {option('sd')}."
        )
    return levels[:, 0] + rest * np.sqrt(room / (room - rank))


def numbered(count: int) -> pd.Index:
    """The ids of units that have none, as `assign` gives them."""
    return pd.RangeIndex(1, count + 1).astype(str)


def _ids(request: TableRequest, table: Table) -> pd.Index:
    labelled = getattr(request.exposure, "labels", None) is not None
    needed = "id" in request.given or request.edges is not None or labelled
    if needed or table.identifies(request.id) or (request.period and not table.has(request.id)):
        return sources.ids_of(request, table)
    if request.period is not None:
        return sources.timeline_of(request, table).names()
    return numbered(len(table.rows))


def _require_enough(request: TableRequest, table: Table) -> None:
    counts = {"row": len(table.rows)}
    for noun, column in (("cluster", request.cluster), ("group", request.group)):
        if column is not None:
            counts[noun] = sources.groups(table, column).nunique()
    for noun, count in counts.items():
        if count < FEWEST:
            raise InputError(
                f"{table.place} has {counted(count, noun)}, and an interval needs two in each arm. "
                f"List at least {FEWEST}, and give {option('effect')} to learn how many are needed."
            )


def _review_baseline(request: TableRequest, table: Table) -> None:
    """Its faults should be named as the baseline's, before it is read as a covariate."""
    if request.baseline is None:
        return
    request.refuse(["sd", "correlation"], f"it is taken from {option('baseline')}")
    sources.require_earlier(request, table, [request.baseline], "be the baseline")
    past = table.numbers(request.baseline, " A baseline holds past outcomes, which are numbers.")
    if (missing := np.isnan(past)).all() or (missing.any() and not request.fill_missing):
        raise InputError(
            f"{table.where(table.rows[missing.argmax()])}: the baseline {request.baseline!r} is "
            f"missing ({counted(int(missing.sum()), 'such cell')}). Fill it in, or give "
            f"{option('fill_missing', True)}."
        )
    WorkingCovariance.parse(Ties(int((~missing).sum())), baseline=past[~missing])


def _given_design(
    request: TableRequest, table: Table, ids: pd.Index
) -> tuple[Randomization, pd.Index]:
    """A recorded design or one from Python, and the id that it has for each row."""
    if isinstance(request.design, Path):
        experiment, two_sided = opened(request, table)
        if two_sided and not request.bipartite:
            raise InputError(
                f"{request.design} is a marketplace's design. Give {option('bipartite', True)} "
                f"and its {option('edges')}."
            )
        ids = ids if request.bipartite else matched(request, table, experiment)
        return replace(experiment, assignment=None), ids
    assert isinstance(request.design, Held)
    request.refuse(DECLARING, f"{option('design')} has the whole design")
    design: Design = copy(request.design.value)
    if design.labels is not None:
        design.labels = design.labels.astype(str)
        if not request.bipartite:
            ids = match_ids(table, request.id, design.labels, str(request.design))
    elif request.bipartite:
        design.labels = pd.RangeIndex(design.n).astype(str)
    elif design.n == len(ids):
        design.labels = ids
    else:
        raise InputError(
            f"The design is for {counted(design.n, 'unit')}, but {table.place} has "
            f"{len(ids):,}. Give it one row for each."
        )
    arms = [str(arm) for arm in range(design.arms)]
    if second := design.structure.second:
        arms = [f"{own}:{s}" for s in range(second.design.arms) for own in ("control", "treated")]
    return Randomization(design, arms, design.arms == 2, None, "as given"), ids


def _usual_contrasts(experiment: Randomization) -> tuple[tuple[str, str], ...]:
    """Each arm against control. In two stages, the direct effect and the spillover."""
    arms = experiment.arms
    if experiment.design.structure.second is None:
        return tuple((arm, arms[0]) for arm in arms[1:])
    shares = np.asarray(getattr(experiment.design, "shares", range(len(arms) // 2)))
    lowest = 2 * int(shares.argmin())
    highest = 2 * int(shares.argmax())
    return (arms[highest + 1], arms[highest]), (arms[highest], arms[lowest])
