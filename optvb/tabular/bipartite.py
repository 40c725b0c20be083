"""The analysis where one side of a graph is treated and the other is measured."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import zip_longest

import numpy as np
import pandas as pd

from designs.bipartite.weights import Weights
from designs.errors import InputError
from designs.messages import option
from optvb.advice.assignment import review
from optvb.advice.assignment.facts import Facts, covariates_of
from optvb.advice.values import review_weight
from optvb.analysis.blanks import Dropped, lost_by_subgroup
from optvb.analysis.measurements import Measurements, asked_of, named_columns
from optvb.analysis.recipe import Analysis
from optvb.bipartite.data import line_up
from optvb.bipartite.estimator import Marketplace
from optvb.io.columns import read_ids
from optvb.io.edges import read_weights
from optvb.io.table import Table
from optvb.tabular import recipes, sources
from optvb.tabular.experiment import Randomization, matched, observed
from optvb.tabular.options import TableRequest
from optvb.tabular.report import Assumptions, EstimandWording, ReportedEstimate
from optvb.tabular.review import review_table

_EXPOSURE = "the weighted share of a unit's targets that are treated"


def findings(
    request: TableRequest, table: Table, experiment: Randomization | None
) -> Iterator[ReportedEstimate]:
    """The effect on each outcome, within each subgroup if there are any."""
    experiment = _treated_side(request, experiment)
    if not experiment.binary:
        raise sources.not_binary("bipartite", experiment.arms)
    design = experiment.design
    ids = read_ids(table, request.id)
    measured = recipes.measurements(request, table, ids)
    weights = read_weights(sources.open_edges(request), request.weight, ids, design.labels)
    analysis = Analysis(
        design,
        estimator=request.estimator,
        covariates=recipes.read_adjustment(request, table, ids),
        draws=request.draws,
        rng=request.seed,
        **recipes.open_choices(request),
        **request.workers,
    )
    return estimates(analysis, measured, weights, experiment)


def estimates(
    analysis: Analysis, measured: Measurements, weights: Weights, experiment: Randomization
) -> Iterator[ReportedEstimate]:
    """The same from columns in the order of the graph's rows. Only "adjusted" is not plain ERL."""
    design = analysis.design
    question = analysis.question
    ids = pd.Index(weights.outcome_labels)
    setting = Assumptions(str(experiment), _EXPOSURE, len(ids), [])
    shared = ("confidence_level", "draws", "n_jobs", "progress", "client")
    options = {name: value for name in shared if (value := getattr(analysis, name)) is not None}
    if analysis.estimator == "adjusted":
        options |= {"estimator": "adjusted", "covariates": analysis.covariates}
    conditioned = asked_of(question, measured)
    conditioned += covariates_of(options.get("covariates"), ids, len(ids))
    if conditioned:
        both = line_up(pd.Series(0.0, ids), experiment.assignment, design, weights)
        # The treated side's assignment has been checked, so only these columns are in doubt.
        review(
            Facts(
                design,
                both.assignment,
                conditioned,
                options={},
                weights=both.weights,
                is_recorded=True,
            )
        )
    for name, values in measured.outcomes.items():
        y = pd.Series(values, ids, name=name)
        absent = y.isna().to_numpy() & (analysis.missing == "drop")
        everyone = np.ones(len(y), bool)
        arms = pd.Categorical.from_codes(np.zeros(len(y), int), ["all"])  # measured units have none
        dropped = Dropped.count(absent, arms, everyone) if analysis.missing == "drop" else None
        own = replace(setting, left_out=list(ids[absent]))
        data = line_up(y.mask(absent, 0), experiment.assignment, design, weights)
        present = ~absent
        unit_weights = measured.checked(question, present, present).get("weights", 1.0 * present)
        subgroups = None if question.by is None else measured.subgroups(question, present)
        if weight := named_columns(question, measured).get("unit_weight"):
            review_weight(weight, present, None, subgroups)
        market = Marketplace(data, design, unit_weights, rng=analysis.rng or 0, **options)
        results = market.by(subgroups) if subgroups else [(None, False, market.overall())]
        lost = []
        if dropped and subgroups:
            by = pd.Series(measured.columns["by"])
            lost = lost_by_subgroup(absent, everyone, by, arms, list(subgroups))
        for (subgroup, is_difference, result), own_dropped in zip_longest(results, lost):
            own = replace(own, adjusted_for=list(result.adjusted_for) or own.adjusted_for)
            yield ReportedEstimate(
                own,
                result,
                None,
                None,
                dropped,
                EstimandWording.of(question),
                subgroup,
                is_difference,
                own_dropped,
            )


def _treated_side(request: TableRequest, experiment: Randomization | None) -> Randomization:
    if request.assignment is None:
        if experiment is None:
            raise InputError(
                "The table lists the side that is measured. For the side that is treated, give "
                f"{option('design', 'FILE')}, or {option('assignment', 'FILE')} with "
                f"{option('treatment', 'COL')}."
            )
        request.refuse(["treatment"], f"it names a column of {option('assignment')}")
        return experiment
    expected = [name for name in (request.id, request.treatment) if name]
    table = sources.open_table(request, request.assignment, expected, None)
    if not table.has(request.id) and table.has("id"):
        request = replace(request, id="id")
    if experiment is None:
        ids = read_ids(table, request.id)
        experiment = observed(request, table, ids)
    else:
        ids = matched(request, table, experiment)
    review_table(request, table, ids, Facts(experiment.design, np.asarray(experiment.assignment)))
    return experiment
