"""What was observed in one experiment, and how that is shown to the checks in `advice`."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from designs.arrays import Bools, Floats, Ints
from designs.errors import InputError, concerning, counted
from designs.exposures.mappings import exposure_for
from designs.inputs import as_column, labels_of, shared_labels
from designs.messages import option
from designs.precision import warn_if_rounded
from optvb.advice.assignment import review
from optvb.advice.assignment.facts import Conditioned, Facts, covariates_of, fixed_by, index_columns
from optvb.advice.values import COVARIATE, Column
from optvb.analysis.recipe import Analysis, NamedQuestion

_MOST_SUBGROUPS = 200
_LARGEST = {"denominator": 1e150, "take_up": 1e75}
"""A denominator is squared, and take-up is raised to the fourth power. Weights can be any size."""
_ROLES = {"unit_weight": "weight", "denominator": "denominator", "take_up": "take-up"}


@dataclass(frozen=True)
class Measurements:
    """Columns in the design's order of units. A value may be missing where it is not needed."""

    outcomes: Mapping[str, Any]
    assignment: Any
    columns: Mapping[str, Any]
    """The values of the columns that the question names, under the names of its fields."""
    where: Callable[[Bools], str]
    """What a message calls the first of some units, such as its line in a file."""
    spell: Callable[[str], str] | None = None
    """How a message writes the outcome that it concerns, if there could be doubt."""
    arms: pd.Categorical | None = None
    """Each unit's arm by name, if those that lack an outcome are left out and counted."""
    harmless: Mapping[str, Bools] = field(default_factory=dict)
    """For each outcome, the units whose blanks are no reason to leave them out."""

    def about(self, outcome: str) -> AbstractContextManager[None]:
        """Name this outcome in the messages from within, if there could be doubt."""
        return concerning(f"outcome {self.spell(outcome)}") if self.spell else nullcontext()

    def blank(self, outcome: str) -> Bools:
        """The units that lack an outcome, or something else that was measured with it."""
        measured = [self.outcomes[outcome], *map(self.columns.get, ("denominator", "take_up"))]
        return np.any([pd.isna(column) for column in measured if column is not None], axis=0)

    def absent(self, outcome: str) -> Bools:
        """The units that are left out for their blanks."""
        blank = self.blank(outcome)
        return blank & ~self.harmless[outcome] if outcome in self.harmless else blank

    def checked(self, question: NamedQuestion, covered: Bools, seen: Bools) -> dict[str, Floats]:
        """The columns of a `Measure`, with zeros for the units that are not needed.

        Weights are needed for the `covered` units, and the others for those that are `seen`.
        """
        found = {}
        drop = f"Supply it, or leave such rows out with {option('missing', 'drop')}."
        if (weights := self.columns.get("unit_weight")) is not None:
            fine = np.isfinite(weights) & (weights >= 0)
            remedy = "Give each unit a weight of 0 or more."
            self._require(question.unit_weight, covered & ~fine, "negative or missing", remedy)
            found["weights"] = np.where(covered, weights, 0)
        for name in ("denominator", "take_up"):
            if (column := self.columns.get(name)) is not None:
                bad = seen & ~np.isfinite(column)
                self._require(getattr(question, name), bad, "missing or infinite", drop)
                found[name] = np.where(seen, column, 0)
                sizes = np.abs(found[name])
                bad = sizes > _LARGEST[name] if sizes.max() > 1 / _LARGEST[name] else sizes > 0
                fault = "too large or too small to compute with"
                self._require(getattr(question, name), bad, fault, "Rescale the column.")
        if question.relative and "take_up" in found:
            remedy = f"With {option('relative', True)}, take-up must be yes or no."
            bad = ~np.isin(found["take_up"], (0, 1))
            self._require(question.take_up, bad, "not 0 or 1", remedy)
        return found

    def subgroups(self, question: NamedQuestion, covered: Bools) -> dict[str, Bools]:
        """Each subgroup's covered units, in the order of the categories, numbers or text."""
        labels = pd.Series(self.columns["by"])
        remedy = (
            f"Give those units a label of their own, or leave them out with {option('subset')}."
        )
        self._require(question.by, covered & labels.isna().to_numpy(), "missing", remedy)
        codes = np.full(len(covered), -1)
        codes[covered], names = pd.factorize(labels[covered], sort=True)
        if names.dtype.kind == "f":
            warn_if_rounded(names.to_numpy(), repr(question.by))
        if len(names) > _MOST_SUBGROUPS:
            raise InputError(
                f"{option('by', question.by)} makes {len(names):,} subgroups, and at most "
                f"{_MOST_SUBGROUPS} can be reported. Cut it into a few bins first."
            )
        if len(set(map(str, names))) < len(names):
            raise InputError(f"{question.by!r} has a label both as text and as a number. Use one.")
        numbers = pd.to_numeric(pd.Series(names, dtype=object), errors="coerce")
        is_sorted = numbers.isna().any() or isinstance(labels.dtype, pd.CategoricalDtype)
        order = range(len(names)) if is_sorted else np.argsort(numbers.to_numpy())
        return {str(names[k]): codes == k for k in order}

    def _require(self, name: str | None, bad: Bools, fault: str, remedy: str) -> None:
        if bad.any():
            raise InputError(
                f"{self.where(bad)}: {name!r} is {fault} "
                f"({counted(int(bad.sum()), 'such cell')}). {remedy}"
            )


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

    `subset` is the name of the column that chose the units, if it has one. Every door comes here
    once, so the covariates are also searched for codes.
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
    for column in found:
        if column.role == "covariates" and column.values.dtype.kind in "iuf":
            numbers = column.values.to_numpy(float, na_value=np.nan)
            COVARIATE.review(Column("covariate", column.name, numbers))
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
