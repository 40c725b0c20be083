"""One result class for every estimator."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from designs.arrays import Floats
from designs.errors import InputError, show
from optvb.certificate import Certificate
from optvb.display.card import Card
from optvb.display.export import Exportable
from optvb.display.rows import basis_notes, interval_notes
from optvb.inference.limits import Limits, Wald
from optvb.inference.rare import Widened

COVERAGE_CAVEAT = "The interval is asymptotic: the certificate proves the bound, not the coverage."
_TIDY = (
    "term",
    "estimate",
    "std_error",
    "statistic",
    "p_value",
    "conf_low",
    "conf_high",
    "df",
    "outcome",
)


def as_confidence_level(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"The confidence level is {show(level)}. Give a fraction, such as 0.95.")
    return float(level)


def in_a_series(terms: Sequence[str], most: int = 8) -> str:
    """Terms as in "a, b and c"."""
    if len(terms) > most:
        terms = [*terms[: most - 1], f"{len(terms) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(terms[:-1]), *terms[-1:]]))


def critical_value(df: Floats | float, level: float) -> Floats:
    """Student's, or the normal one where the degrees of freedom are infinite."""
    return np.where(np.isinf(df), ndtri((1 + level) / 2), stdtrit(df, (1 + level) / 2))


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(Exportable):
    """An effect estimate, with the uncertainty that a variance bound gives it.

    Attributes
    ----------
    estimate : float
        The estimated effect.
    variance : float
        The estimate of the bound. If it is negative, a warning says where `std_error` came from.
    std_error : float
        The standard error behind the interval and the p-value.
    df : float
        The degrees of freedom of Student's t. They are infinite where the interval is normal.
    confidence_level : float
        The level of `conf_int`, such as 0.95.
    term : str
        The contrast, in words.
    outcome, estimator, bound : str
        Their names.
    counts : dict
        How many of the units that the effect is averaged over got each exposure.
    certificate : Certificate
        What was checked about the bound, and what it rests on.
    adjusted_for : tuple of str
        What the estimator adjusted for: what the design knows, in words, and the covariates' names.
    estimand : str
        Which average effect is estimated, in words.
    """

    estimate: float
    variance: float
    std_error: float
    df: float
    confidence_level: float
    term: str
    outcome: str
    estimator: str
    bound: str
    counts: dict[Hashable, int]
    certificate: Certificate
    adjusted_for: tuple[str, ...] = ()
    estimand: str = ""
    limits: Limits | None = None
    """The confidence sets, if they may be other than the estimate plus or minus a margin."""
    hint: str | None = None
    """A line on an estimator that would clearly do better, if there is one."""
    design_caveat: str | None = None
    """Of the certificate's notes, the one that concerns a reader rather than the solver."""
    coverage_caveat: ClassVar[str] = COVERAGE_CAVEAT

    @property
    def interval(self) -> str:
        """How the interval was found: "wald" is the estimate plus or minus a margin.

        "wilson" is widened for a rare event. A ratio with an uncertain divisor has "inverted", or
        "unbounded" if inverting its test gave that.
        """
        if self.limits is None or isinstance(self.limits, Wald):
            return "wald"
        if not all(map(math.isfinite, self.conf_int())):
            return "unbounded"
        return "wilson" if isinstance(self.limits, Widened) else "inverted"

    @property
    def statistic(self) -> float:
        """The t statistic of the test of no effect: as a rule, the estimate over its error."""
        if self.limits is not None and not isinstance(self.limits, Wald):
            return math.copysign(self.limits.statistic(), self.estimate)
        if self.std_error == 0:
            return math.copysign(math.inf, self.estimate) if self.estimate else 0.0
        return self.estimate / self.std_error

    @property
    def p_value(self) -> float:
        """Two-sided, for the hypothesis that the estimand is zero."""
        tail = -abs(self.statistic)
        return 2 * float(ndtr(tail) if math.isinf(self.df) else stdtr(self.df, tail))

    def conf_int(self) -> tuple[float, float]:
        """Compute the confidence interval, at `confidence_level`.

        Returns
        -------
        tuple of float
            Its lower and upper ends.
        """
        low, high = (self.limits or Wald(self.estimate, self.std_error)).at(self._critical)
        return float(low), float(high)

    def tidy(self) -> pd.DataFrame:
        """Put the result in a table, with the columns of R's estimatr in snake case.

        Returns
        -------
        pandas.DataFrame
            One row, with `term`, `estimate`, `std_error`, `statistic`, `p_value`, `conf_low`,
            `conf_high`, `df` and `outcome`. If the interval is not Wald's, `interval` names it.
        """
        # A published row has no statistic, and that of a walk has no degrees of freedom.
        row = self.table_row() | {"statistic": self.statistic, "df": self.df}
        return pd.DataFrame([{name: row[name] for name in (*_TIDY, *self._labels)}])

    @property
    def _critical(self) -> float:
        return float(critical_value(self.df, self.confidence_level))

    @property
    def _labels(self) -> dict[str, str]:
        """The columns that not every result has."""
        return {} if self.interval == "wald" else {"interval": self.interval}

    @property
    def method_in_words(self) -> str:
        return f"{self.estimator} with the {self.bound} bound"

    def as_card(self) -> Card:
        title = f"{self.outcome}: {self.term}, by {self.method_in_words}"
        notes = [*interval_notes(self.interval), self.adjustment_in_words, self.hint]
        notes += [str(self.certificate), self.coverage_caveat]
        return Card(title, table=self.figures_table(), notes="\n".join(filter(None, notes)))

    @property
    def adjustment_in_words(self) -> str | None:
        """What "adjusted" made of the design, since the user did not spell it out."""
        if self.estimator != "adjusted":
            return None
        terms = in_a_series(self.adjusted_for) or "nothing, as the design knows nothing more"
        return f"Adjusted for {terms}. It estimates {self.estimand}."

    def table_row(self) -> dict[str, Any]:
        low, high = self.conf_int()
        return {
            **{name: getattr(self, name) for name in ("outcome", "term", "estimator", "bound")},
            "estimate": self.estimate,
            "std_error": self.std_error,
            "confidence_level": self.confidence_level,
            "conf_low": low,
            "conf_high": high,
            "df": self.df,
            "p_value": self.p_value,
            "basis": self.certificate.basis,
            "linearized": self.certificate.linearized,
            **self._labels,
        }

    def footnotes(self) -> list[str]:
        proved = self.certificate
        margin = ", with a margin for its error" if proved.margin else ""
        simulation = f"{proved.draws:,} draws of the design{margin}" if proved.draws else None
        notes = basis_notes(proved.linearized, simulation)
        if self.adjustment_in_words:
            notes.append(self.adjustment_in_words)
        if proved.undefined_probability:
            notes.append("The variance is conditional on the estimator being defined.")
        if self.variance < 0:
            notes.append(
                "The estimate of the bound was negative, so the standard error comes from the "
                "positive part of its quadratic form."
            )
        return [*notes, *filter(None, [self.design_caveat]), *interval_notes(self.interval)]


@dataclass(frozen=True, kw_only=True, repr=False)
class Answer(Result):
    """A `Result` for a subgroup, a weighted mean or a ratio.

    Its standard error is the delta method's. Where a divisor is weak, its interval and p-value come
    from inverting a test instead, and the interval can be unbounded.
    """

    quantity: str
    """What is estimated, such as "relative effect"."""
    subgroup: str | None = None
    """The subgroup's label, or "b - a" for the difference between two."""
    is_difference: bool = False
    """Whether it is a difference between subgroups."""
    divisor: tuple[float, float] | None = None
    """The control mean or the effect on take-up that it is divided by, and its standard error."""

    @property
    def rejected(self) -> tuple[float, float] | None:
        """The range of values that the test rejects, if an unbounded interval has such a gap."""
        return self.limits.gap(self._critical) if self.limits else None

    @property
    def _labels(self) -> dict[str, str]:
        subgroup = {} if self.subgroup is None else {"subgroup": self.subgroup}
        return {**subgroup, "quantity": self.quantity, "interval": self.interval}

    def as_card(self) -> Card:
        card = super().as_card()
        within = "" if self.subgroup is None else f", {self.subgroup}"
        return replace(card, title=f"{card.title} ({self.quantity}{within})")
