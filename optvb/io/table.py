"""The table of a file or a data frame. Nothing is converted, guessed or dropped in silence."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from designs.arrays import Bools, Floats, Ints
from designs.errors import InputError, counted, listing
from designs.messages import as_flag
from designs.precision import SAMPLE, warn_if_rounded
from designs.times import UnreadablePeriodError, read_periods, with_compact_dates
from optvb.errors import warn
from optvb.io import cells, numbers
from optvb.io.decoding import ASK_FOR_ENCODING
from optvb.io.formats import read_grid
from optvb.io.frames import frame_grid
from optvb.io.grid import Grid, no_data
from optvb.io.limits import within_memory
from optvb.io.rows import data_rows
from optvb.io.spelling import (
    PADDING,
    beyond_ascii,
    clean,
    fold,
    is_word,
    plain,
    standard,
    suggestion,
)

_MISSING = ("", "NA", "N/A", "#N/A", "<NA>", "NaN", "nan", ".")
# Western text has no three accented letters in a row, nor a word of nothing else.
_NOT_WESTERN = r"[^\x00-\x7f]{3}|^[^\x00-\x7f]{2}$"
_ROWS_OF_EVIDENCE = 1000
_SHOWN = 200
_USUAL_MARKS = {",": ".", ";": ","}
"""The decimal mark that goes with a separator."""


class Table:
    """Columns by name, in any letter case. Each is indexed by the rows' numbers, `rows`."""

    def __init__(self, grid: Grid, decimal: str | None = None) -> None:
        self.grid = grid
        self.decimal = decimal
        self._cleaned: dict[int, pd.Series] = {}
        self._kept: dict[int, pd.Series] = {}
        self._labels: dict[int, Mapping[str, str]] = {}
        self._judged: set[int] = set()
        self._names = [name.strip(PADDING) for name in grid.header]
        self._by_name: dict[str, list[int]] = {}
        for position, name in enumerate(self._names):
            self._by_name.setdefault(fold(name), []).append(position)
        self.names = list(filter(None, self._names))
        self.place = grid.place
        self.noun = grid.noun
        self.rows = grid.cells.index
        self.origins: pd.Index | None = None
        """In a table of repeated rows, the number that each had. `rows` then counts from 0."""

    @classmethod
    def read(
        cls,
        path: Path,
        expected: Sequence[str],
        *,
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> "Table":
        """The `expected` column names tell the header from a title, and the sheet from others."""
        with within_memory(path):
            grid = read_grid(path, expected, encoding, sheet)
            rows = data_rows(grid)
        if rows.empty:
            raise no_data(grid.place, grid.remark)
        return cls(replace(grid, cells=rows), decimal)

    @classmethod
    def from_frame(cls, data: Any, place: str = "The data") -> "Table":
        """The table of a data frame. No row is left out, and no number loses a bit.

        Parameters
        ----------
        data : pandas.DataFrame, or any frame with the Arrow interface
            Column names are taken as text. Each named level of a pandas index is a column too.
        place : str
            What messages call the frame, at the start of a sentence.

        Returns
        -------
        Table
            Its rows are numbered as the frame shows them: by a pandas index of distinct integers,
            and otherwise by position, from 0.
        """
        return cls(frame_grid(data, place))

    def repeated(self, counts: Ints) -> "Table":
        """The table with each row as many times as its count. Messages name the original rows."""
        positions = np.repeat(np.arange(len(counts)), counts)
        columns = {
            key: cells.at_positions(column, positions).reset_index(drop=True)
            for key, column in self.grid.cells.items()
        }
        table = Table(replace(self.grid, cells=pd.DataFrame(columns, copy=False)), self.decimal)
        table.origins = self.rows[positions]
        return table

    def has(self, name: str) -> bool:
        return bool(self._positions(name))

    def require(self, name: str, remedy: str) -> None:
        self.position_of(name, f" {remedy}")

    def has_value_labels(self, name: str) -> bool:
        return bool(self._value_labels(name))

    def identifies(self, name: str) -> bool:
        """Whether there is such a column, with a different value in every row."""
        if len(found := self._positions(name)) != 1:
            return False
        column = self._cells(found[0])
        return bool(not column.isin(_MISSING).any() and len(column.unique()) == len(column))

    def text(self, name: str, *, complete: bool = True) -> pd.Series:
        """A column as it is written. A missing cell is an error, or else NA."""
        column = self._cells(self.position_of(name))
        self._review_encoding(name, column)
        self._review_digits(self.position_of(name))
        blank = column.isin(_MISSING)
        if complete and blank.any():
            word = column[blank.idxmax()]
            count = int(blank.sum())
            remedy = (
                f". Fill it in, or delete the {self.noun} if it is a note."
                if count == 1
                else f", as it is in {counted(count, self.noun)} of {len(blank):,}. Fill them in, "
                f"or remove those {self.noun}s if they were not part of the experiment."
            )
            raise InputError(
                f"{self.where(blank.idxmax())}: {name!r} is missing{remedy}"
                + f" If {word!r} is meant as a name, choose another." * bool(word)
            )
        return column.mask(blank) if blank.any() else column

    def labels(self, name: str, *, complete: bool = True) -> pd.Series:
        """A column of group labels, each in its most common spelling."""
        column = self.text(name, complete=complete)
        if names := self._value_labels(name):
            column = column.map(names).fillna(column).astype(column.dtype)
            self._review_encoding(name, column.fillna(""))
        elif self._has_one_spelling(self.position_of(name)):
            return column
        spellings = pd.Series(column.value_counts().index, dtype=column.dtype)
        keys = plain(spellings).str.lower()
        if keys.equals(spellings) or not (variant := keys.duplicated()).any():
            return column
        usual = spellings.groupby(keys).transform("first")[variant]
        merged = dict(zip(spellings[variant], usual, strict=True))
        for rare in spellings[variant][standard(spellings[variant]) != standard(usual)]:
            if not (is_word(rare) and is_word(merged[rare])):
                raise InputError(
                    f"{self._cell(name, column, column.isin([rare]))}, and elsewhere "
                    f"{merged[rare]!r}. If they are the same, spell them in one way; if not, "
                    "rename one."
                )
        respelt = column.isin(merged)
        warn(
            f"{self._cell(name, column, respelt)}, which is read as "
            f"{merged[column[respelt].iloc[0]]!r} ({counted(int(respelt.sum()), 'such cell')}).",
            kind="respelt",
        )
        return column.mask(respelt, column[respelt].map(merged))

    def numbers(self, name: str, remedy: str = "") -> Floats:
        """A numeric column, with NaN where missing. True and yes are 1; false and no are 0."""
        position = self.position_of(name)
        stored = self._stored(position)
        if (values := cells.stored_numbers(stored, widen=self.grid.in_memory)) is not None:
            return self.grid.codebook(position).as_numbers(values, self._about(position))
        if self.grid.in_memory and pa.types.is_duration(cells.stored_type(stored)):
            raise InputError(
                f"{self.place}: {name!r} holds durations, which have no one unit. Convert them to "
                "numbers, such as seconds."
            )
        column = self._cells(self.position_of(name))
        delimited = self.grid.separator is not None
        values = numbers.read_plain(column)
        if values is not None and not (delimited and self._point_in_doubt(column)):
            return values
        readings = self._readings(column)
        failed = {mark: np.isnan(v) & ~numbers.is_missing(column) for mark, v in readings.items()}
        fitting = [mark for mark in readings if not failed[mark].any()]
        if not fitting:
            bad = min(failed.values(), key=np.sum)
            raise InputError(
                f"{self._cell(name, column, bad)}, {_not_a_number(column, bad)}{remedy}"
            )
        first, last = readings[fitting[0]], readings[fitting[-1]]
        if not (differ := ~np.isnan(first) & (first != last)).any():
            return first
        doubt = (
            f"{self._cell(name, column, differ)}, which could be {first[differ][0]:g} or "
            f"{last[differ][0]:g}"
        )
        return readings[self._likely_mark(doubt, plain=values is not None)]

    def periods(self, name: str) -> pd.Series:
        """A column of periods, as 64-bit integers or as timestamps. None may be missing.

        Timestamps keep their time zone, and text keeps its offsets. Dates whose day and month could
        be swapped are refused. Integers that are all like 20240131 are dates.
        """
        periods = cells.stored_periods(self._stored(self.position_of(name)))
        if periods is None:
            column = self.text(name)
            try:
                periods = read_periods(column)
            except UnreadablePeriodError as error:
                raise InputError(f"{self._cell(name, column, error.cells)}, {error}") from None
        return with_compact_dates(periods)

    def is_categorical(self, name: str) -> bool:
        """Whether a column holds names alone: no number or quantity, and more than yes and no.

        So does any column of a categorical type, such as a factor of R.
        """
        stored = self.grid.cells[self.position_of(name)]
        if cells.is_declared_categorical(stored):
            return True
        if not self._value_labels(name) and cells.holds_numbers(cells.stored_type(stored)):
            return False
        column = pd.Series(self._cells(self.position_of(name)).unique())
        column = column[~numbers.is_missing(column)]
        if names := self._value_labels(name):
            return bool(column.isin(names).all())
        numeric = ~np.isnan(list(self._readings(column).values())).all(axis=0)
        digits = column.str.contains("[0-9]").to_numpy(bool)
        return not (numeric.all() or (numeric & digits).any() or numbers.share_a_unit(column))

    def ordered_labels(self, name: str) -> list[str]:
        """The categories of an ordered categorical column, in their order; otherwise none."""
        categories = cells.ordered_categories(self.grid.cells[self.position_of(name)])
        return [] if categories is None else list(clean(cells.as_text(categories)))

    def values(self, name: str, positions: Ints) -> pd.Series:
        """A column's cells at some positions, as they are stored."""
        column = self.grid.cells[self._positions(name)[0]]
        if isinstance(column.dtype, np.dtype):  # far quicker than selecting from the index too
            return pd.Series(column.to_numpy()[positions], dtype=column.dtype, copy=False)
        return cells.at_positions(column, positions)

    def codes(self, name: str, positions: Ints) -> Ints:
        """For the rows at some positions, a number for each distinct value, and −1 for none.

        Cells are compared as they are stored, so a column of any type is read without complaint.
        """
        try:
            values = self.values(name, positions)
            if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
                return pd.factorize(values.to_numpy())[0]
            codes, distinct = pd.factorize(values)
            blank = [
                isinstance(value, str) and value in _MISSING for value in distinct[:100].tolist()
            ]
        except (TypeError, ValueError, OverflowError, pa.ArrowException):  # such as lists
            return np.full(len(positions), -1)
        return np.where(np.isin(codes, np.flatnonzero(blank)), -1, codes)

    def row_name(self, row: Any) -> str:
        """One of `rows` as its owner finds it, such as "line 7"."""
        return f"{self.noun} {row if self.origins is None else self.origins[row]}"

    def unit_names(self) -> pd.Index:
        """A different name for each row. The repeats of one are numbered, as in "line 7 #2"."""
        if self.origins is None:
            return pd.Index([f"{self.noun} {row}" for row in self.rows.tolist()], dtype=object)
        codes, originals = pd.factorize(self.origins)
        repeats = zip(originals.tolist(), np.bincount(codes).tolist(), strict=True)
        names = [f"{self.noun} {row} #{k + 1}" for row, count in repeats for k in range(count)]
        return pd.Index(names, dtype=object)

    def where(self, row: object) -> str:
        return f"{self.place}, {self.row_name(row)}"

    def _cell(self, name: str, column: pd.Series, chosen: pd.Series | np.ndarray) -> str:
        """The first chosen cell, to begin a message."""
        row = column.index[np.argmax(chosen)]
        text = column[row] if len(column[row]) <= _SHOWN else column[row][:_SHOWN] + "..."
        return f"{self.where(row)}: {name!r} is {text!r}"

    def _about(self, position: int) -> str:
        return f"{self.place}: {self._names[position]!r}"

    def _stored(self, position: int) -> pd.Series:
        """A column as the file has it, but for the codes that it declares missing."""
        if position not in self._kept:
            codebook = self.grid.codebook(position)
            column = self.grid.cells[position]
            self._kept[position] = codebook.without_missing(column, self._about(position))
        return self._kept[position]

    def _cells(self, position: int) -> pd.Series:
        if position not in self._cleaned:
            text = cells.as_text(self._stored(position))
            is_tidy = self._has_one_spelling(position)
            self._cleaned[position] = text.fillna("") if is_tidy else clean(text)
        return self._cleaned[position]

    def _has_one_spelling(self, position: int) -> bool:
        """Whether the column stores numbers or times, which nobody can have mistyped or padded."""
        kind = cells.stored_type(self.grid.cells[position])
        return cells.holds_numbers(kind) or pa.types.is_temporal(kind)

    def _positions(self, name: str) -> list[int]:
        name = str(name)  # a data frame's column may be called 0
        alike = self._by_name.get(fold(name), [])
        return [k for k in alike if self._names[k] == name] or alike

    def position_of(self, name: str, remedy: str = "") -> int:
        found = self._positions(name)
        if len(found) > 1:
            raise InputError(
                f"{self.place} has several columns named {name!r}. Rename all but one."
            )
        if not found:
            garbled = self.grid.guessed_encoding and not "".join(self.names).isascii()
            is_part = fold(str(name)) in fold("".join(self.names))
            if garbled:
                remedy = f" It is not UTF-8. {ASK_FOR_ENCODING}"
            elif self.grid.separator and len(self.names) == 1 and is_part:
                remedy = " Separate them by commas, semicolons or tabs, and quote no whole line."
            raise InputError(
                f"{self.place} has no column {name!r}. {suggestion(str(name), self.names)}Its "
                f"columns are {listing(self.names, 30)}.{remedy}{self.grid.remark}"
            )
        return found[0]

    def _value_labels(self, name: str) -> Mapping[str, str]:
        position = self.position_of(name)
        if not (codebook := self.grid.codebook(position)).labels:
            return {}
        if position not in self._labels:
            self._labels[position] = codebook.names_for(
                self._cells(position), self._about(position)
            )
        return self._labels[position]

    def _review_encoding(self, name: str, column: pd.Series) -> None:
        """A guessed code page matters only in the columns that are used."""
        if not (self.grid.guessed_encoding and (accented := beyond_ascii(column)).any()):
            return
        foreign = column.str.contains(_NOT_WESTERN)
        cell = self._cell(name, column, foreign if foreign.any() else accented)
        message = f"{cell} if the file, which is not UTF-8, is Windows-1252."
        if foreign.any():
            raise InputError(f"{message} {ASK_FOR_ENCODING}")
        warn(
            f"{message} If that is wrong, name its code page with {as_flag('encoding')}.",
            kind="encoding_guessed",
        )

    def _review_digits(self, position: int) -> None:
        """Once for each column that is used as ids, labels or periods."""
        if position not in self._judged:
            self._judged.add(position)
            rows = np.arange(0, len(self.rows), max(len(self.rows) // SAMPLE, 1))
            stored = cells.at_positions(self._stored(position), rows)
            floats = cells.stored_floats(stored)
            text = self._cells(position).iloc[rows].to_numpy(object)
            warn_if_rounded(text if floats is None else floats, self._about(position))

    def _point_in_doubt(self, column: pd.Series) -> bool:
        if self.decimal:
            return self.decimal != "."
        return numbers.may_be_thousands(column)

    def _readings(self, column: pd.Series) -> dict[str, Floats]:
        return numbers.readings(column, self.decimal or ".,", self.grid.separator is None)

    def _likely_mark(self, doubt: str, *, plain: bool) -> str:
        """The decimal mark where either fits. `plain` numbers are as programs write them.

        The other columns can mislead, as a list such as 1,2 does, so any disagreement is reported.
        """
        others, usual = self._mark_of_other_columns(), _USUAL_MARKS.get(self.grid.separator or "")
        if plain and others == ".":
            return "."
        mark = "." if plain and (usual == "." or not others) else others
        if mark is None:
            raise InputError(f"{doubt}. To settle it, {self._decimal_remedy('point', 'comma')}.")
        if {others, usual, "." if plain else None} >= {".", ","}:
            taken, other = ("first", "comma") if mark == "." else ("second", "point")
            warn(
                f"{doubt}. The {taken} is taken; if that is wrong, {self._decimal_remedy(other)}.",
                kind="decimal_guessed",
            )
        return mark

    def _decimal_remedy(self, *marks: str) -> str:
        if self.grid.in_memory:
            return "convert the column from text to numbers"
        return "give " + " or ".join(as_flag("decimal", mark) for mark in marks)

    def _mark_of_other_columns(self) -> str | None:
        """The decimal mark, if some columns can be read with that one only, and none otherwise."""
        marks = set()
        for _, head in self.grid.cells.head(_ROWS_OF_EVIDENCE).items():
            column = clean(cells.as_text(head))
            readings = self._readings(column[~numbers.is_missing(column)])
            fitting = [mark for mark, values in readings.items() if not np.isnan(values).any()]
            marks.update(fitting if len(fitting) == 1 else [])
        return marks.pop() if len(marks) == 1 else None


def _not_a_number(column: pd.Series, bad: Bools) -> str:
    if (bad | numbers.is_missing(column)).all():
        return "and no cell of that column is a number. Write them without words, units or %."
    hint = "Delete this row if it holds units of measurement. " * bool(bad[0] and bad.sum() == 1)
    return (
        "which is not a number, or not written like the others "
        f"({counted(int(bad.sum()), 'such cell')}). "
        f"{hint}Correct it, or leave the cell empty if it is missing."
    )
