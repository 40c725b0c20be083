"""Numbers as people write them: 1,234.5 or 1.234,5 or 1 234,5, and (7) or 7- for −7."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from designs.arrays import Bools, Floats
from optvb.io.spelling import standard

_MISSING = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", ".")
_WORDS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_CURRENCIES = "$€£¥₹"
_GROUPED = r"[+-]?[1-9][0-9]{0,2}\.[0-9]{3}"


def is_missing(column: pd.Series) -> Bools:
    return column.str.lower().isin(_MISSING).to_numpy(bool)


def read_plain(column: pd.Series) -> Floats | None:
    """The common case, quickly: every cell is missing or a number as programs write it."""
    try:
        values = pc.cast(pa.array(column.mask(is_missing(column))), pa.float64())
    except pa.ArrowInvalid:
        return None
    return np.array(values.to_numpy(zero_copy_only=False))


def may_be_thousands(column: pd.Series) -> bool:
    """Whether every point in plain numbers could as well stand between thousands."""
    pointed = column[column.str.contains(".", regex=False) & (column != ".")]
    return bool(len(pointed) and pointed.str.fullmatch(_GROUPED).all())


def share_a_unit(column: pd.Series) -> bool:
    """Whether every cell is a number with the same ending, as 12% and 7.5% are."""
    endings = column.str.extract(r"^[-+−]?[0-9][0-9.,]*\s*([^0-9]+)$")[0]
    return bool(endings.notna().all() and endings.nunique() == 1)


def readings(column: pd.Series, marks: str = ".,", stored: bool = False) -> dict[str, Floats]:
    """The numbers under each decimal mark, with NaN for every cell that is not one.

    A space, an apostrophe or the other mark may stand between thousands. If cells may have been
    `stored` as numbers, as in a workbook, the point in one like 1.234 never does.
    """
    text = _without_ornaments(column)
    found = {mark: _read_with(text, mark) for mark in marks}
    if stored and "," in found:
        found[","][text.str.fullmatch(_GROUPED).to_numpy(bool)] = np.nan
    return found


def _read_with(text: pd.Series, mark: str) -> Floats:
    point, between = f"[{mark}]", "[ '’.,]".replace(mark, "")
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{between}[0-9]{{3}})+)"
    pattern = f"[+-]?(?:(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:e[+-]?[0-9]+)?|inf|infinity)"
    text = text.where(text.str.fullmatch(pattern), "").str.replace(between, "", regex=True)
    values = read_plain(text.str.replace(mark, ".", regex=False))
    assert values is not None
    return values


def _without_ornaments(column: pd.Series) -> pd.Series:
    # A footnote's raised digit must not be read as an ordinary one.
    text = standard(column.str.replace("[²³¹⁰-⁹₀-₉]", "?", regex=True)).str.lower()
    text = text.str.replace("[−–]", "-", regex=True)
    for word, digit in _WORDS.items():
        text = text.mask(text == word, digit)
    used = [sign for sign in _CURRENCIES if text.str.contains(sign, regex=False).any()]
    if len(used) == 1:
        text = text.str.replace(rf"^([-(]?)[{used[0]}] ?| ?[{used[0]}]$", r"\1", regex=True)
    return text.str.replace(r"^\((.+)\)$|^(.*[0-9])-$", r"-\1\2", regex=True)
