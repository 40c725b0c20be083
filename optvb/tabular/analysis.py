"""From a table of outcomes and a request to findings."""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd

from designs.arrays import Floats, Ints
from designs.errors import InputError, collected_advice, concerning, warn
from designs.inputs import Groups, joint_codes
from designs.messages import option
from optvb.admissibility.estimates import cr2_with_df
from optvb.analysis.blanks import with_attrition
from optvb.analysis.measurements import Measurements, facts_of
from optvb.analysis.recipe import Analysis
from optvb.analysis.run import carry_out
from optvb.bounds.classical import aronow_samii
from optvb.inference.observation import Observation, observe
from optvb.inference.result import Answer, Result
from optvb.io.table import Table
from optvb.problem.problem import Problem
from optvb.tabular import bipartite, frequency, mappings, options, recipes, sources
from optvb.tabular.as_planned import AsPlanned
from optvb.tabular.departures import adherence
from optvb.tabular.experiment import DECLARING, Randomization, matched, observed, opened, row_ids
from optvb.tabular.options import TableRequest
from optvb.tabular.registration import arms_of, load_with_data
from optvb.tabular.report import AnalysisReport, ReportedEstimate, findings_of
from optvb.tabular.review import review_table
from optvb.tabular.values import Held

_ASKING = [*options.ESTIMAND.names, *options.COVARIATES.names, *options.BOUNDING.names]
"""The options that choose an estimand, its estimator and its bound."""


def analyze_table(request: TableRequest) -> AnalysisReport:
    """Estimate every contrast for every outcome that the request names."""
    frequency.require_counts_allowed(request)
    if request.plan is not None:
        return _as_planned(AsPlanned.open(request))
    table = frequency.expanded(request, sources.open_units(request))
    request = replace(request, outcome=sources.outcome_columns(request, table))
    experiment = None
    two_sided = request.bipartite
    if request.design:
        experiment, recorded_two_sided = opened(request, table)
        two_sided |= recorded_two_sided
    if two_sided:
        route = bipartite.findings
    else:
        route = _with_saved_bound if request.bound else _with_new_bounds
    _refuse_unused(request, two_sided)
    return _report(request, list(route(request, table, experiment)))


def _refuse_unused(request: TableRequest, two_sided: bool) -> None:
    if not two_sided:
        request.refuse(options.BIPARTITE.names, f"it needs {option('bipartite', True)}")
        return
    own = {"estimator", *options.COVARIATES.names} if request.estimator == "adjusted" else set()
    reason = (
        "a bipartite experiment has one estimand, and its estimators are ERL and "
        f"{option('estimator', 'adjusted')}"
    )
    request.refuse([name for name in (*_ASKING, "constraints", "bound") if name not in own], reason)
    reason = "a bipartite experiment estimates effects, and no mean under control to divide by"
    request.refuse(["relative", "denominator", "take_up"], reason)


def _report(request: TableRequest, findings: list[ReportedEstimate]) -> AnalysisReport:
    as_table = request.wants_table or len(findings) > 1
    return AnalysisReport(findings, request.adjust, as_table, request.joint_test)


def _as_planned(run: AsPlanned) -> AnalysisReport:
    request = run.request
    experiment = run.experiment
    _refuse_unused(request, request.bipartite)
    analyses = run.analyses()
    if request.bipartite:
        data = run.measurements(None)
        findings = list(bipartite.estimates(analyses[0], data, run.weights(), experiment))
    else:
        data = run.measurements(experiment.design.labels)
        assigned = [(analysis, experiment.assignment) for analysis in analyses]
        findings = list(_carried_out(request, run.table, run.ids, experiment, assigned, data))
    return replace(_report(request, findings), adherence=adherence(run, analyses, findings))


def _with_new_bounds(
    request: TableRequest, table: Table, experiment: Randomization | None
) -> Iterator[ReportedEstimate]:
    ids = row_ids(request, table) if experiment is None else matched(request, table, experiment)
    data = recipes.measurements(request, table, ids, experiment and experiment.design.labels)
    experiment = experiment or observed(request, table, ids)
    analyses = recipes.analyses(request, experiment, table, ids)
    return _carried_out(request, table, ids, experiment, analyses, data)


def _carried_out(
    request: TableRequest,
    table: Table,
    ids: pd.Index,
    experiment: Randomization,
    analyses: list[tuple[Analysis, pd.Series | None]],
    data: Measurements,
) -> Iterator[ReportedEstimate]:
    """Check the assignment once, and then solve and estimate each contrast."""
    seen = facts_of(analyses[0][0], data, np.asarray(experiment.assignment), request.subset)
    seen = replace(seen, design=experiment.design, arms=experiment.arms)
    review_table(request, table, ids, seen, experiment.factorial)
    if request.missing == "drop":
        data = replace(data, assignment=np.asarray(experiment.assignment))
        data = with_attrition(
            data, experiment.arms, [(each, np.asarray(z)) for each, z in analyses]
        )
    in_full = len(analyses) == 1 and not request.wants_table
    for analysis, z in analyses:
        with concerning(f"contrast {analysis.title}") if len(analyses) > 1 else nullcontext():
            found = _findings(
                analysis, replace(data, assignment=np.asarray(z)), str(experiment), in_full
            )
        yield from found


def _with_saved_bound(
    request: TableRequest, table: Table, experiment: Randomization | None
) -> Iterator[ReportedEstimate]:
    fixed = [*_ASKING, "constraints", "draws", "seed", *DECLARING, *mappings.MAPPING_OPTIONS]
    request.refuse(fixed, f"{option('bound')} has fixed the design and the question")
    bound, z = load_with_data(request, table, experiment)
    analysis = Analysis.of_bound(bound, **recipes.open_choices(request), **request.workers)
    data = recipes.measurements(request, table, z.index, analysis.labels)
    data = replace(data, assignment=z.reindex(analysis.labels).to_numpy())
    seen = facts_of(analysis, data, analysis.design.check(z.reindex(analysis.labels)))
    review_table(
        request, table, z.index, replace(seen, arms=arms_of(bound)), labels=analysis.labels
    )
    if request.missing == "drop":
        data = with_attrition(data, arms_of(bound), [(analysis, data.assignment)])
    design = f"{analysis.design} (from {request.bound})"
    fingerprint = None if isinstance(request.bound, Held) else bound.fingerprint
    for finding in _findings(analysis, data, design, not request.wants_table):
        yield replace(finding, setting=replace(finding.setting, fingerprint=fingerprint))


def _findings(
    analysis: Analysis, data: Measurements, design: str, in_full: bool
) -> list[ReportedEstimate]:
    """`in_full` says that there is only one, which has room for the analyses that it rivals."""
    estimates = carry_out(analysis, data)
    found = [x for each in estimates for x in findings_of(analysis, each, design)]
    if in_full and not isinstance(found[0].result, Answer):
        return [_with_rivals(found[0], estimates[0].problem, data)]
    return found


def _with_rivals(
    finding: ReportedEstimate, problem: Problem, data: Measurements
) -> ReportedEstimate:
    """Add the same effect under the Aronow–Samii bound, and by the usual analysis of clusters."""
    result = finding.result
    observations = data.outcomes[result.outcome], data.assignment
    with collected_advice() as advice:
        bound = aronow_samii(problem)
        baseline = bound.estimate(*observations, confidence_level=result.confidence_level)
    for message in advice:
        # The table shows the degrees of freedom, and advice on the data has been given already.
        if message.kind in ("negative_variance", "zero_variance", "level_dominates"):
            warn("For the Aronow–Samii bound: " + message, kind=message.kind)
    return replace(finding, baseline=baseline, rival=_cluster_rival(problem, *observations, result))


def _cluster_rival(problem: Problem, y: Floats, z: Ints, like: Result) -> Result | None:
    """The interval that an analyst of clusters would report: CR2, or its counterpart in blocks.

    It is None without clusters, or where it does not exist. The answer's `bound` names the variance
    estimator. Its certificate is not its own.
    """
    experiment = problem.experiment
    if experiment.clusters is None or experiment.exposure.interferes:
        return None
    basis = getattr(experiment.estimator, "basis", None)
    if experiment.design.blocks is not None and basis is None:
        figures = _by_block(observe(problem, y, z, problem.covariance))
    else:
        try:
            figures = "CR2", like.estimate, *cr2_with_df(problem, y, z)
        except InputError:
            figures = None
    if figures is None:
        return None
    name, effect, variance, df = figures
    error = math.sqrt(variance)
    return replace(
        like, bound=name, estimate=effect, variance=variance, std_error=error, df=df, limits=None
    )


def _by_block(data: Observation) -> tuple[str, float, float, float] | None:
    """The blocks' differences in means, weighted by size, as R's estimatr analyses them."""
    experiment = data.experiment
    assert experiment.clusters is not None
    coefficients = experiment.estimand.coefficients
    everyone = Groups.parse(experiment.design.blocks, "blocks").codes
    used, sizes = np.unique(everyone[experiment.estimand.units], return_counts=True)
    cells = np.searchsorted(used, everyone[data.units]) * len(coefficients) + data.blocks
    counts = np.bincount(cells, minlength=len(used) * len(coefficients))
    if not counts.all():
        return None
    means = np.bincount(cells, data.outcomes) / counts
    parts = sizes / sizes.sum() * (means.reshape(len(used), -1) @ coefficients)

    clusters = joint_codes(experiment.clusters[data.units])
    leverage = np.bincount(clusters)[clusters] / counts[cells]
    if leverage.max() < 1:
        weights = np.outer(sizes / sizes.sum(), coefficients).ravel() / counts
        terms = weights[cells] * (data.outcomes - means[cells]) / np.sqrt(1 - leverage)
        scores = np.bincount(clusters, terms)
        return "CR2 by block", parts.sum(), float(scores @ scores), float(len(scores) - len(counts))
    if len(parts) < 2:
        return None
    return "Imai–King–Nall", parts.sum(), len(parts) * parts.var(ddof=1), len(parts) - 1.0
