"""The keywords that `analyze`, `compare` and `simulate` share, as an analysis and its data."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from designs.errors import InputError, listing, show
from designs.inputs import as_column, as_floats, labels_of, shared_labels, unit_names
from designs.messages import option
from optvb.analysis.measurements import Measurements
from optvb.analysis.recipe import Analysis, NamedQuestion
from optvb.bounds.bound import Bound
from optvb.errors import UnknownOptionError, require_known
from optvb.estimators.missing import fill_missing

COLUMNS = ("by", "unit_weight", "denominator", "take_up")
"""The keywords that give a question one value for each unit."""

_OPEN = {*COLUMNS, "relative", "missing", "confidence_level", "n_jobs", "progress", "client"}
"""What a ready bound leaves open."""
_FIELDS = {each.name for each in fields(Analysis)} - {"question", "term", "control", "ready"}
_KNOWN = _FIELDS | _OPEN | {"subset", "fill_missing"}


def as_analysis(
    function: str, source: Any, keywords: Mapping[str, Any], own: Iterable[str] = ()
) -> Analysis:
    """The analysis of a design or a ready bound. The `function` has the keywords `own` besides."""
    if "frequency" in keywords:
        raise UnknownOptionError(
            f"{function}() takes a value for each unit of its design. For rows that stand for "
            f"several units, use optvb.effects with {option('frequency', 'COL')}."
        )
    require_known(function, keywords, [*_KNOWN - {"design"}, *own])
    given = {name: value for name, value in keywords.items() if value is not None}
    for name in ("relative", "fill_missing"):
        if not isinstance(switch := given.get(name, False), bool | np.bool_):
            raise InputError(f"{name} must be True or False, not {show(switch)}.")
    titles = {name: title_of(given.pop(name), name) for name in COLUMNS if name in given}
    question = NamedQuestion(**titles, relative=given.pop("relative", False))
    if isinstance(source, Bound):
        if fixed := [option(name) for name in given if name not in _OPEN]:
            raise InputError(
                f"A Bound brings its own estimator and options. Leave out {', '.join(fixed)}, or "
                "pass its design in its place."
            )
        return Analysis.of_bound(source, question=question, **given)
    if given.pop("fill_missing", False):
        if "covariates" not in given:
            raise InputError(f"Leave out {option('fill_missing')}: there are no covariates.")
        given["covariates"] = fill_missing(given["covariates"])
    if "subset" in given and "units" in given:
        raise InputError(f"{option('subset')} is another name for {option('units')}. Give one.")
    units = given.pop("subset", given.pop("units", None))
    return Analysis(source, units=units, question=question, **given)


def as_measurements(
    analysis: Analysis,
    outcomes: dict[str, Any],
    assignment: Any,
    options: Mapping[str, Any],
    spell: Callable[[str], str] | None = None,
) -> Measurements:
    """The data in the design's order, matched by label wherever there are labels.

    A simulation has only the question's columns, and neither outcomes nor an assignment.
    """
    if analysis.question == NamedQuestion() and analysis.missing == "error":
        return Measurements(outcomes, assignment, {}, str, spell)  # `observe` lines these up
    asked = {name: options[name] for name in COLUMNS if options.get(name) is not None}
    labels = analysis.labels
    if labels is None:
        given = {f"outcome {show(name)}": values for name, values in outcomes.items()} | asked
        given |= {"assignment": assignment, "units": analysis.units}
        given |= {"covariates": analysis.covariates}
        labels = shared_labels(**{name: labels_of(values) for name, values in given.items()})

    def lined_up(values: Any, name: str) -> Any:
        if isinstance(values, str):
            raise InputError(
                f"{name} must hold one value per unit. To name a column, use optvb.effects."
            )
        column = as_column(values, name, analysis.design.n, labels)
        if name == "by" and getattr(kind := getattr(values, "dtype", None), "ordered", False):
            return pd.Categorical(column, dtype=kind)
        return column if name in ("by", "assignment") else as_floats(column, name)

    return Measurements(
        {name: lined_up(values, "outcome") for name, values in outcomes.items()},
        analysis.design.check(pd.Series(lined_up(assignment, "assignment"), labels))
        if outcomes
        else None,
        {name: lined_up(values, name) for name, values in asked.items()},
        lambda bad: f"Unit {listing(unit_names(labels, np.flatnonzero(bad)[:1]))}",
        spell,
    )


def title_of(column: Any, default: str) -> str:
    """The name that a column carries, if it has one."""
    name = getattr(column, "name", None)
    return default if name in (None, "") else str(name)
