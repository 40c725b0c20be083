"""What the readers of binary formats share."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from designs.arrays import Floats
from designs.errors import InputError, listing
from optvb.io.grid import Grid
from optvb.io.spelling import fold, suggestion


@contextmanager
def reading(place: str, kind: str, hint: str = "") -> Iterator[None]:
    """Each library has many errors of its own for a damaged file."""
    try:
        yield
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in a Rust library is not an Exception
        raise InputError(
            f"{place} cannot be read as {kind} ({str(error)[:200] or type(error).__name__}). If it "
            "is damaged or protected by a password, save it again; if it is an archive, unpack it."
            + hint
        ) from None


def optional_library(name: str, place: str, kind: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"{place} is {kind}, and reading it needs {name}. Install it with pip install {name}, "
            'or the extra with pip install ".[formats]".'
        ) from None


def grid_of(frame: pd.DataFrame, place: str) -> Grid:
    """The grid of a frame that a library has read, with its rows numbered from 1."""
    cells = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1))
    return Grid(place, list(map(str, frame.columns)), cells)


def as_times(seconds: Floats, unit: str) -> pd.Series:
    """Times from seconds since 1970, rounded to "ms" or "us". Beyond years 1 to 9999, none."""
    first, last = np.array(["0001-01-01", "10000-01-01"], "M8[s]").astype(float)
    known = (seconds >= first) & (seconds < last)
    ticks = np.where(known, seconds, 0) * {"ms": 1e3, "us": 1e6}[unit]
    return pd.Series(ticks.round().astype(np.int64).view(f"M8[{unit}]")).where(known)


def named_table(place: str, names: Sequence[str], wanted: str, noun: str) -> str:
    """The sheet or data frame of this name, in any letter case if none has it exactly."""
    found = [name for name in names if name == wanted or fold(name) == fold(wanted)]
    if not found:
        raise InputError(
            f"{place} has no {noun} {wanted!r}. {suggestion(wanted, names)}Its {noun}s are "
            f"{listing(names)}."
        )
    return wanted if wanted in found else found[0]


def likeliest_table(place: str, hits: Mapping[str, int], noun: str) -> str:
    """The one sheet or data frame that has the most of the expected columns."""
    most = max(hits.values())
    name, *others = (name for name, count in hits.items() if count == most)
    if others:
        raise InputError(
            f"{place} has several {noun}s that could be meant: {listing([name, *others])}. Choose "
            "one with --sheet, or with --edge-sheet for the edges."
        )
    return name
