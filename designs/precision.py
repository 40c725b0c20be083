"""Ids, groups and periods that have lost their last digits, so that different ones became equal."""

import re
from typing import Any

import numpy as np
import pandas as pd

from designs.errors import warn

SAMPLE = 500
"""So many values of a column are enough to judge it."""
_BY_CHANCE = 1e-6
_EXCEL_DIGITS = 15
_WHOLE = re.compile(r"[0-9]{8,30}(?=(\.0)?$)")
_SCIENTIFIC = re.compile(r"-?[0-9][.,][0-9]{2,}[eE]\+0*(?:[7-9]|[1-9][0-9])")
"""How Excel and Stata write a long number, as in 1.23457E+11."""


def warn_if_rounded(labels: Any, name: str) -> None:
    """Warn if some labels, as numbers or as text, show that they were rounded on their way here."""
    sample = pd.Series(pd.unique(labels[:: max(len(labels) // SAMPLE, 1)])).dropna()
    if cause := _cause(sample):
        warn(
            f"{name} {cause}, so different values may have become one, and their groups with them. "
            "Take the column from its source again, as text or as 64-bit integers.",
            kind="rounded_labels",
        )


def _cause(sample: pd.Series) -> str | None:
    if sample.dtype.kind == "f":
        bits = np.finfo(sample.dtype).nmant + 1
        large = [int(x) for x in sample if np.isfinite(x) and abs(x) >= 2**bits]
        if large and not _are_round(large, max(map(abs, large)) >> (bits - 1)):
            return (
                f"has numbers such as {large[0]} in {8 * sample.dtype.itemsize}-bit floats, which "
                f"hold whole numbers only up to {2**bits:,}"
            )
    if sample.dtype.kind not in "iufO":
        return None
    text = [x for x in map(str, sample) if len(x) > 7]
    cut = [x for x in text if _SCIENTIFIC.fullmatch(x)] if sample.dtype.kind == "O" else []
    if cut and (2 * len(cut) > len(text) or len(cut[0]) > 10):
        return f"has numbers that were cut short, such as {cut[0]}"
    return _cause_in_digits([int(digits[0]) for x in text if (digits := _WHOLE.match(x))])


def _cause_in_digits(numbers: list[int]) -> str | None:
    """Whole numbers, all of which end in a way that chance would hardly give."""
    long = [x for x in numbers if x >= 10**_EXCEL_DIGITS]
    lost = [len(str(x)) - _EXCEL_DIGITS for x in long]
    is_cut = all(x % 10**digits == 0 for x, digits in zip(long, lost, strict=True))
    if is_cut and 0.1 ** sum(lost) < 100 * _BY_CHANCE and not _are_round(long, 10 ** max(lost)):
        return f"has only zeros after the 15 digits that Excel keeps, as in {long[0]}"
    for bits, size in ((53, 64), (24, 32)):
        large = [x for x in numbers if x.bit_length() > bits]
        lost = [x.bit_length() - bits for x in large]
        fits = all(x % 2**count == 0 for x, count in zip(large, lost, strict=True))
        if fits and 0.5 ** sum(lost) < _BY_CHANCE and not _are_round(large, 1) and len(large) > 3:
            return f"has only numbers that fit {size}-bit floats exactly, such as {large[0]}"
    return None


def _are_round(numbers: list[int], step: int) -> bool:
    """Whether all are multiples of a power of ten above `step`, as amounts and times are."""
    return all(x % 10 ** len(str(step)) == 0 for x in numbers)
