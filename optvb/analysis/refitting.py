"""The estimator and the design for only some of the units: a subgroup, or the respondents.

A ready bound's estimator is fitted again. The bound keeps no covariates, but its regressors span
the same space, and give them back up to their origin and scale. No estimator depends on those.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

import designs
from designs.arrays import Bools, Floats, Ints
from designs.design import Design
from designs.inputs import Groups
from designs.sweep import Sweep
from optvb.estimators.adjusted import DesignAdjusted, UncorrectedAdjusted
from optvb.estimators.basis import Basis
from optvb.estimators.estimand import Estimand
from optvb.problem.adjustment import adjusted
from optvb.problem.experiment import Experiment
from optvb.problem.problem import Problem

_ROUNDING = 1e-7
"""Recovered values that are nearer than this many standard deviations were equal."""
_REFERENCE = "(first category)"


def narrowed(problem: Problem, units: Bools, **workers: Any) -> Problem:
    """The problem that the same design and estimator would have given for these units alone."""
    experiment = problem.experiment
    estimator = experiment.estimator
    basis = getattr(estimator, "basis", None)
    covariates = None
    if estimator.is_outdated:
        estimator = _uncorrected(cast(UncorrectedAdjusted, estimator), experiment, units)
    elif basis is not None:
        covariates = _covariates(basis, basis.given, experiment.estimand, units)
        estimator = replace(estimator, basis=None)  # type: ignore[type-var]
    if estimator.uses_design and not estimator.is_outdated:
        estimator = DesignAdjusted()  # its terms are chosen anew for these units
    return Problem(
        experiment.design,
        exposure=experiment.exposure,
        contrast=problem.contrast,
        estimator=estimator,
        covariates=covariates,
        units=units,
        draws=_chosen_draws(problem),
        rng=problem.provenance.seed or 0,
        margin=problem.provenance.margin > 0,
        **workers,
    )


def _chosen_draws(problem: Problem) -> int | None:
    """The number of simulated assignments, unless it is the default, which follows the units."""
    design = problem.experiment.design
    order = len(problem.covariance)
    default = Sweep.plan(design, events=order, draws=None, rng=0, n_jobs=1, progress=False).draws
    return None if problem.provenance.draws == default else problem.provenance.draws


def _uncorrected(
    saved: UncorrectedAdjusted, experiment: Experiment, units: Bools
) -> UncorrectedAdjusted:
    """It keeps its own columns and gains no term. Blocks that became too small lose their level."""
    design = experiment.design
    whole = experiment.estimand
    inside = units[whole.units]
    part = replace(whole, units=whole.units[inside], probabilities=whole.probabilities[:, inside])
    basis = given = None
    if saved.basis is not None:
        given = _covariates(saved.basis, saved.basis.given, whole, units)
        if (columns := _covariates(saved.basis, saved.basis.columns, whole, units)) is not None:
            basis = Basis.parse(columns, part, design.n)
    current = adjusted(design, experiment.exposure, part, given)
    has_levels = saved.groups is not None
    keeps_levels = has_levels and current.block_count > 1
    return UncorrectedAdjusted(
        basis=basis if basis and len(basis.values) else None,
        shared=saved.shared or current.shared,
        terms=(*current.adjusted_for[: int(keeps_levels)], *saved.adjusted_for[int(has_levels) :]),
        groups=current.groups if keeps_levels else None,
        emphasis=current.emphasis if keeps_levels else None,
        loose=current.loose if keeps_levels else None,
    )


def _covariates(
    basis: Basis, names: tuple[str, ...], estimand: Estimand, units: Bools
) -> pd.DataFrame | None:
    """Some of a basis's columns for these units, with indicators gathered into their categories.

    There is a row for each of the design's units. A column that added nothing is left out.
    """
    inside = units[estimand.units]
    standardized = np.linalg.pinv(basis.loadings) @ basis.values
    columns: dict[str, Any] = {}
    for name, x in zip(basis.columns, standardized, strict=True):
        if name not in names or np.ptp(x) < _ROUNDING:
            continue
        covariate, _, category = name.partition("=")
        if category and covariate not in names and _is_indicator(x):
            labels = columns.setdefault(covariate, np.full(inside.sum(), _REFERENCE, dtype=object))
            members = (x > 0)[inside]
            if (labels[members] == _REFERENCE).all():
                labels[members] = category
                continue
        columns[name] = x[inside] * (np.ptp(x[inside]) > _ROUNDING)
    if not columns:
        return None
    table = pd.DataFrame(columns, estimand.units[inside])
    table = table.astype({name: "category" for name in table if table[name].dtype != float})
    table = table.reindex(range(len(units)))
    return table if estimand.labels is None else table.set_axis(estimand.labels)


def _is_indicator(x: Floats) -> bool:
    return bool(np.minimum(x - x.min(), x.max() - x).max() < _ROUNDING)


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
