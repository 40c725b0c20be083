"""From a table and its options to an `Analysis` for each contrast, and to its `Measurements`."""

from collections.abc import Iterator
from contextlib import contextmanager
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
from optvb.errors import UnexposableError
from optvb.estimators.linear import as_estimator
from optvb.io.columns import read_mask
from optvb.io.table import Table
from optvb.tabular import catalogue, periods, sources
from optvb.tabular.experiment import Experiment
from optvb.tabular.mappings import Population
from optvb.tabular.options import BOUNDING, Request


def open_choices(request: Request) -> dict[str, Any]:
    """The fields of an `Analysis` that even a saved bound leaves open."""
    question = NamedQuestion(
        request.by, request.unit_weight, request.denominator, request.take_up, request.relative
    )
    return {"question": question, **request.arguments("missing", "confidence_level")}


def analyses(
    request: Request, experiment: Experiment, table: Table, ids: pd.Index
) -> list[tuple[Analysis, pd.Series | None]]:
    """An analysis for each contrast, with its design's assignment. `ids` are those of the rows.

    The assignments differ only in a confounded factorial, whose terms each renumber the arms.
    """
    design = experiment.design
    z = experiment.assignment
    shared = Analysis(
        design,
        covariates=read_adjustment(request, table, ids),
        units=_units(request, table, ids),
        rng=request.seed or 0,
        **open_choices(request),
        **request.arguments("estimator", "min_probability", "draws", *BOUNDING.names),
        **request.workers,
    )
    implied = any(row.implied_by in request.given for row in catalogue.MAPPINGS.values())
    if not (request.contrast or implied):
        if experiment.factorial is not None and z is not None:
            request.refuse(["exposure", *catalogue.MAPPING_OPTIONS], "a factorial has no network")
            return list(experiment.factorial.terms(shared, z))
        if request.joint_test and not experiment.binary:
            pairs = tuple((b, a) for a, b in combinations(experiment.arms, 2))
            request = replace(request, contrast=pairs)
    timeline = periods.known_timeline(design)
    population = Population(design.labels, experiment.arms, experiment.binary, table, ids, timeline)
    return [
        (replace(shared, exposure=exposure, contrast={first: 1.0, second: -1.0}), z)
        for exposure, (first, second) in catalogue.contrasts_for(request, population)
    ]


def measurements(
    request: Request, table: Table, ids: pd.Index, labels: pd.Index | None = None
) -> Measurements:
    """The outcomes and the question's columns, in the order of `labels`, with no assignment yet."""
    order = np.arange(len(ids)) if labels is None else match_labels(ids, labels, "The table")
    columns: dict[str, Any] = {}
    if request.by:
        by = sources.column_names(table, request.by)
        sources.require_earlier(request, table, by, "define subgroups")
        columns["by"] = sources.groups(table, request.by, complete=False, titled=True).iloc[order]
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


@contextmanager
def unexposable_remedy(request: Request) -> Iterator[None]:
    """Say how a table leaves out the units that can never get a contrasted exposure."""
    try:
        yield
    except UnexposableError as error:
        if not error.cause:
            raise
        remedy = f"Add {option('drop_unexposable', True)}"
        if request.subset is not None:
            remedy = f"Take them out of {option('subset')}"
        raise UnexposableError(
            f"{error.cause} {remedy} to estimate the effect on the other units; the ones left "
            "out still count in the design, and still expose their neighbours."
        ) from None


def read_adjustment(request: Request, table: Table, ids: pd.Index) -> pd.DataFrame | None:
    """The covariates that the request asks its estimator to adjust for."""
    named = [*request.covariates, *request.categorical]
    sources.require_earlier(request, table, named, "be a covariate")
    found = sources.covariates(request, table, ids)
    if found is not None and not as_estimator(request.estimator).fits_model:
        raise InputError(
            f"The estimator {request.estimator} does not use covariates. Choose one that does, "
            f"such as {option('estimator', 'adjusted')} or {option('estimator', 'greg')}, which "
            "suit any design."
        )
    return found


def _units(request: Request, table: Table, ids: pd.Index) -> pd.Series | str | None:
    """The units that the estimand covers, as `Problem` takes them."""
    if request.subset is None:
        return "exposable" if request.drop_unexposable or request.min_probability else None
    reason = f"{option('subset')} says which units to cover"
    request.refuse(["drop_unexposable", "min_probability"], reason)
    sources.require_earlier(request, table, [request.subset], "choose the units")
    return pd.Series(read_mask(table, request.subset), ids)
