"""Which blanks matter to a contrast, and how many units each of its results loses to them."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from designs.arrays import Bools, Ints
from designs.errors import InputError, counted, listing, warn
from designs.exposures.mappings import exposure_for
from designs.messages import option
from optvb.advice.values import ATTRITION, Column, require_recorded
from optvb.analysis.measurements import Measurements, named_columns
from optvb.analysis.recipe import Analysis
from optvb.estimators.estimand import as_contrast, as_mask
from optvb.estimators.linear import as_estimator
from optvb.problem.problem import Problem
from optvb.questions.asking import compared

ASSUMPTION = (
    "This assumes that treatment does not change whose outcome is missing. The effect is that on "
    "the units that have one."
)


@dataclass(frozen=True)
class Dropped:
    """How many rows of each arm were left out for one outcome."""

    missing: dict[str, int]
    assigned: dict[str, int]

    @classmethod
    def count(cls, absent: Bools, arms: pd.Categorical, among: Bools) -> "Dropped":
        """From a flag and an arm for each row, `among` some of the rows."""
        if absent.all():
            raise InputError("The outcome is missing in every row. Check its column.")
        names = list(arms.categories)
        missing = np.bincount(arms.codes[absent & among], minlength=len(names)).tolist()
        assigned = np.bincount(arms.codes[among], minlength=len(names)).tolist()
        return cls(dict(zip(names, missing, strict=True)), dict(zip(names, assigned, strict=True)))

    @property
    def total(self) -> int:
        return sum(self.missing.values())

    def __str__(self) -> str:
        if len(self.assigned) == 1:
            return f"{self.total:,} of {counted(sum(self.assigned.values()), 'row')} left out."
        sizes = {arm: size for arm, size in self.assigned.items() if size}
        parts = (f"{self.missing[arm]:,} of {size:,} in arm {arm}" for arm, size in sizes.items())
        return f"{counted(self.total, 'row')} left out: {', '.join(parts)}."


@dataclass(frozen=True)
class Reach:
    """The units that a contrast is about, and what each was exposed to."""

    covered: Bools
    """The units that were chosen, before any is left out for its chances or its blanks."""
    exposures: Ints
    contrasted: Mapping[Hashable, int]
    """The number in `exposures` of each level that the contrast names."""

    @classmethod
    def of(cls, analysis: Analysis, assignment: Ints) -> "Reach":
        design = analysis.design
        exposure = exposure_for(design, analysis.exposure)
        if analysis.ready is None:
            contrast = as_contrast(analysis.contrast, exposure.levels, not exposure.interferes)
            covered = as_mask(analysis.units, design.n, analysis.labels)
        else:
            contrast = dict(analysis.ready.problem.contrast or {})
            covered = np.asarray(analysis.ready.problem.units)
        return cls(
            np.ones(design.n, bool) if covered is None else covered,
            exposure.level_codes(design.check(assignment)[None])[0],
            {level: exposure.levels.index(level) for level in contrast},
        )

    @property
    def used(self) -> Bools:
        """The units whose outcomes the estimate is computed from."""
        return self.covered & np.isin(self.exposures, list(self.contrasted.values()))

    def harmless(self, blank: Bools) -> Bools:
        """The blanks that are no reason to take a unit out of the estimand.

        All are harmless if the estimate needs none of them. Otherwise, those are that fill a whole
        exposure outside the contrast, such as the wash-out periods: nobody was measured there, so
        they do not tell who would have responded.
        """
        if not (blank & self.used).any():
            return blank
        is_measured = np.bincount(self.exposures, self.covered & ~blank) > 0
        return blank & self.covered & ~self.used & ~is_measured[self.exposures]


def for_contrast(analysis: Analysis, data: Measurements) -> Measurements:
    """The data, with the blanks that this contrast can do without marked as harmless."""
    blanks = {name: data.blank(name) for name in data.outcomes if analysis.missing == "drop"}
    if not any(blank.any() for blank in blanks.values()):
        return data
    if analysis.ready is None:
        estimator = as_estimator(analysis.estimator)
    else:
        estimator = analysis.ready.problem.experiment.estimator
    if not estimator.linearizable:  # a function may weight exposures outside its contrast
        return data
    reach = Reach.of(analysis, data.assignment)
    return replace(data, harmless={name: reach.harmless(x) for name, x in blanks.items()})


def with_attrition(
    data: Measurements, arms: list[str], contrasts: Iterable[tuple[Analysis, Ints]]
) -> Measurements:
    """Name the arms for the counts of lost units, and warn if they lose different shares.

    `contrasts` has each analysis with its assignment. A blank counts if it matters to any of them.
    """
    data = replace(data, arms=pd.Categorical.from_codes(data.assignment, arms))
    views = [for_contrast(analysis, replace(data, assignment=z)) for analysis, z in contrasts]
    for name in data.outcomes:
        absent = np.any([view.absent(name) for view in views], axis=0)
        with data.about(name):
            lost = Dropped.count(absent, data.arms, absent | ~data.blank(name))
            ATTRITION.review(lost.missing, lost.assigned, str(lost))
    return data


def review_respondents(problem: Problem, data: Measurements, name: str) -> None:
    """Horvitz–Thompson divides by the number of respondents, which harmless blanks can hide."""
    if problem.experiment.estimator.has_residuals or name not in data.harmless:
        return
    unknown = int((data.harmless[name] & np.asarray(problem.units)).sum())
    if unknown and data.absent(name).any():
        warn(
            f"No outcome was measured for the {counted(unknown, 'unit')} outside the contrast, and "
            "they all count as units that would have had one. Horvitz–Thompson divides by that "
            "number, so it is too near zero if some would not. Use "
            f"{option('estimator', 'hajek')}.",
            kind="unknown_respondents",
        )


def lost_by_subgroup(
    absent: Bools, chosen: Bools, by: pd.Series, arms: pd.Categorical, subgroups: list[str]
) -> list[Dropped]:
    """The units that each subgroup lost, and then each difference between two.

    `subgroups` are those that are left among the `chosen` units. Any other is named in a warning.
    """
    codes = np.full(len(chosen), -1)
    codes[chosen], distinct = pd.factorize(by[chosen])
    members: dict[str, Bools] = defaultdict(lambda: np.zeros_like(chosen))
    members.update({str(label): codes == k for k, label in enumerate(distinct)})
    if emptied := [name for name in members if absent[members[name]].all()]:
        count = sum(int(members[name].sum()) for name in emptied)
        warn(
            f"Subgroup {listing(emptied)} has no outcome in any of its {counted(count, 'row')}, so "
            "it has no estimate, and is left out of the comparisons.",
            kind="empty_subgroup",
        )
    sets = [members[name] for name in subgroups]
    sets += [members[later] | members[earlier] for later, earlier in compared(subgroups)]
    return [Dropped.count(absent, arms, among) for among in sets]


def require_comparison(analysis: Analysis, data: Measurements) -> None:
    """Refuse a column that is blank under a whole exposure, before any row is left out for it."""
    measured = named_columns(analysis.question, data)
    measured.pop("unit_weight", None)
    if analysis.missing == "drop":
        measured |= {f"outcome {k}": Column("outcome", k, y) for k, y in data.outcomes.items()}
    if not (gapped := [column for column in measured.values() if pd.isna(column.values).any()]):
        return
    reach = Reach.of(analysis, data.assignment)
    has_outcome = np.any([pd.notna(y) for y in data.outcomes.values()], axis=0)
    for column in gapped:
        among = reach.covered if column.role == "outcome" else reach.covered & has_outcome
        require_recorded(column.among(among), reach.exposures[among], reach.contrasted)
