"""Head and round the columns of a tidy table."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from optvb.display import numbers
from optvb.display.table import DisplayColumn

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
