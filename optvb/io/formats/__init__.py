"""Tell a file's format from its content, and hand it to that format's reader."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from designs.errors import InputError
from optvb.io.decoding import decode, read_bytes
from optvb.io.delimited import read_delimited
from optvb.io.formats.parquet import read_parquet
from optvb.io.formats.r import is_r_data, read_r
from optvb.io.formats.spss import read_spss
from optvb.io.formats.stata import is_stata, read_stata
from optvb.io.formats.workbooks import read_workbook
from optvb.io.grid import Grid

_WORKBOOK = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_ARCHIVE = re.compile(rb"7z\xbc\xaf|Rar!\x1a|\x1f[\x8b\x9d]|\xfd7zXZ|.{257}ustar[\0 ]", re.DOTALL)
_MARKUP = re.compile(r'(<(!doctype|\?xml|html|table)|\[?\s*\{\s*")', re.IGNORECASE)
"""How HTML, XML and JSON begin."""


def read_grid(path: Path, expected: Sequence[str], encoding: str | None, sheet: str | None) -> Grid:
    """The cells of a file. The `expected` column names find its header, and its sheet."""
    data = read_bytes(path)
    place = str(path)
    if data.startswith(_WORKBOOK):
        return read_workbook(data, place, expected, sheet)
    if is_r_data(data, path):
        return read_r(data, place, expected, encoding, sheet)
    if sheet is not None:
        raise InputError(f"{place} is not a workbook, so it has no sheet {sheet!r}.")
    if data.startswith(b"PAR1\x15"):
        return read_parquet(data, place)
    if data.startswith((b"$FL2", b"$FL3")):
        return read_spss(data, place, encoding)
    if is_stata(data, path):
        return read_stata(data, place, encoding)
    if _ARCHIVE.match(data):
        raise InputError(f"{place} is an archive, or is packed twice. Unpack it first.")
    text, guessed = decode(data, path, encoding)
    del data  # a large file need not be held twice
    head = text[:2000]
    if _MARKUP.match(head.lstrip()) or sum(character < "\t" for character in set(head)) > 2:
        raise InputError(
            f"{place} is in a format that is not known. If it is compressed or an archive, unpack "
            "it. Otherwise save it as CSV, Excel, Parquet or Stata."
        )
    return replace(read_delimited(text, place, expected), guessed_encoding=guessed)
