"""What an analysis found, and what it assumed."""

from dataclasses import dataclass

import numpy as np

from designs.arrays import Bools
from designs.errors import counted, listing
from designs.inputs import unit_names
from optvb.analysis.attrition import Dropped
from optvb.analysis.measurements import Measurements
from optvb.analysis.recipe import Analysis, NamedQuestion
from optvb.analysis.run import Estimated
from optvb.inference.result import Answer, Result, in_a_series
from optvb.problem.problem import Problem


@dataclass(frozen=True)
class Assumptions:
    """What was assumed, and which units are covered."""

    design: str
    exposure: str
    units: int
    left_out: list[str]
    fingerprint: str | None = None
    """That of a saved bound."""
    covariates: list[str] | None = None
    """What the estimator adjusts for, with a name such as town=Bern for each category."""
    adjusted_for: list[str] | None = None
    """For the estimator "adjusted": what the design knows, in words, and then the covariates."""
    average: str | None = None
    """How the units are weighted in the average effect, if "adjusted" weights them unequally."""

    @classmethod
    def of(cls, problem: Problem, design: str, covered: Bools | None = None) -> "Assumptions":
        """`design` is in words. `covered` has the units that count, if only some do."""
        experiment = problem.experiment
        estimator = experiment.estimator
        outside = np.logical_not(problem.units if covered is None else covered)
        given = getattr(getattr(estimator, "basis", None), "given", ())
        return cls(
            design,
            str(problem.exposure),
            len(outside),
            list(map(str, unit_names(experiment.estimand.labels, np.flatnonzero(outside)))),
            covariates=list(map(str, given)) if estimator.fits_model else None,
            adjusted_for=list(estimator.adjusted_for) if estimator.uses_design else None,
            average=estimator.emphasis_in_words,
        )

    def fields(self) -> dict[str, str]:
        """The assumptions, under their headings."""
        fields = {"Design": self.design, "Exposure": self.exposure}
        if self.adjusted_for is not None:
            terms = in_a_series(self.adjusted_for) or "nothing, as the design knows nothing more"
            fields["Model"] = f"adjusted for {terms}"
        elif self.covariates is not None:
            fields["Covariates"] = listing(self.covariates) or "none"
        if self.average:
            fields["Average"] = self.average
        if self.fingerprint:
            fields["Bound"] = f"fingerprint {self.fingerprint}"
        return fields

    def coverage(self) -> str:
        """The units that the estimand covers, in words."""
        text = counted(self.units - len(self.left_out), "unit")
        return f"{text}\nleft out: {listing(self.left_out)}" if self.left_out else text


@dataclass(frozen=True)
class EstimandWording:
    """What a question estimates, in the table's own terms."""

    before: str = "the average effect on "
    after: str = ""
    """The outcome's name goes between these two."""
    divisor: str = ""
    """What the effect is divided by."""
    notes: tuple[str, ...] = ()
    """What a reader must know of the estimand."""

    @classmethod
    def of(cls, question: NamedQuestion, *, factorial: bool = False) -> "EstimandWording":
        before, after, divisor, notes = cls.before, "", "", []
        if question.denominator:
            before = "the effect on the sum of "
            after = f" over the sum of {question.denominator!r}"
        if question.take_up:
            before = f"the effect of {question.take_up!r} on "
            after = " among compliers"
            divisor = f"the effect on {question.take_up!r}"
            notes.append(
                f"This assumes that assignment changes the outcome only through "
                f"{question.take_up!r}, and moves every unit's take-up in the same direction."
            )
        if question.unit_weight:
            after += f", weighted by {question.unit_weight!r}"
        if question.relative:
            control = f"the control {'ratio' if question.denominator else 'mean'}"
            divisor = "their control mean times their share" if question.take_up else control
            after += f", as a share of {'their control mean' if question.take_up else control}"
        if factorial:
            notes.append(
                "A main effect is averaged equally over the other factors' levels. An interaction "
                "is a difference of such differences."
            )
        return cls(before, after, divisor, tuple(notes))

    def estimand(self, outcome: str) -> str:
        return f"{self.before}{outcome}{self.after}"


@dataclass(frozen=True)
class Finding:
    """The result for one outcome and one contrast, within one subgroup if there are several."""

    setting: Assumptions
    result: Result
    baseline: Result | None = None
    """The same under the Aronow–Samii bound."""
    rival: Result | None = None
    """The usual analysis of clusters, which the table then shows in place of `baseline`."""
    dropped: Dropped | None = None
    """The rows without an outcome, if they were to be left out."""
    wording: EstimandWording = EstimandWording()
    subgroup: str | None = None
    """Its label, or "b - a" for the difference between two."""
    is_difference: bool = False


def findings_of(
    analysis: Analysis, data: Measurements, estimated: Estimated, design: str
) -> list[Finding]:
    """Each result for one outcome, with what it assumed. `design` describes the design."""
    setting = Assumptions.of(estimated.problem, design, estimated.covered)
    wording = EstimandWording.of(analysis.question, factorial=analysis.control is not None)
    found = []
    for result in estimated.results:
        part = (result.subgroup, result.is_difference) if isinstance(result, Answer) else ()
        dropped = data.dropped.get(result.outcome)
        found.append(Finding(setting, result, None, None, dropped, wording, *part))
    return found
