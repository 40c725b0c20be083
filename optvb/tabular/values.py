"""The kinds of value that an option takes, and how each is read from a word or from Python."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True, eq=False)
class Value:
    """What an option takes."""

    read: Callable[[Any], Any]
    """Checks and converts one word or one scalar. Its `ValueError` says what is wrong."""
    metavar: str | None
    """How the help shows it. With None the help lists the choices."""
    python: str = "str"
    """Its type as a keyword, in words."""
    repeats: bool = False
    """Whether the option can be given several times. It then holds a tuple."""
    words: int = 1
    choices: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Held:
    """An object that Python gave where the command line names a file."""

    value: Any
    name: str
    """What messages call it."""

    def __str__(self) -> str:
        return self.name


def choice(names: str) -> Value:
    """One of some names, given with spaces between them."""
    choices = tuple(names.split())

    def read(value: Any) -> str:
        if value not in choices:
            raise ValueError(f"{value!r} is not one of {', '.join(map(repr, choices))}.")
        return str(value)

    return Value(read, None, "{" + ", ".join(f'"{x}"' for x in choices) + "}", choices=choices)


def split(texts: Iterable[str]) -> tuple[str, ...]:
    """The items of some lists that are separated by commas."""
    return tuple(item.strip() for text in texts for item in text.split(",") if item.strip())


def _number(kind: type, metavar: str, words: str, low: float, high: float = math.inf) -> Value:
    """A number above `low`, and below any finite `high`."""

    def read(value: Any) -> Any:
        with suppress(TypeError, ValueError, OverflowError):
            number = kind(value)
            is_exact = kind is float or isinstance(value, str) or number == value
            if is_exact and low < number and (number < high or high == math.inf):
                return number
        raise ValueError(f"{value!r} is not {words}.")

    return Value(read, metavar, kind.__name__)


def _chance(value: Any) -> float | str:
    """A probability, or the name of a column of them."""
    try:
        float(value.replace(",", ".").rstrip("%") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        return str(value)
    return FRACTION.read(value)


def _file(value: Any) -> Path:
    if not (path := Path(value)).exists() or path.is_dir():
        fault = "is a folder" if path.exists() else "does not exist"
        raise ValueError(f"File {str(path)!r} {fault}.")
    return path


_SEVERAL = "str or list of str"

SWITCH = Value(bool, "", "bool")
NAME = Value(str, "NAME")
NAMES = Value(str, "A,B,...", "list", repeats=True)
CONTRASTS = Value(str, "A B", "pair, mapping or list of those", repeats=True, words=2)
COLUMN = Value(str, "COL")
COLUMNS = Value(str, "COL,COL", _SEVERAL, repeats=True)
COLUMN_LIST = Value(lambda text: (text,), "COL,COL", _SEVERAL)
CROSSED = Value(str, "COL[,COL]", _SEVERAL, repeats=True)
"""Columns whose combinations are groups. Their names are held as one text, joined by commas."""
FACTORS = Value(str, "COL[,COL]", _SEVERAL)
"""The same, from one flag only."""
NUMBER = _number(float, "X", "a number", -math.inf)
NUMBERS = Value(lambda text: tuple(map(NUMBER.read, text.split(","))), "X,X", "list of float")
POSITIVE = _number(float, "X", "a number above 0", 0)
FRACTION = _number(float, "P", "a number between 0 and 1", 0, 1)
CHANCE = Value(_chance, "P|COL", "float or str")
COUNT = _number(int, "N", "a whole number of at least 1", 0)
WHOLE = _number(int, "N", "a whole number of at least 0", -1)
PHI = Value(lambda text: text if text == "auto" else NUMBER.read(text), "PHI")
FILE = Value(_file, "FILE", "data frame or path")
NEW_PATH = Value(Path, "PATH")
