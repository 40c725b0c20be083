"""Results, or a table of them, as rows that remember what qualifies each one."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from designs.errors import InputError
from optvb.display.card import Displayed

_ADJUSTMENTS = {
    "holm": "Holm's",
    "bonferroni": "Bonferroni's",
    "bh": "Benjamini and Hochberg's",
    "by": "Benjamini and Yekutieli's",
}


class Reportable(Displayed):
    """What fills one row of a published table."""

    @abstractmethod
    def table_row(self) -> dict[str, Any]:
        """By the column names of `export.py`."""

    @abstractmethod
    def footnotes(self) -> list[str]:
        """What a reader must be told with the figures."""


class Tabulated(ABC):
    """What holds a whole table of estimates."""

    @abstractmethod
    def tidy(self) -> pd.DataFrame:
        """A row for each estimate."""


@dataclass(frozen=True)
class Rows:
    frame: pd.DataFrame
    notes: list[list[str]]
    """For each row."""

    @classmethod
    def parse(cls, results: Any) -> "Rows":
        if isinstance(results, Tabulated):
            results = results.tidy()
        if isinstance(results, pd.DataFrame):
            return cls._of_table(results)
        named = isinstance(results, Mapping)
        several = named or isinstance(results, list | tuple)
        found = list(results.values() if named else results) if several else [results]
        if strange := [each for each in found if not isinstance(each, Reportable)]:
            raise TypeError(
                f"Expected a result, not {type(strange[0]).__name__}. Give one, a list of them, a "
                "mapping from label to result, or the table of compare."
            )
        if not found:
            raise InputError("There are no results. Give at least one.")
        frame = pd.DataFrame([each.table_row() for each in found])
        if named:
            frame.insert(0, "label", list(map(str, results)))
        return cls(frame, [each.footnotes() for each in found])

    @classmethod
    def _of_table(cls, table: pd.DataFrame) -> "Rows":
        if table.empty or table.columns.has_duplicates or table.columns.nlevels > 1:
            raise InputError("The table needs at least one row, and one name for each column.")
        if any(table.index.names) or table.index.dtype.kind not in "iu":
            if table.index.nlevels == 1 and table.index.name is None:
                table = table.rename_axis("label")
            table = table.reset_index(allow_duplicates=True)
            table = table.loc[:, ~table.columns.duplicated()]
        return cls(table, [_table_notes(row) for row in table.to_dict("records")])


def basis_notes(linearized: bool, simulation: str | None) -> list[str]:
    """What a variance bound rests on. `simulation` says how its covariance was simulated."""
    notes = []
    if linearized:
        notes.append(
            "The variance bound rests on linearization: it bounds a large-sample approximation of "
            "the estimator's variance."
        )
    if simulation is not None:
        notes.append(
            f"The variance bound rests on simulation: it is proved for a covariance estimated from "
            f"{simulation}."
        )
    notes = notes or ["The variance bound holds for the estimator's exact variance."]
    return [*notes, "Interval coverage is asymptotic."]


def interval_notes(kind: object) -> list[str]:
    """How an interval was found, if it is not the estimate plus or minus a margin."""
    inverted = "A divisor is uncertain, so the interval and p-value come from inverting a test."
    unbounded = "The divisor cannot be told from zero, so the interval is unbounded."
    wilson = (
        "The outcome is a rare event, so the interval and p-value come from Wilson's limits for "
        "each arm at its effective sample size, combined by Newcombe's method."
    )
    notes = {"inverted": [inverted], "unbounded": [inverted, unbounded], "wilson": [wilson]}
    return notes.get(str(kind), [])


def _table_notes(row: dict[Any, Any]) -> list[str]:
    notes = []
    if "linearized" in row and "basis" in row:
        simulation = "draws of the design" if row["basis"] == "simulated" else None
        notes += basis_notes(bool(row["linearized"]), simulation)
    notes += interval_notes(row.get("interval"))
    if row.get("dropped"):
        notes.append(
            "Units without an outcome are left out, which assumes that treatment does not change "
            "whose outcome is missing."
        )
    if "p_joint" in row:
        notes.append("The joint p-value, for all of an outcome's effects, is Bonferroni's.")
    if "p_adjusted" in row and row.get("adjust") in _ADJUSTMENTS:
        notes.append(f"Adjusted p-values are by {_ADJUSTMENTS[row['adjust']]} method.")
    if "conf_low_adjusted" in row:
        notes.append("Simultaneous intervals are by Bonferroni's method.")
    if isinstance(row.get("plan"), str) and "departures" in row:
        notes.append(f"The registered plan has the fingerprint {row['plan']}.")
        if isinstance(departures := row["departures"], str) and departures:
            notes.append(f"Departures from the plan: {departures}")
        else:
            notes.append("There is no departure from the plan.")
    return notes
