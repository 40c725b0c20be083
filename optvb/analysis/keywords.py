"""The keywords that `analyze`, `compare` and `simulate` share, as the fields of an `Analysis`."""

from collections.abc import Iterable, Mapping
from dataclasses import fields
from difflib import get_close_matches
from typing import Any

import numpy as np

from designs.errors import InputError, listing, show
from designs.messages import option
from optvb.analysis.recipe import Analysis, NamedQuestion
from optvb.bounds.bound import Bound
from optvb.estimators.missing import fill_missing

COLUMNS = ("by", "unit_weight", "denominator", "take_up")
"""The keywords that give a question one value for each unit."""

_OPEN = {*COLUMNS, "relative", "missing", "confidence_level", "n_jobs", "progress", "client"}
"""What a ready bound leaves open."""
_FIELDS = {each.name for each in fields(Analysis)} - {"question", "term", "control", "ready"}
_KNOWN = _FIELDS | _OPEN | {"subset", "drop_unexposable", "fill_missing"}
_FLAGS = {"seed": "rng", "jobs": "n_jobs"}


class UnknownOptionError(InputError, TypeError):
    """A function was given a keyword that it does not have."""


def require_known(function: str, given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse a keyword that is not known, and name the nearest one that is."""
    known = sorted(known)
    for keyword in (keyword for keyword in given if keyword not in known):
        hint = f"Choose from {listing(known, len(known))}."
        if keyword in _FLAGS:
            hint = f"Use {_FLAGS[keyword]}=."
        elif nearest := get_close_matches(keyword.lower(), known, 1, cutoff=0.7):
            hint = f"Did you mean {nearest[0]!r}?"
        raise UnknownOptionError(f"{function}() has no keyword {keyword!r}. {hint}")


def as_analysis(
    function: str, source: Any, keywords: Mapping[str, Any], own: Iterable[str] = ()
) -> Analysis:
    """The analysis of a design or a ready bound. The `function` has the keywords `own` besides."""
    require_known(function, keywords, [*_KNOWN - {"design"}, *own])
    given = {name: value for name, value in keywords.items() if value is not None}
    for name in ("relative", "drop_unexposable", "fill_missing"):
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
    chosen = [given.pop(name) for name in ("units", "subset") if name in given]
    chosen += ["exposable"] * bool(given.pop("drop_unexposable", False))
    if len(chosen) > 1:
        raise InputError(
            f"{option('units')}, {option('subset')} and {option('drop_unexposable', True)} each "
            "say which units to cover. Give one."
        )
    return Analysis(source, units=chosen[0] if chosen else None, question=question, **given)


def title_of(column: Any, default: str) -> str:
    """The name that a column carries, if it has one."""
    name = getattr(column, "name", None)
    return default if name in (None, "") else str(name)
