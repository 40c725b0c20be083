"""Tables for a paper, with the notes that an interval must not be published without."""

import math
from collections.abc import Callable
from functools import partial
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd

from designs.errors import InputError
from designs.inputs import as_count
from optvb.display import numbers
from optvb.display.rows import Reportable, Rows
from optvb.display.table import DisplayColumn, DisplayTable

_CARD_DIGITS = 4
_IN_NOTES = ["basis", "linearized", "adjust", "interval", "plan", "departures"]
_SHARED = ["quantity", "estimator", "bound"]
_ORDER = [
    *("label", "outcome", "term", "subgroup", "test", "alternative", "effect", *_SHARED),
    *("estimate", "std_error", "confidence_level", "conf_low", "conf_high", "df"),
    *("statistic", "p_value", "p_joint", "p_adjusted", "conf_low_adjusted", "conf_high_adjusted"),
]
_ESTIMATORS = {
    "hajek": "Hájek",
    "horvitz_thompson": "Horvitz–Thompson",
    "difference_in_means": "difference in means",
    "lin": "Lin",
    **{name: name.upper() for name in ("ols", "wls", "greg", "qmle", "erl")},
}
_HEADERS = {
    "label": "",
    "term": "contrast",
    "effect": "null effect",
    "std_error": "standard error",
    "confidence_level": "level",
    "p_value": "p-value",
    "p_adjusted": "adjusted p",
    "p_joint": "joint p",
}
_INTERVALS = {
    "conf_low": ("conf_high", "interval"),
    "conf_low_adjusted": ("conf_high_adjusted", "simultaneous"),
}
_FORMATS: dict[str, Callable[[Any], str]] = {
    "p_value": numbers.p_value,
    "p_adjusted": numbers.p_value,
    "p_joint": numbers.p_value,
    "confidence_level": numbers.percent,
    "df": lambda df: f"{df:.1f}",
}


def to_markdown(results: Any, *, digits: int = 3) -> str:
    """Write results as a Markdown table, with notes on what each interval rests on.

    Parameters
    ----------
    results : Result, list, mapping or data frame
        A result or significance test, a list of them, a mapping from label to one, what `effects`
        returns, or a table such as those of `compare` and `simulate`.
    digits : int, default 3
        The significant digits of each figure. An estimate and its interval are rounded to the same
        place as their standard error.

    Returns
    -------
    str
        The table and its notes.
    """
    return _table(results, digits).markdown()


def to_latex(results: Any, *, digits: int = 3) -> str:
    """Write results as a LaTeX table, with notes on what each interval rests on.

    Parameters
    ----------
    results : Result, list, mapping or data frame
        As for `to_markdown`.
    digits : int, default 3
        As for `to_markdown`.

    Returns
    -------
    str
        A `tabular` and its notes, for a `table` environment of your own. It needs no package.
    """
    return _table(results, digits).latex()


class Exportable(Reportable):
    """A result that exports itself."""

    def figures_table(self) -> DisplayTable:
        """The numbers of its row, for its card."""
        row = pd.DataFrame([self.table_row()]).select_dtypes("number")
        return DisplayTable(as_columns(row, _CARD_DIGITS))

    def to_markdown(self, *, digits: int = 3) -> str:
        """Write this result as a Markdown table. `optvb.to_markdown` takes several results.

        Parameters
        ----------
        digits : int, default 3
            The significant digits of the standard error.

        Returns
        -------
        str
            The table, with notes on what the interval rests on.
        """
        return to_markdown(self, digits=digits)

    def to_latex(self, *, digits: int = 3) -> str:
        """Write this result as a LaTeX table. `optvb.to_latex` takes several results.

        Parameters
        ----------
        digits : int, default 3
            The significant digits of the standard error.

        Returns
        -------
        str
            A `tabular`, with notes on what the interval rests on.
        """
        return to_latex(self, digits=digits)


def _table(results: Any, digits: int) -> DisplayTable:
    digits, rows = as_count(digits, "digits", 1), Rows.parse(results)
    frame, shared = _arranged(rows.frame), []
    if "estimate" in frame:
        shared = [name for name in _SHARED if name in frame and frame[name].nunique(False) == 1]
    notes = [f"{name.title()}: {frame[name].iloc[0]}." for name in shared]
    marks, footnotes = _marked(rows.notes)
    columns = as_columns(frame.drop(columns=shared), digits)
    if any(marks):
        columns.append(DisplayColumn("notes", marks))
    return DisplayTable(columns, [" ".join(notes), *footnotes] if notes else footnotes)


def _arranged(table: pd.DataFrame) -> pd.DataFrame:
    """A table of estimates or tests in a paper's order, less the columns that its notes replace."""
    if not {"basis", "linearized"} <= set(table):
        if {"std_error", "conf_low", "conf_high", "conf_low_adjusted"} & set(table):
            raise InputError(
                "The table has no columns basis and linearized, so it cannot say what its "
                "intervals rest on. Keep those columns of compare's table, or pass the results."
            )
        if "test" not in table:
            return table
    known = [name for name in _ORDER if name in table and (name != "statistic" or "test" in table)]
    others = [name for name in table if name not in _ORDER + _IN_NOTES]
    labels = [name for name in others if table[name].dtype.kind not in "iuf"]
    table = table[labels + known + [name for name in others if name not in labels]]
    return table.replace({"estimator": _ESTIMATORS})


def _marked(notes: list[list[str]]) -> tuple[list[str], list[str]]:
    """Each row's letters, and the notes: first those of all rows, and then the lettered ones."""
    distinct = list(dict.fromkeys(note for row in notes for note in row))
    common = [note for note in distinct if all(note in row for row in notes)]
    letters = {
        note: ascii_lowercase[k % 26] * (1 + k // 26)
        for k, note in enumerate(note for note in distinct if note not in common)
    }
    marks = [", ".join(letter for note, letter in letters.items() if note in row) for row in notes]
    lettered = [f"({letter}) {note}" for note, letter in letters.items()]
    return marks, [" ".join(common)] * bool(common) + lettered


def as_columns(frame: pd.DataFrame, digits: int) -> list[DisplayColumn]:
    """Estimates are rounded by their standard error, and an interval's two ends share a column."""
    errors = frame.get("std_error", pd.Series(math.nan, frame.index)).astype(float)
    levels = frame.get("confidence_level", pd.Series()).dropna().unique()
    level = f"{numbers.percent(levels[0])} " if len(levels) == 1 and "conf_low" in frame else ""
    joined = {low: rest for low, rest in _INTERVALS.items() if {low, rest[0]} <= set(frame)}
    hidden = [high for high, _ in joined.values()] + ["confidence_level"] * bool(level)
    columns = []
    for name, values in frame.drop(columns=hidden).items():
        header, numeric = _HEADERS.get(str(name), str(name)), values.dtype.kind in "iuf"
        if name in joined:
            high, noun = joined[str(name)]
            header = f"{level}{noun}"
            cells = _cells(partial(numbers.interval, digits=digits), values, frame[high], errors)
        elif numeric and name in ("estimate", "std_error"):
            cells = _cells(partial(numbers.beside, digits=digits), values, errors)
        elif numeric and name in _FORMATS:
            cells = _cells(_FORMATS[str(name)], values)
        else:
            cells = _cells(partial(_any, digits=digits), values)
        columns.append(DisplayColumn(header, cells, numeric))
    return columns


def _cells(write: Callable[..., str], values: pd.Series, *others: pd.Series) -> list[str]:
    rows = zip(values.isna(), values, *others, strict=True)
    return ["" if missing else write(*row) for missing, *row in rows]


def _any(value: object, digits: int) -> str:
    return (
        numbers.plain(float(value), digits)
        if isinstance(value, float | np.floating)
        else str(value)
    )
