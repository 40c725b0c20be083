"""The invariances. Each changes a study in a way whose effect on the answers is known."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

import optvb
from benchmarks.invariance.studies import Study
from designs.arrays import Floats
from optvb.errors import collected_advice

_OUTCOMES = ("y", "other")
_LABELS = ("block", "cluster", "group", "series")
_SCALE = -37.0
_SHIFT = 100.0
_ROUNDING = 1e-6
_SOLVER = 5e-3
"""A bound with a gap of 1e-6 in its objective can be about 1e-3 from the optimal matrix."""
_SIMULATION = 0.25


@dataclass(frozen=True)
class Answers:
    """The rows of one call."""

    estimates: Floats
    errors: Floats
    df: Floats
    subgroups: list[str | None]
    simulated: bool

    @classmethod
    def of(cls, study: Study) -> "Answers":
        with collected_advice():
            results = optvb.effects(study.data, **study.keywords, n_jobs=1).results
        return cls(
            *np.array([(each.estimate, each.std_error, each.df) for each in results]).T,
            [getattr(each, "subgroup", None) for each in results],
            any(each.certificate.draws for each in results),
        )

    def times(self, factor: float) -> "Answers":
        return replace(self, estimates=factor * self.estimates, errors=abs(factor) * self.errors)


class Trial:
    """One accepted call, and the faults that the invariances find in it."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._estimator = study.keywords.get("estimator", "hajek")
        self._is_relative = study.keywords.get("relative", False)
        self._is_logistic = self._estimator.endswith("logistic")

    @cached_property
    def answers(self) -> Answers:
        """Raises `InputError` if the call is refused."""
        return Answers.of(self._study)

    def faults(self) -> Iterator[str]:
        """A sentence for each invariance that does not hold."""
        if not np.isfinite([self.answers.estimates, self.answers.errors]).all():
            yield "an estimate or a standard error is not finite"
            return
        # These three are tried together, and apart only to say which of them fails.
        changes = {"order of rows": _shuffled, "labels": _relabelled, "scale": _rescaled}
        if self._follows_order or self._attempt(lambda: self._rearrangement(*changes.values())):
            for name, change in changes.items():
                if fault := self._attempt(lambda change=change: self._rearrangement(change)):
                    yield f"{name}: {fault}"
        for name, check in (("shift", self._shift), ("equal weights", self._equal_weights)):
            if fault := self._attempt(check):
                yield f"{name}: {fault}"

    @staticmethod
    def _attempt(check: Callable[[], str | None]) -> str | None:
        try:
            return check()
        except optvb.InputError as error:
            return f"the changed call is refused: {error}"

    def _rearrangement(self, *changes: Callable[[Study], Study]) -> str | None:
        study, expected = self._study, self.answers
        for change in changes:
            study = change(study)
        if _rescaled in changes and not (self._is_relative or self._is_logistic):
            expected = expected.times(_SCALE)
        if _relabelled in changes and "by" in study.keywords:
            expected = _with_subgroups_swapped(expected)
        found = Answers.of(study)
        if not self._follows_order or changes == (_rescaled,):
            return _difference(expected, found, _SOLVER)
        if study.keywords.get("variance") == "exact":
            # The outcomes' level multiplies the error of a simulated covariance, without limit.
            found = replace(found, errors=expected.errors, df=expected.df)
        return _difference(expected, found, _SIMULATION)

    @property
    def _follows_order(self) -> bool:
        """Units in another order meet other random draws, and fall into other patches."""
        return self.answers.simulated or self._study.keywords.get("solver") == "patches"

    def _shift(self) -> str | None:
        """Add a constant to the outcomes, or with a denominator, to their ratio to it."""
        if self._estimator.startswith("no_harm"):
            # It scales its predictions, level and all, so as never to lose to Horvitz–Thompson.
            # The two commute only with scaling.
            return None
        if self._is_logistic:  # whose outcomes must stay between 0 and 1
            study = self._study.assign(**{y: 1 - self._study.data[y] for y in _OUTCOMES})
            return _difference(self.answers.times(-1), Answers.of(study), _SOLVER)
        unbiased = self._estimator == "horvitz_thompson" or self._is_plain_erl
        if not (unbiased or self._is_relative):
            found = Answers.of(_shifted(self._study, _SHIFT))
            if self._study.keywords.get("variance") == "exact":
                # The unbiased estimate of a bound is a quadratic form in the outcomes as they are.
                found = replace(found, errors=self.answers.errors)
            return _difference(self.answers, found, _ROUNDING)
        return self._moves_as_a_line(unbiased)

    def _moves_as_a_line(self, unbiased: bool) -> str | None:
        """Where a shift must change the estimate, it does so in a known way.

        An unbiased estimate is linear in the shift, and so is the reciprocal of a relative effect.
        A ratio of unbiased estimates is a ratio of two lines, which keeps the shifts' cross-ratio.
        """
        both = unbiased and self._is_relative
        shifted = [Answers.of(_shifted(self._study, 3.0 * k)).estimates for k in range(1, 3 + both)]
        rows = [
            not (self._is_relative and " - " in (name or "")) for name in self.answers.subgroups
        ]
        r = np.array([self.answers.estimates, *shifted])[:, rows]
        if both:
            left, right = 3 * (r[0] - r[2]) * (r[1] - r[3]), 4 * (r[1] - r[2]) * (r[0] - r[3])
        else:
            r = r if unbiased else 1 / r
            left, right = r[0] + r[2], 2 * r[1]
        if np.allclose(left, right, rtol=_ROUNDING, atol=1e-12):
            return None
        return f"the estimates do not move as a line would: {left} against {right}"

    def _equal_weights(self) -> str | None:
        """Weights that are all alike are no weights. They may be refused, as any weights may."""
        study, plain = self._study, self.answers
        if "unit_weight" in study.keywords:
            plain = Answers.of(study.given(unit_weight=None))
        try:
            found = Answers.of(study.assign(importance=2.5).given(unit_weight="importance"))
        except optvb.InputError:
            return None
        return _difference(plain, found, _ROUNDING)

    @property
    def _is_plain_erl(self) -> bool:
        return "bipartite" in self._study.keywords and self._estimator != "adjusted"


def _difference(expected: Answers, found: Answers, tolerance: float) -> str | None:
    """The first way in which the answers differ. `tolerance` is for all that a bound affects."""
    if len(expected.estimates) != len(found.estimates):
        return f"{len(expected.estimates)} rows became {len(found.estimates)}"
    # An estimator that is tuned to the covariance, or weights by simulated chances, inherits error.
    slack = (tolerance if expected.simulated else _ROUNDING) * expected.errors + 1e-12
    agree = {
        "estimates": np.abs(expected.estimates - found.estimates) <= slack,
        "errors": np.isclose(expected.errors, found.errors, rtol=tolerance, atol=1e-12),
        "df": np.isclose(1 / expected.df, 1 / found.df, rtol=4 * tolerance, atol=0),
    }
    for name, same in agree.items():
        if not same.all():
            before, after = (getattr(each, name)[same.argmin()] for each in (expected, found))
            return f"{name} {after:.6g}, where {before:.6g} was expected"
    return None


def _with_subgroups_swapped(answers: Answers) -> Answers:
    """Rows come in threes: two subgroups, and the second less the first."""
    order = (np.arange(0, len(answers.df), 3)[:, None] + [1, 0, 2]).ravel()
    signs = np.tile([1, 1, -1], len(order) // 3)
    estimates = signs * answers.estimates[order]
    return replace(answers, estimates=estimates, errors=answers.errors[order], df=answers.df[order])


def _with_tables(study: Study, change: Callable[[pd.DataFrame], pd.DataFrame]) -> Study:
    tables = {key: x for key, x in study.keywords.items() if isinstance(x, pd.DataFrame)}
    changed = {key: change(table) for key, table in tables.items()}
    return replace(study, data=change(study.data)).given(**changed)


def _shuffled(study: Study) -> Study:
    return _with_tables(study, lambda x: x.sample(frac=1, random_state=0, ignore_index=True))


def _relabelled(study: Study) -> Study:
    """Other names for units, groups and categories, which sort in another order."""
    keeps_ids = {"design", "bound"} & set(study.keywords)
    named = {*_LABELS, *([] if keeps_ids else ["id", "source", "target", "from", "to"])}

    def relabel(table: pd.DataFrame) -> pd.DataFrame:
        columns: dict[str, Any] = {
            name: "k" + (table[name] * 389 % 1009).astype(str) for name in named & set(table)
        }
        return table.assign(**columns)

    study = _with_tables(study, relabel)
    data = study.data
    if "period" in data:
        study = study.assign(period=data.period + pd.Timedelta(weeks=3))
    return study.assign(
        sex=data.sex.map({"f": "woman", "m": "man"}), category=7 - 2 * data.category
    )


def _rescaled(study: Study) -> Study:
    """Other units of measurement for the outcomes, the weights and the covariates."""
    data = study.data
    study = study.assign(importance=1000 * data.importance, x=50 - 20 * data.x)
    if study.keywords.get("estimator", "").endswith("logistic"):
        return study
    return study.assign(**{y: _SCALE * data[y] for y in _OUTCOMES})


def _shifted(study: Study, shift: float) -> Study:
    unit = study.data.orders if "denominator" in study.keywords else 1
    return study.assign(**{y: study.data[y] + shift * unit for y in _OUTCOMES})
