"""Read a delimited file as text, so that nothing is converted or dropped unasked."""

import codecs
import csv
import difflib
import io
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from designs.arrays import Floats
from designs.errors import InputError, listing

_TRUTH = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_MISSING = ("", "NA", "N/A", "NaN", "nan", ".")


@dataclass(frozen=True)
class Table:
    """Cells as stripped text, indexed by their line in the file."""

    path: Path
    cells: pd.DataFrame

    @classmethod
    def read(cls, path: Path) -> "Table":
        text = decode(path)
        first_line = text.lstrip().partition("\n")[0]
        delimiter = max(",;\t", key=first_line.count)
        rows = dict(_records(path, text, delimiter))
        if len(rows) < 2:
            raise InputError(f"{path} has no data. It needs a header line and at least one row.")
        header = rows.pop(first := next(iter(rows)))
        for line, row in rows.items():
            if len(row) != len(header):
                raise InputError(
                    f"{path}, line {line}: {len(row)} fields, but the header on line {first} has "
                    f"{len(header)}. Start the file with its header, and quote any field that "
                    "contains the separator."
                )
        return cls(path, pd.DataFrame(list(rows.values()), list(rows), header, dtype=object))

    def identifies(self, name: str) -> bool:
        """Whether there is such a column, with a different value in every row."""
        if list(self.cells.columns).count(name) != 1:
            return False
        return bool(self.cells[name].is_unique and not self.cells[name].isin(_MISSING).any())

    def text(self, name: str) -> pd.Series:
        """A column in which no cell may be missing."""
        column = self._column(name)
        if (blank := column.isin(_MISSING)).any():
            raise InputError(f"{self.where(blank.idxmax())}: {name!r} is missing. Fill it in.")
        return column

    def labels(self, name: str) -> pd.Series:
        """A column of group labels, in which no group may be spelt in two ways."""
        column = self.text(name)
        spellings = column.drop_duplicates()
        # "1.0" is how software writes 1, while "01" and "1.10" are likely codes of their own.
        plain = spellings.str.casefold().str.replace(r"^(-?\d+)\.0+$", r"\1", regex=True)
        if plain.duplicated().any():
            line = plain.duplicated().idxmax()
            other = spellings[plain == plain[line]].iloc[0]
            raise InputError(
                f"{self.where(line)}: {name!r} is {column[line]!r}, and elsewhere {other!r}. If "
                "they are the same, spell them in one way; if not, rename one."
            )
        return column

    def numbers(self, name: str) -> Floats:
        """A numeric column, with NaN where missing. True and yes are 1; false and no are 0."""
        column = self._column(name)
        column = column.str.casefold().map(_TRUTH).fillna(column)
        values = pd.to_numeric(column.mask(column.isin(_MISSING)), errors="coerce")
        if (bad := values.isna() & ~column.isin(_MISSING)).any():
            line = bad.idxmax()
            raise InputError(
                f"{self.where(line)}: {name!r} is {column[line]!r}, which is not a number. Write "
                "numbers with a decimal point and no other marks, and leave missing values empty."
            )
        return np.asarray(values, dtype=float)

    def where(self, line: object) -> str:
        return f"{self.path}, line {line}"

    def _column(self, name: str) -> pd.Series:
        names = list(self.cells.columns)
        if names.count(name) > 1:
            raise InputError(f"{self.path} has several columns named {name!r}. Rename all but one.")
        if name not in names:
            folded = {other.casefold(): other for other in names}
            close = difflib.get_close_matches(name.casefold(), folded, 1)
            hint = f"Did you mean {folded[close[0]]!r}? " if close else ""
            raise InputError(
                f"{self.path} has no column {name!r}. {hint}Its columns are {listing(names, 30)}."
            )
        return self.cells[name]


def _records(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not empty, each with its first line. A stray quote must not swallow any."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True)
    line = 1
    try:
        for row in reader:
            # A note may span lines, but not lines that are laid out like rows.
            inside = (part for cell in row for part in cell.splitlines()[1:])
            if len(row) > 1 and any(part.count(delimiter) >= len(row) - 1 for part in inside):
                raise csv.Error(
                    f"a quoted field runs on to line {reader.line_num}, over other rows"
                )
            if any(cells := [cell.strip() for cell in row]):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path}, line {line}: {error}. Look there for a quotation mark that is not closed."
        ) from None


def decode(path: Path) -> str:
    try:
        data = path.read_bytes()
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return data.decode("utf-16" if wide else "utf-8-sig")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path} is not UTF-8 text (byte {error.start:,}). Save it as UTF-8."
        ) from None
