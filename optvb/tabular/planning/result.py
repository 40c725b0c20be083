"""A plan: the design to run, what it can detect, and how it compares with the other candidates."""

import math
import os
from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from designs.arrays import Seed
from designs.design import Design
from designs.errors import counted
from designs.messages import Message
from optvb.display.numbers import beside, percent, plain
from optvb.display.page import Page
from optvb.io.record import with_whole_numbers
from optvb.io.registration import Registration
from optvb.planning.forecast import Forecast
from optvb.tabular.planning.appraisal import ENOUGH_COVERED, QUICK, SCREENED
from optvb.tabular.wording import as_keywords

_MOST_PRINTED = 12
_COLUMNS = ["design", "estimator", "mde", "std_error", "df", "covered", "power", "term", "basis"]


def forecast_fields(forecast: Forecast) -> dict[str, Any]:
    """A forecast as plain values, from which a plan draws its power curve."""
    return {name: np.asarray(value).tolist() for name, value in vars(forecast).items()}


class Plan:
    """The design that `plan` recommends, with its analysis. It prints as `optvb plan` does."""

    def __init__(self, registration: Registration) -> None:
        self.registration = registration
        self._prediction: dict[str, Any] = registration.prediction
        self._best = self._prediction["candidates"][0]

    @cached_property
    def design(self) -> Design:
        """The recommended design, labelled by the table's ids if it has any."""
        registration = self.registration
        design = copy(registration.design)
        is_marketplace = registration.weights is not None
        if registration.id_column is not None or is_marketplace:
            design.labels = with_whole_numbers(design.labels)
        elif registration.ids.equals(design.labels):
            design.labels = None
        return design

    @property
    def mde(self) -> float:
        """The least constant effect that the recommended design detects, with the given power."""
        return float(self._best["mde"])

    @property
    def std_error(self) -> float:
        """The standard error that the recommended design is expected to report."""
        return float(self._best["std_error"])

    @property
    def power(self) -> float:
        """The recommended design's power at `effect`, or else the power that was asked for."""
        return float(self._best.get("power", self._prediction["goal"]["power"]))

    @property
    def needed(self) -> int | None:
        """How many periods, groups, clusters or else units `effect` needs in all, or None."""
        return self._prediction["needed"]

    @property
    def fingerprint(self) -> str:
        """The SHA-256 of all that `save` writes. Publish it, or the file, before the experiment."""
        return self.registration.fingerprint

    def tidy(self) -> pd.DataFrame:
        """A row for each candidate, the recommended one first.

        Returns
        -------
        pandas.DataFrame
            The `design` and `estimator`; the detectable effect `mde`, the expected `std_error` and
            its `df`; the share of the units that the estimand has `covered`; and given an effect,
            the `power`. With several contrasts these are of the hardest, `term`. `basis` is "bound"
            or, for a large network or a balancing design, "quick bound". It is "lower limit" for a
            candidate that lost without needing a bound, whose figures are then the most hopeful.
        """
        table = pd.DataFrame(self._prediction["candidates"])
        table["estimator"] = self._prediction["estimator"]
        return table[[name for name in _COLUMNS if name in table]]

    def assign(self, rng: Seed = None) -> Any:
        """Draw an assignment from the recommended design.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            The seed. `optvb assign --plan` draws the same assignment with the same `--seed`.

        Returns
        -------
        numpy.ndarray or pandas.Series
            Each unit's arm, in the order of the table: 0 for control and 1 for treated. In two
            stages it is 2s + 1 for a treated unit at saturation s, and 2s for a control. A
            marketplace assigns its targets, and so gives a Series that is labelled by them. Arms
            whose names are the numbers from 0 up, in any order, go by those names.
        """
        registration = self.registration
        assignment = registration.design.sample(rng=rng)
        if set(registration.arms) == set(map(str, range(registration.design.arms))):
            # The analysis reads such numbers as names, which may be in another order.
            assignment = np.array(registration.arms).astype(assignment.dtype)[assignment]
        if registration.weights is not None:
            return pd.Series(assignment, self.design.labels, name="treatment")
        return assignment[pd.Index(registration.design.labels).get_indexer(registration.ids)]

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Register the design and its analysis in a file, for `effects(plan=)` or `--plan`.

        Parameters
        ----------
        path : str or path
            Where to write it.
        force : bool, default False
            Whether to replace a file that holds anything else.
        """
        self.registration.save(path, force=force)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw each candidate's detectable effect, beside the recommended design's power curve.

        Parameters
        ----------
        ax : pair of matplotlib.axes.Axes, optional
            The axes for the candidates and for the curve. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The candidates' axes. Their `figure` holds the curve too.
        """
        from optvb.plots.plans import candidates_and_power

        table = self.tidy()
        table["share"] = table["covered"].map(_share)
        table["covers_enough"] = table["covered"] >= ENOUGH_COVERED
        table["lower_limit"] = table["basis"] == SCREENED
        goal = self._prediction["goal"]
        fields: dict[str, Any] = {
            k: np.array(x) if isinstance(x, list) else x
            for k, x in self._prediction["forecast"].items()
        }
        forecast = Forecast(**fields)
        curve = np.vectorize(lambda effect: forecast.power(effect, goal["confidence_level"]))
        return candidates_and_power(table, curve, goal["effect"], ax)

    def to_dict(self) -> dict[str, Any]:
        """Give the plan's figures, and what they rest on, as plain values.

        Returns
        -------
        dict
            The object that `optvb plan --json` prints. Infinite degrees of freedom are None.
        """
        prediction = self._prediction
        rows = self.tidy().to_dict("records")
        return {
            "recommendation": self._recommendation(),
            "design": str(self.registration.design),
            "terms": list(prediction["terms"]),
            **prediction["goal"],
            **prediction["outcomes"],
            "size": prediction["size"]["count"],
            "needed": self.needed,
            "size_of": f"{prediction['size']['noun']}s",
            "candidates": [row | {"df": None} if math.isinf(row["df"]) else row for row in rows],
            "left_out": {x["design"]: str(Message(x["reason"])) for x in prediction["left_out"]},
            "assumptions": [str(Message(note)) for note in prediction["assumptions"]],
        }

    def page(self, spell: Callable[[str], str]) -> Page:
        """What is printed. `spell` writes options as keywords or as flags."""
        prediction = self._prediction
        covariates = self.registration.analyses[0].covariates
        adjusting = "" if covariates is None else f", for {', '.join(map(str, covariates))}"
        terms = prediction["terms"]
        hardest = ". Each row has the figures of its hardest" * (len(terms) > 1)
        above = [
            ("Plan", self._recommendation()),
            ("Design", str(self.registration.design)),
            ("Estimand", "; ".join(terms) + hardest),
            ("Estimator", prediction["estimator"] + adjusting),
        ]
        below = [("Assumed", "\n".join(spell(note) for note in prediction["assumptions"]))]
        if self.needed is not None:
            below.insert(0, ("Needed", self._size_in_words()))
        if notes := self._table_notes(spell):
            below.append(("Table", "\n".join(notes)))
        return Page("Plan", above, self._rows(), below)

    def __repr__(self) -> str:
        return self.page(_as_keywords).text()

    def _repr_html_(self) -> str:
        return self.page(_as_keywords).html()

    def _recommendation(self) -> str:
        best = self._best
        goal = self._prediction["goal"]
        count = len(self._prediction["candidates"])
        choice = f"The design ({best['design']}) detects"
        if count > 1:
            choice = f'Of {count} candidates, use "{best["design"]}", which detects'
        covered = f", averaged over {_share(best['covered'])} of the units," * (best["covered"] < 1)
        return (
            f"{choice} an effect of {plain(self.mde, 3)}{covered} with {percent(goal['power'])} "
            f"power, in a two-sided test at {percent(round(1 - goal['confidence_level'], 10))}."
        )

    def _size_in_words(self) -> str:
        goal = self._prediction["goal"]
        size = self._prediction["size"]
        assert self.needed is not None
        noun = size["noun"]
        alike = f", {size['alike']}" if size["alike"] else ""
        return (
            f"{counted(self.needed, noun)} in all, to detect {plain(goal['effect'], 3)}. The "
            f"table's {size['count']:,} have {self.power:.0%} power for that. It was scaled by "
            f"{plain(self.needed / size['count'], 3)}, to {noun}s like its own{alike}, under the "
            "same design: the variance falls, and the degrees of freedom rise, in proportion."
        )

    def _rows(self) -> list[list[str]]:
        has_power = "power" in self._best
        header = ["Candidate", "Detects", "Std. error", "df", "Covered", *["Power"] * has_power]
        rows = [header]
        for row in self._prediction["candidates"][:_MOST_PRINTED]:
            least, most = ("≥ ", "≤ ") if row["basis"] == SCREENED else ("", "")
            cells = [
                row["design"],
                least + beside(row["mde"], self.mde, 3),
                least + beside(row["std_error"], self.std_error, 3),
                most + f"{row['df']:,.1f}",
                _share(row["covered"]),
            ]
            rows.append([*cells, f"{most}{row['power']:.0%}"] if has_power else cells)
        return rows

    def _table_notes(self, spell: Callable[[str], str]) -> list[str]:
        rows = self._prediction["candidates"]
        bases = {row["basis"] for row in rows}
        notes = []
        if len(rows) > _MOST_PRINTED:
            notes.append(f"These are the first {_MOST_PRINTED} of {len(rows)} candidates.")
        if len(rows) > 1 and any(row["covered"] < ENOUGH_COVERED for row in rows):
            notes.append(
                f"A candidate that covers under {percent(ENOUGH_COVERED)} of the units comes after "
                "all that cover more."
            )
        notes += self._prediction.get("passed_over", [])
        if SCREENED in bases:
            notes.append("A row with ≥ was judged on its variance alone, and got no bound.")
        if rows[0]["basis"] == QUICK:
            notes.append("The figures rest on a quick bound, so the analysis may differ a little.")
        reasons: dict[str, list[str]] = {}
        for each in self._prediction["left_out"]:
            reasons.setdefault(spell(each["reason"]), []).append(each["design"])
        return notes + [f"Left out: {'; '.join(names)}. {why}" for why, names in reasons.items()]


def _as_keywords(text: str) -> str:
    return as_keywords(text, "plan")


def _share(share: float) -> str:
    """To a whole percent, rounded so that only all is 100%, and 90% is at least that."""
    return f"{math.floor(100 * share + 1e-9)}%"
