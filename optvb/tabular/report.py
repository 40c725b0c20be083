"""What an analysis found and assumed, as text for people or as a record for programs."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from designs.arrays import Bools
from designs.errors import InputError, counted, listing
from designs.inputs import unit_names
from designs.messages import Message, option
from optvb.analysis.blanks import ASSUMPTION, Dropped
from optvb.analysis.recipe import Analysis, NamedQuestion
from optvb.analysis.run import Estimated
from optvb.bipartite.result import ErlResult
from optvb.certificate import Certificate
from optvb.display.export import to_latex, to_markdown
from optvb.display.numbers import beside, interval, percent
from optvb.display.page import Page
from optvb.display.rows import Tabulated, interval_notes
from optvb.inference.result import Answer, Result, in_a_series
from optvb.problem.problem import Problem
from optvb.tabular.wording import as_flags, as_keywords

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Speller = Callable[[str], str]
"""Puts a message's options in a front end's own words."""

ADJUSTMENTS = {
    "holm": "Holm's p-values, and Bonferroni's simultaneous intervals",
    "bonferroni": "Bonferroni's p-values and simultaneous intervals",
    "bh": "Benjamini and Hochberg's p-values, for the false discovery rate",
    "by": "Benjamini and Yekutieli's p-values, for the false discovery rate",
    None: f"not for multiplicity, which needs {option('adjust')}",
}
"""The allowances for multiplicity, in words."""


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
        outside = ~np.asarray(problem.units if covered is None else covered)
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
class ReportedEstimate:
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
    own_dropped: Dropped | None = None
    """The part of `dropped` that is in the subgroup, or in either one of a difference."""

    @property
    def lost(self) -> Dropped | None:
        """The rows that this very estimate is without."""
        return self.own_dropped or self.dropped


def findings_of(analysis: Analysis, estimated: Estimated, design: str) -> list[ReportedEstimate]:
    """Each result for one outcome, with what it assumed. `design` describes the design."""
    setting = Assumptions.of(estimated.problem, design, estimated.covered)
    wording = EstimandWording.of(analysis.question, factorial=analysis.control is not None)
    found = []
    for result, own in zip_longest(estimated.results, estimated.own_dropped or []):
        part = (result.subgroup, result.is_difference, own) if isinstance(result, Answer) else ()
        dropped = estimated.dropped
        found.append(ReportedEstimate(setting, result, None, None, dropped, wording, *part))
    return found


@dataclass(frozen=True)
class Departure:
    """One way in which an analysis differs from its plan."""

    kind: str
    """The option that differs, or "units_lost" or "changed_values"."""
    text: str


@dataclass(frozen=True)
class Adherence:
    """The plan that an analysis carried out, and how closely."""

    fingerprint: str
    departures: tuple[Departure, ...]
    names_outcomes: bool

    def fields(self) -> list[tuple[str, str]]:
        """The same under headings, for people."""
        plan = f"fingerprint {self.fingerprint}"
        if not self.names_outcomes:
            plan += "\nIt names no outcome, so it did not fix which are analysed."
        departures = "\n".join(each.text for each in self.departures)
        return [("Plan", plan), ("Departures", departures or "none")]

    def record(self) -> dict[str, Any]:
        """The same in plain values, for JSON."""
        return asdict(self) | {"departures": list(map(asdict, self.departures))}


@dataclass(frozen=True)
class AnalysisReport:
    """All the findings of one analysis."""

    findings: list[ReportedEstimate]
    adjust: str | None
    as_table: bool
    """Whether they are shown together, one a row. Otherwise there is one, shown in full."""
    joint_test: bool = False
    adherence: Adherence | None = None

    @cached_property
    def tidy(self) -> pd.DataFrame:
        findings = self.findings
        table = _tabulate([finding.result for finding in findings], self.adjust)
        if findings[0].subgroup is not None:
            table = table.drop(columns="subgroup", errors="ignore")
            table.insert(1, "subgroup", [finding.subgroup for finding in findings])
        if findings[0].dropped is not None:
            table["dropped"] = [each.lost.total if each.lost else 0 for each in findings]
        if self.joint_test:
            table["p_joint"] = [self._joint[each.result.outcome]["p_value"] for each in findings]
        if self.adherence:
            table["plan"] = self.adherence.fingerprint
            table["departures"] = " ".join(each.text for each in self.adherence.departures)
        return table

    def record(self) -> dict[str, Any]:
        """The findings in plain values, for JSON."""
        rows = list(map(_record, self.findings))
        plan = {"plan": self.adherence.record()} if self.adherence else {}
        if not self.as_table:
            return rows[0] | plan
        adjusted = [{name: _finite(x) for name, x in row.items()} for row in self._adjusted]
        joint = {"joint_tests": list(self._joint.values())} if self.joint_test else {}
        results = list(map(dict.__or__, rows, adjusted))
        return {"adjust": self.adjust, "results": results, **joint, **plan}

    def page(self, spell: Speller) -> Page:
        """The findings for people."""
        page = self._several(spell) if self.as_table else _one(self.findings[0], spell)
        plan = self.adherence.fields() if self.adherence else []
        return replace(page, above=[*plan, *page.above])

    @property
    def _adjusted(self) -> list[dict[str, float]]:
        """For each row, the figures that allow for multiplicity."""
        names = [name for name in self.tidy if name.endswith("_adjusted")]
        return [{name: row[name] for name in names} for row in self.tidy.to_dict("records")]

    @cached_property
    def _joint(self) -> dict[str, dict[str, Any]]:
        """For each outcome, Bonferroni's test that all its effects are zero.

        Separate bounds say nothing of how estimates covary, and this test holds however they do.
        """
        p_values: dict[str, list[float]] = {}
        for finding in self.findings:
            if not finding.is_difference:  # those are zero if the subgroups' effects are
                p_values.setdefault(finding.result.outcome, []).append(finding.result.p_value)
        return {
            name: {"outcome": name, "effects": len(p), "p_value": min(len(p) * min(p), 1.0)}
            for name, p in p_values.items()
        }

    def _several(self, spell: Speller) -> Page:
        findings = self.findings
        first = findings[0].result
        more = ["Adjusted p", "Simultaneous"][: min(len(self._adjusted[0]), 2)]
        labels = ["Contrast", "Outcome", "Subgroup"][: 2 + (findings[0].subgroup is not None)]
        rows = [[*labels, "Estimate", *_headings(first), *more]]
        for finding, figures in zip(findings, self._adjusted, strict=True):
            result = finding.result
            names = [result.term, result.outcome, finding.subgroup or ""][: len(labels)]
            rows.append([*names, _estimate(result), *_cells(result)])
            if result.interval != "wald" and len(findings) > 1:
                rows[-1][-2] = f"* {rows[-1][-2]}"
            if figures:
                rows[-1].append(f"{figures['p_adjusted']:.3g}")
            if "conf_low_adjusted" in figures:
                ends = figures["conf_low_adjusted"], figures["conf_high_adjusted"]
                rows[-1].append(_interval(*ends, result.std_error))
        per_outcome = len({f.dropped.total for f in findings if f.dropped}) > 1
        covered = {
            f"{f.result.term}{f' on {f.result.outcome}' * per_outcome}": f.setting.coverage()
            for f in findings
        }
        proved = {f.result.term: certified(f.result.certificate, spell) for f in findings}
        methods = {
            f.result.term: f"{first.estimator}, with the {f.result.bound} bound" for f in findings
        }
        wording = findings[0].wording
        estimand = wording.estimand("each outcome")
        above = [
            *dict.fromkeys(item for f in findings for item in _assumed(f.setting, spell)),
            *[("Estimand", "\n".join([estimand, *wording.notes]))] * (wording != EstimandWording()),
            ("Covers", _by_term(covered)),
            *_missing(findings),
            ("Estimator", _by_term(methods)),
            ("Adjusted", spell(ADJUSTMENTS[self.adjust])),
        ]
        below = [
            *self._joint_in_words(),
            *_intervals_in_words(findings),
            ("Certified", f"{_by_term(proved)}\n{first.coverage_caveat}"),
        ]
        if hints := [f.result.hint for f in findings if f.result.hint]:
            rows_helped = (
                f"In {len(hints)} of the {len(findings)} rows, " if len(findings) > 1 else ""
            )
            better = option("estimator", "adjusted")
            below.insert(
                0, ("Hint", spell(f"{rows_helped}{better} would give a clearly narrower interval."))
            )
        return Page("Effects", above, rows, below, left=len(labels))

    def _joint_in_words(self) -> list[tuple[str, str]]:
        if not self.joint_test:
            return []
        lines = [
            f"{name}: p = {test['p_value']:.3g} for no effect in any of "
            f"{counted(test['effects'], 'comparison')}, by Bonferroni's rule"
            for name, test in self._joint.items()
        ]
        return [("Joint test", "\n".join(lines))]


class Effects(Tabulated):
    """The estimates of `effects`. It prints as `optvb analyze` does."""

    def __init__(self, report: AnalysisReport) -> None:
        self._report = report

    @property
    def results(self) -> list[Result]:
        """A `Result` for each row of `tidy`."""
        return [finding.result for finding in self._report.findings]

    @property
    def estimate(self) -> float:
        """The estimate, where there is only one."""
        return self._only.estimate

    @property
    def std_error(self) -> float:
        """The standard error, where there is only one estimate."""
        return self._only.std_error

    @property
    def p_value(self) -> float:
        """The two-sided p-value, where there is only one estimate."""
        return self._only.p_value

    def conf_int(self) -> tuple[float, float]:
        """Compute the confidence interval, where there is only one estimate.

        Returns
        -------
        tuple of float
            Its lower and upper ends.
        """
        return self._only.conf_int()

    def tidy(self) -> pd.DataFrame:
        """A row for each estimate.

        Returns
        -------
        pandas.DataFrame
            The columns that `compare` returns. A further question adds `quantity`, and `interval`
            for how that was found. `by` adds `subgroup`, `missing="drop"` adds the number of rows
            `dropped`, and `joint_test` adds each outcome's `p_joint`. `plan` adds its fingerprint
            under that name, and the `departures` from it in words.
        """
        return self._report.tidy.copy()

    def to_dict(self) -> dict[str, Any]:
        """Give the estimates, and all that they rest on, as plain values.

        Returns
        -------
        dict
            The object that `optvb analyze --json` prints.
        """
        return self._report.record()

    def to_markdown(self, *, digits: int = 3) -> str:
        """Write the estimates as a Markdown table.

        Parameters
        ----------
        digits : int, default 3
            The significant digits of each standard error.

        Returns
        -------
        str
            The table, with notes on what each interval rests on.
        """
        return to_markdown(self, digits=digits)

    def to_latex(self, *, digits: int = 3) -> str:
        """Write the estimates as a LaTeX table.

        Parameters
        ----------
        digits : int, default 3
            The significant digits of each standard error.

        Returns
        -------
        str
            A `tabular`, with notes on what each interval rests on.
        """
        return to_latex(self, digits=digits)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw each estimate with its interval.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from optvb.plots.estimates import intervals

        return intervals(self, ax=ax)

    def __repr__(self) -> str:
        return self._report.page(as_keywords).text()

    def _repr_html_(self) -> str:
        return self._report.page(as_keywords).html()

    @property
    def _only(self) -> Result:
        if len(results := self.results) > 1:
            raise InputError(
                f"There are {counted(len(results), 'estimate')}. Take them from .tidy(), or pick "
                "one of .results."
            )
        return results[0]


def _tabulate(results: list[Result], adjust: str | None) -> pd.DataFrame:
    """One row for each result, with the adjustments that `compare` describes."""
    table = pd.concat([result.tidy() for result in results], ignore_index=True)
    table["units"] = [sum(result.counts.values()) for result in results]
    for name in ["interval"] * ("interval" in table) + ["estimator", "bound", "confidence_level"]:
        table[name] = [getattr(result, name) for result in results]
    for name in ("basis", "linearized"):
        table[name] = [getattr(result.certificate, name) for result in results]
    if adjust is not None:
        table["adjust"] = adjust
        table["p_adjusted"] = _adjusted_p_values(table.p_value.to_numpy(), adjust)
    if adjust in ("holm", "bonferroni"):
        table[["conf_low_adjusted", "conf_high_adjusted"]] = [
            replace(r, confidence_level=1 - (1 - r.confidence_level) / len(results)).conf_int()
            for r in results
        ]
    return table


def _adjusted_p_values(p: np.ndarray, adjust: str) -> np.ndarray:
    if adjust in ("bh", "by"):
        from scipy.stats import false_discovery_control

        return false_discovery_control(p, method=adjust)
    adjusted = p * len(p)
    if adjust == "holm":
        order = np.argsort(p)
        adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)


def _missing(findings: list[ReportedEstimate]) -> list[tuple[str, str]]:
    """How many rows were left out, and what that assumes."""
    lines: dict[str, None] = {}
    for finding in findings:
        result = finding.result
        if not (finding.dropped and finding.dropped.total):
            continue
        alike = (
            f.dropped == finding.dropped for f in findings if f.result.outcome == result.outcome
        )
        name = result.outcome if all(alike) else f"{result.outcome}, for {result.term}"
        lines[f"{name}: {finding.dropped}"] = None
        if finding.own_dropped and finding.own_dropped.total and not finding.is_difference:
            lines[f"{name}, in subgroup {finding.subgroup}: {finding.own_dropped}"] = None
    if not lines:
        return []
    return [("Missing", "\n".join([*lines, ASSUMPTION]))]


def _intervals_in_words(findings: list[ReportedEstimate]) -> list[tuple[str, str]]:
    """How the intervals were found, where that is not the usual way."""
    answers = [f.result for f in findings if isinstance(f.result, Answer)]
    lines = []
    if any(answer.certificate.linearized for answer in answers):
        lines.append("Linearized by the delta method, with the bound on the linearized outcome.")
    unusual = [f.result for f in findings if f.result.interval != "wald"]
    mark = "* " * (len(findings) > 1)
    lines += dict.fromkeys(mark + note for x in unusual for note in interval_notes(x.interval))
    for answer in answers:
        if gap := answer.rejected:
            whose = ", ".join(filter(None, [answer.term, answer.outcome, answer.subgroup]))
            rejected = f"Only the values in {interval(*gap, answer.std_error, 3)} are rejected"
            lines.append(f"{rejected}{f' for {whose}' * bool(mark)}.")
    return [("Interval", "\n".join(lines))] * bool(lines)


def setting_record(setting: Assumptions) -> dict[str, Any]:
    """What was assumed, in plain values for JSON."""
    known = {name: value for name, value in vars(setting).items() if value is not None}
    return known | {"design": _as_command(setting.design)}


def _assumed(setting: Assumptions, spell: Speller) -> list[tuple[str, str]]:
    return [(heading, spell(text)) for heading, text in setting.fields().items()]


def _as_command(text: str) -> str:
    return as_flags(text, "analyze")


def certificate_record(certificate: Certificate) -> dict[str, Any]:
    """A certificate in plain values, for JSON."""
    return {"valid": certificate.valid, "basis": certificate.basis, **asdict(certificate)}


def certified(certificate: Certificate, spell: Speller) -> str:
    """What was proved and all that qualifies it. How it was solved is left to the record."""
    lines = certificate.in_words()
    if certificate.valid and certificate.gap is not None:
        lines = [
            f"A valid {'and admissible ' * bool(certificate.admissible)}bound that "
            f"{certificate.optimality_in_words}.",
            *(note for note in certificate.notes if Message(note).kind != "symmetry"),
            *certificate.basis_in_words(),
        ]
    return "\n".join(map(spell, lines))


def _record(finding: ReportedEstimate) -> dict[str, Any]:
    result = finding.result
    about = ("confidence_level", "term", "outcome", "estimator")
    return {
        **_figures(result),
        **{name: getattr(result, name) for name in about},
        **setting_record(finding.setting),
        "counts": {str(level): count for level, count in result.counts.items()},
        **({"aronow_samii": _figures(finding.baseline)} if finding.baseline else {}),
        **({"rival": _rival_record(finding.rival)} if finding.rival else {}),
        **({"hint": _as_command(result.hint)} if result.hint else {}),
        **({"subgroup": finding.subgroup} if finding.subgroup is not None else {}),
        **({"dropped": finding.lost.missing} if finding.lost else {}),
        **(_question_record(result) if isinstance(result, Answer) else {}),
    }


def _question_record(answer: Answer) -> dict[str, Any]:
    record: dict[str, Any] = {"quantity": answer.quantity, "interval": answer.interval}
    if answer.rejected:
        record["rejected"] = list(answer.rejected)
    if answer.divisor:
        record["divisor"] = dict(zip(("estimate", "std_error"), answer.divisor, strict=True))
    return record


def _rival_record(rival: Result) -> dict[str, object]:
    figures = {name: value for name, value in _figures(rival).items() if name != "certificate"}
    return {"name": rival.bound, **figures}


def _one(finding: ReportedEstimate, spell: Speller) -> Page:
    result = finding.result
    covered = finding.setting.coverage()
    counts = ", ".join(f"{level}: {count:,}" for level, count in result.counts.items())
    rows = [
        [each.bound, *_cells(each)] for each in (result, finding.rival or finding.baseline) if each
    ]
    wording = finding.wording
    estimand = f"{result.term}: {wording.estimand(repr(result.outcome))}{',' * bool(wording.after)}"
    above = [
        *_assumed(finding.setting, spell),
        ("Estimand", "\n".join([f"{estimand} over {covered}", *wording.notes])),
        *_missing([finding]),
        ("Targets" if isinstance(result, ErlResult) else "Counts", counts),
        ("Estimate", f"{_estimate(result)} ({result.estimator})"),
    ]
    if isinstance(result, Answer) and result.divisor:
        value, error = result.divisor
        figures = f"{beside(value, error, 4)} (standard error {beside(error, error, 4)})"
        above.append(("Divisor", f"{wording.divisor}: {figures}"))
    below = [
        *_intervals_in_words([finding]),
        ("Certified", f"{certified(result.certificate, spell)}\n{result.coverage_caveat}"),
    ]
    if rival := finding.rival:
        own = (
            ""
            if math.isclose(rival.estimate, result.estimate)
            else f" It estimates {_estimate(rival)}."
        )
        below.insert(
            0, ("Compared", f"{rival.bound} is the usual analysis, and is not certified.{own}")
        )
    if result.hint:
        below.insert(0, ("Hint", spell(result.hint)))
    title = f"The effect on {result.outcome}"
    return Page(title, above, [["Bound", *_headings(result)], *rows], below)


def _by_term(texts: dict[str, str]) -> str:
    """The lines that all contrasts share, and then the others under their contrast."""
    lines = {term: text.splitlines() for term, text in texts.items()}
    shared = [line for line in next(iter(lines.values())) if all(line in x for x in lines.values())]
    own = [f"{term}: {line}" for term, each in lines.items() for line in each if line not in shared]
    return "\n".join(shared + own)


def _headings(result: Result) -> list[str]:
    return ["Std. error", "df", f"{percent(result.confidence_level)} interval", "p-value"]


def _cells(result: Result) -> list[str]:
    error = result.std_error
    return [
        beside(error, error, 4),
        f"{result.df:.1f}" if math.isfinite(result.df) else "normal",
        _interval(*result.conf_int(), error),
        f"{result.p_value:.3g}",
    ]


def _interval(low: float, high: float, error: float) -> str:
    return "unbounded" if math.isinf(high - low) else interval(low, high, error, 3)


def _finite(value: float) -> float | None:
    """JSON has no infinity."""
    return value if math.isfinite(value) else None


def _estimate(result: Result) -> str:
    return beside(result.estimate, result.std_error, 5)


def _figures(result: Result) -> dict[str, object]:
    low, high = result.conf_int()
    return {
        "estimate": result.estimate,
        "std_error": result.std_error,
        "df": _finite(result.df),
        "conf_low": _finite(low),
        "conf_high": _finite(high),
        "p_value": result.p_value,
        "variance": result.variance,
        **({"interval": result.interval} if result.interval != "wald" else {}),
        "certificate": certificate_record(result.certificate),
    }
