"""The keywords that `analyze`, `compare` and `simulate` share, as the fields of an `Analysis`."""

from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from designs.errors import InputError, show
from designs.messages import option
from optvb.analysis.recipe import Analysis, NamedQuestion
from optvb.bounds.bound import Bound
from optvb.errors import require_known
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
    if given.pop("fill_missing", False) and "covariates" in given:
        given["covariates"] = fill_missing(given["covariates"])
    if "subset" in given and "units" in given:
        raise InputError(f"{option('subset')} is another name for {option('units')}. Give one.")
    units = given.pop("subset", given.pop("units", None))
    return Analysis(source, units=units, question=question, **given)


def title_of(column: Any, default: str) -> str:
    """The name that a column carries, if it has one."""
    name = getattr(column, "name", None)
    return default if name in (None, "") else str(name)
