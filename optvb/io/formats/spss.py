"""SPSS's files, through pyreadstat."""

import io
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from optvb.io.codebook import Codebook
from optvb.io.formats.common import as_times, grid_of, optional_library, reading
from optvb.io.grid import Grid
from optvb.io.limits import require_room

_DATE = re.compile(r"[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR")
"""How the formats of dates begin. Those of times and durations leave the stored seconds."""
_SECONDS_TO_1970 = 12_219_379_200
"""SPSS counts from 14 October 1582."""


def read_spss(data: bytes, place: str, encoding: str | None) -> Grid:
    pyreadstat = optional_library("pyreadstat", place, "an SPSS file")
    # The file's own code page counts. The option is for one that fails in it.
    with reading(place, "an SPSS file"):
        try:
            frame, about = _read(pyreadstat.read_sav, data, place, None)
        except (pyreadstat.ReadstatError, UnicodeError):
            if encoding is None:
                raise
            frame, about = _read(pyreadstat.read_sav, data, place, encoding)
        dates = [
            name for name, form in about.original_variable_types.items() if _DATE.match(form or "")
        ]
        for name in dates:
            frame[name] = _dates(frame[name])

    def codebook(position: int) -> Codebook:
        name = frame.columns[position]
        missing = [(each["lo"], each["hi"]) for each in about.missing_ranges.get(name, [])]
        if name in dates:
            return Codebook({}, [tuple(_dates(ends)) for ends in missing])
        return Codebook.of(about.variable_value_labels.get(name, {}), missing)

    return replace(grid_of(frame, place), codebook=codebook)


def _read(read_sav: Any, data: bytes, place: str, encoding: str | None) -> tuple[Any, Any]:
    _, about = read_sav(io.BytesIO(data), metadataonly=True, encoding=encoding)
    require_room(place, rows=about.number_rows or 0, columns=about.number_columns)
    # pyreadstat would wrap durations at 24 hours, and refuse the file for one date out of range.
    return read_sav(
        io.BytesIO(data), user_missing=True, encoding=encoding, disable_datetime_conversion=True
    )


def _dates(stored: Any) -> pd.Series:
    return as_times(np.asarray(stored, float) - _SECONDS_TO_1970, "ms")
