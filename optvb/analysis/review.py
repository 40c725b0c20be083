"""Show what an analysis knows to the checks of its assignment and of its columns, in `advice`."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from designs.arrays import Ints
from designs.errors import InputError
from designs.exposures.mappings import exposure_for
from designs.inputs import as_column, labels_of, shared_labels
from optvb.advice.assignment import review
from optvb.advice.assignment.facts import Conditioned, Facts, covariates_of, fixed_by, index_columns
from optvb.advice.values import Column
from optvb.analysis.measurements import Measurements
from optvb.analysis.recipe import Analysis, NamedQuestion

_ROLES = {"unit_weight": "weight", "denominator": "denominator", "take_up": "take-up"}


def asked_of(question: NamedQuestion, data: Measurements) -> list[Conditioned]:
    """The columns of a question that treatment must not have changed."""
    return [
        Conditioned(role, name, pd.Series(data.columns[role]))
        for role in ("by", "unit_weight")
        if (name := getattr(question, role))
    ]


def facts_of(
    analysis: Analysis, data: Measurements, assignment: Ints, subset: str | None = None
) -> Facts:
    """The assignment, its timeline, and the columns that the analysis conditions on.

    `subset` is the name of the column that chose the units, if it has one.
    """
    design = analysis.design
    labels = analysis.labels
    found = asked_of(analysis.question, data)
    if analysis.ready is not None:
        found += fixed_by(analysis.ready.problem.experiment)
    if not (analysis.units is None or isinstance(analysis.units, str)):
        chosen = pd.Series(as_column(analysis.units, "units", design.n, labels))
        found.append(Conditioned("subset" if subset else "units", subset or "units", chosen))
    found += covariates_of(analysis.covariates, labels, design.n)
    timeline = design.structure.timeline or exposure_for(design, analysis.exposure).timeline
    return Facts(design, assignment, found, timeline=timeline)


def review_arrays(analysis: Analysis, data: Measurements, outcome: Any, assignment: Any) -> None:
    """Check the assignment at a door for arrays, which shows no column but their index."""
    design = analysis.design
    with suppress(InputError):  # the analysis refuses such data next, and says why in full
        labels = analysis.labels
        if labels is None:
            given = {name: labels_of(values) for name, values in data.outcomes.items()}
            labels = shared_labels(**given | {"the assignment": labels_of(assignment)})
        arms = design.check(
            pd.Series(as_column(assignment, "assignment", design.n, labels), labels)
        )
        seen = facts_of(analysis, data, arms)
        review(replace(seen, columns=index_columns(design, outcome, assignment)))


def named_columns(question: NamedQuestion, data: Measurements) -> dict[str, Column]:
    """The numeric columns that a question names, by their options."""
    return {
        option: Column(role, getattr(question, option), data.columns[option])
        for option, role in _ROLES.items()
        if data.columns.get(option) is not None
    }
