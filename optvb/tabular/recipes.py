"""From a table and its options to an `Analysis` for each contrast, and to its `Measurements`."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from designs.errors import InputError
from designs.inputs import match_labels
from designs.messages import option
from optvb.analysis.measurements import Measurements
from optvb.analysis.recipe import Analysis, NamedQuestion
from optvb.estimators.linear import as_estimator
from optvb.io.columns import read_mask
from optvb.io.table import Table
from optvb.tabular import mappings, sources
from optvb.tabular.experiment import Randomization
from optvb.tabular.options import BOUNDING, TableRequest


def open_choices(request: TableRequest) -> dict[str, Any]:
    """The fields of an `Analysis` that even a saved bound leaves open."""
    question = NamedQuestion(
        request.by, request.unit_weight, request.denominator, request.take_up, request.relative
    )
    return {"question": question, **request.arguments("missing", "confidence_level")}


def analyses(
    request: TableRequest, experiment: Randomization, table: Table, ids: pd.Index
) -> list[tuple[Analysis, pd.Series | None]]:
    """An analysis for each contrast, with its design's assignment. `ids` are those of the rows.

    The assignments differ only in a confounded factorial, whose terms each renumber the arms.
    """
    design = experiment.design
    z = experiment.assignment
    shared = Analysis(
        design,
        covariates=read_adjustment(request, table, ids),
        units=read_subset(request, table, ids),
        drop_unexposable=request.drop_unexposable or request.min_probability is not None,
        constraints=request.constraints,
        rng=request.seed or 0,
        **open_choices(request),
        **request.arguments("estimator", "min_probability", "draws", *BOUNDING.names),
        **request.workers,
    )
    if request.given.isdisjoint(["contrast", "edges", "carryover"]):
        if experiment.factorial is not None and z is not None:
            request.refuse(["exposure", *mappings.MAPPING_OPTIONS], "a factorial has no network")
            return list(experiment.factorial.terms(shared, z))
        if request.joint_test and not (experiment.binary or request.exposure):
            pairs = tuple((b, a) for a, b in combinations(experiment.arms, 2))
            request = replace(request, contrast=pairs)
    return [
        (replace(shared, exposure=exposure, contrast=contrast), z)
        for exposure, contrast in mappings.contrasts_for(request, experiment, table, ids)
    ]


def measurements(
    request: TableRequest, table: Table, ids: pd.Index, labels: pd.Index | None = None
) -> Measurements:
    """The outcomes and the question's columns, in the order of `labels`, with no assignment yet."""
    order = np.arange(len(ids)) if labels is None else match_labels(ids, labels, "The table")
    columns: dict[str, Any] = {}
    if request.by:
        by = sources.column_names(table, request.by)
        sources.require_earlier(request, table, by, "define subgroups")
        columns["by"] = sources.subgroups(table, request.by).iloc[order]
    if request.unit_weight:
        sources.require_earlier(request, table, [request.unit_weight], "weight the units")
    for role, name in request.arguments("unit_weight", "denominator", "take_up").items():
        columns[role] = table.numbers(name)[order]
    return Measurements(
        {name: table.numbers(name)[order] for name in request.outcome},
        None,
        columns,
        lambda bad: table.where(table.rows[order[bad].min()]),
        str if len(request.outcome) > 1 else None,
    )


def read_adjustment(request: TableRequest, table: Table, ids: pd.Index) -> pd.DataFrame | None:
    """The covariates that the request asks its estimator to adjust for."""
    named = [*request.covariates, *request.categorical]
    sources.require_earlier(request, table, named, "be a covariate")
    found = sources.covariates(request, table, ids)
    if found is not None and not (estimator := as_estimator(request.estimator)).fits_model:
        raise InputError(
            f"The estimator {estimator.name} does not use covariates. Choose one that does, "
            f"such as {option('estimator', 'adjusted')} or {option('estimator', 'greg')}, which "
            "suit any design."
        )
    return found


def read_subset(request: TableRequest, table: Table, ids: pd.Index) -> pd.Series | None:
    """The units that the request chooses, by id, or None for all."""
    if request.subset is None:
        return None
    sources.require_earlier(request, table, [request.subset], "choose the units")
    return pd.Series(read_mask(table, request.subset), ids)
