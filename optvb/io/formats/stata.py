"""Stata's files, through pandas."""

import io
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import pandas as pd

from optvb.io.codebook import Codebook
from optvb.io.decoding import recoded
from optvb.io.formats.common import grid_of, reading
from optvb.io.grid import Grid
from optvb.io.limits import require_within

_UNICODE = re.compile(rb"<stata_dta><header><release>1(1[89]|2)")
"""How a file of Stata 14 or later begins. Earlier ones do not record their code page."""
_OLD = re.compile(rb"[\x66-\x73][\x00-\x02]\x01\x00")
"""How a file of Stata 12 or earlier begins: its version, its byte order and two fixed bytes."""


def is_stata(data: bytes, path: Path) -> bool:
    named = path.suffix.lower() == ".dta"
    return named or data.startswith(b"<stata_dta>") or bool(_OLD.match(data))


def read_stata(data: bytes, place: str, encoding: str | None) -> Grid:
    is_unicode = bool(_UNICODE.match(data))

    def as_written(text: str) -> str:
        """pandas takes any older file for Latin-1, which keeps its bytes."""
        return text if is_unicode else recoded(text, place, encoding)

    with reading(place, "a Stata file"):
        frame = _with_dates(data)
        require_within(place, rows=len(frame), columns=frame.shape[1])
        grid = grid_of(frame if is_unicode else _with_text(frame, as_written), place)

    @cache
    def codebook(position: int) -> Codebook:
        codes = frame.iloc[:, position]
        if codes.dtype.kind not in "iuf":
            return Codebook()
        with reading(place, "a Stata file"):
            labels = _value_labels(data, codes)
        return Codebook.of({code: as_written(label) for code, label in labels.items()})

    return replace(grid, codebook=codebook, guessed_encoding=not (is_unicode or encoding))


def _with_dates(data: bytes, names: list[str] | None = None) -> pd.DataFrame:
    """Some columns, or all. One with a date that pandas cannot hold keeps its stored numbers."""
    read = partial(pd.read_stata, convert_categoricals=False, columns=names)
    with suppress(OverflowError, ValueError):
        return read(io.BytesIO(data))
    stored = read(io.BytesIO(data), convert_dates=False)
    if not (middle := stored.shape[1] // 2):
        return stored
    halves = (stored.columns[:middle], stored.columns[middle:])  # pandas does not name the column
    return pd.concat([_with_dates(data, list(half)) for half in halves], axis=1)


def _with_text(frame: pd.DataFrame, convert: Callable[[str], str]) -> pd.DataFrame:
    frame = frame.rename(columns=convert)
    for position, (_, column) in enumerate(frame.items()):
        if column.dtype.kind == "O":
            wide = [
                text for text in column.unique() if isinstance(text, str) and not text.isascii()
            ]
            if wide:
                converted = column.map({text: convert(text) for text in wide})
                frame.isetitem(position, converted.where(converted.notna(), column))
    return frame


def _value_labels(data: bytes, codes: pd.Series) -> dict[Any, str]:
    """One column at a time, since pandas refuses a file if any has a label twice."""
    with pd.read_stata(io.BytesIO(data), columns=[codes.name], iterator=True) as reader:
        if not reader.value_labels():
            return {}
    with pd.read_stata(io.BytesIO(data), columns=[codes.name], iterator=True) as reader:
        try:
            named = reader.read(convert_dates=False)[codes.name].drop_duplicates()
        except ValueError:
            return _set_with_repeats(list(reader.value_labels().values()), codes)
    pairs = zip(codes[named.index], named, strict=True)
    return {code: label for code, label in pairs if isinstance(label, str)}


def _set_with_repeats(sets: list[dict[Any, str]], codes: pd.Series) -> dict[Any, str]:
    """pandas does not say which set is the column's, so take the one that fits its codes best."""
    present = set(codes.dropna().unique())

    def fit(labels: dict[Any, str]) -> tuple[bool, int]:
        used = [label for code, label in labels.items() if code in present]
        return len(set(used)) < len(used), len(used)

    return max(sets, key=fit)
