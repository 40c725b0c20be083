"""R's .rds and .rda files, through rdata. No code in them is run."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from designs.errors import InputError
from optvb.io.codebook import Codebook
from optvb.io.formats.common import (
    as_times,
    grid_of,
    likeliest_table,
    named_table,
    optional_library,
    reading,
)
from optvb.io.grid import Grid, find_header
from optvb.io.limits import require_within

_WORKSPACE = re.compile(rb"RD[XAB][23]\r?\n[XAB]\r?\n")
_OBJECT = re.compile(rb"X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0")
_NO_INTEGER64 = np.iinfo(np.int64).min
_VECTORS = ("LGL", "INT", "REAL", "CPLX", "STR")
_ATTRIBUTES = ("class", "names", "row.names", "levels", "tzone", "labels", "na_values", "na_range")


def is_r_data(data: bytes, path: Path) -> bool:
    in_ascii = data.startswith((b"A\n", b"A\r\n")) and ".rds" in map(str.lower, path.suffixes)
    return bool(in_ascii or _WORKSPACE.match(data) or _OBJECT.match(data))


@dataclass(frozen=True)
class _Object:
    """An R value with its attributes."""

    value: Any
    attributes: Mapping[str, Any]

    def is_a(self, *names: str) -> bool:
        return any(name in list(self.attributes.get("class", ())) for name in names)


def read_r(
    data: bytes, place: str, expected: Sequence[str], encoding: str | None, sheet: str | None
) -> Grid:
    """The data frame that was named, or else the one that has the expected columns.

    Nothing else is converted, as rdata fails on many functions, fitted models and tables.
    """
    rdata = optional_library("rdata", place, "an R file")
    is_workspace = bool(_WORKSPACE.match(data))
    hint = " If it holds other objects too, save the data frame alone with saveRDS." * is_workspace
    with reading(place, "an R file", hint):
        parsed = rdata.parser.parse_data(data, extension=".rda" if is_workspace else ".rds")
        encoding = encoding or parsed.extra.encoding or "utf-8"
        convert = partial(rdata.conversion.convert, default_encoding=encoding)
        nodes = _tagged(parsed.object, convert) if is_workspace else {"": parsed.object}
        frames = {
            name: node
            for name, node in nodes.items()
            if node.info.type.name == "VEC"
            and _converted(node, convert).is_a("data.frame")
            and len(node.value)
        }
        if not frames:
            raise InputError(f"{place} holds no data frame. In R, save one with saveRDS.")
        if sheet is None:
            headers = (_converted(node, convert).attributes["names"] for node in frames.values())
            hits = [find_header([list(map(str, header))], expected)[1] for header in headers]
            name = likeliest_table(place, dict(zip(frames, hits, strict=True)), "data frame")
        else:
            name = named_table(place, list(frames), sheet, "data frame")
        columns = [_converted(node, convert) for node in frames[name].value]
        frame = replace(_converted(frames[name], convert), value=columns)
        return _grid(frame, f"{place}, data frame {name!r}" if is_workspace else place)


def _tagged(pairs: Any, convert: Callable[[Any], Any]) -> dict[str, Any]:
    """The entries of one of R's linked lists by name, as rdata has parsed them."""
    entries = {}
    while pairs is not None and pairs.info.type.name == "LIST":
        entry, rest = pairs.value
        entries[str(convert(pairs.tag))] = entry
        pairs = rest
    return entries


def _converted(node: Any, convert: Callable[[Any], Any]) -> _Object:
    """A vector of numbers or text with the attributes that matter. Anything else has no value."""
    attributes = {
        name: _converted(entry, convert)
        for name, entry in _tagged(node.attributes, convert).items()
        if name in _ATTRIBUTES
    }
    labels = attributes.get("labels")
    values = {name: each.value for name, each in attributes.items()}
    values["label_names"] = labels and labels.attributes.get("names")
    if node.info.type.name not in _VECTORS:
        return _Object(None, values)
    bare = replace(node, attributes=None, info=replace(node.info, attributes=False, object=False))
    return _Object(convert(bare), values)


def _grid(frame: _Object, place: str) -> Grid:
    names = pd.Index(map(str, frame.attributes["names"]))
    if names.has_duplicates:
        repeated = names[names.duplicated()][0]
        raise InputError(f"{place} has several columns named {repeated!r}. Rename all but one.")
    columns = dict(zip(names, frame.value, strict=True))
    row_names = np.ma.asarray(frame.attributes["row.names"])
    is_counted = len(row_names) == 2 and np.ma.is_masked(row_names[0])  # R's form of 1, ..., n
    rows = abs(int(row_names[1])) if is_counted else len(row_names)
    require_within(place, rows=rows, columns=len(columns))
    if row_names.dtype.kind not in "iuf":
        columns.setdefault("row.names", _Object(row_names.data, {}))
    cells = pd.DataFrame({name: _column(column, rows) for name, column in columns.items()})
    codebooks = list(map(_codebook, columns.values()))
    return replace(grid_of(cells, place), codebook=codebooks.__getitem__)


def _column(column: _Object, rows: int) -> pd.Series:
    if column.value is None or np.size(column.value) != rows:
        return pd.Series(["<a list or a matrix>"]).repeat(rows).reset_index(drop=True)
    masked = np.ma.asarray(column.value).ravel()
    values = np.array(masked.data)
    blank = np.ma.getmaskarray(masked)
    if column.is_a("factor"):
        ranks, levels = pd.factorize(np.asarray(column.attributes["levels"], object))
        codes = np.r_[ranks, -1][np.where(blank, 0, values) - 1]
        return pd.Series(pd.Categorical.from_codes(codes, levels, column.is_a("ordered")))
    if column.is_a("integer64"):
        values = values.view(np.int64)
        blank = values == _NO_INTEGER64
    series = pd.Series(values)
    if values.dtype.kind in "ib":
        series = series.convert_dtypes()
    series = series.mask(blank | series.isna())  # R's NA is a NaN that makes NumPy warn
    if column.is_a("Date"):
        return as_times(series.to_numpy(float, na_value=np.nan) * 86_400, "us")
    if column.is_a("POSIXct"):
        times = as_times(series.to_numpy(float, na_value=np.nan), "us")
        return times.dt.tz_localize("UTC").dt.tz_convert(_zone(column))
    return series


def _zone(column: _Object) -> ZoneInfo:
    """The zone in which R shows a time. Without one it uses the computer's, which is not saved."""
    with suppress(KeyError, IndexError, OSError, ValueError):
        return ZoneInfo(str(column.attributes["tzone"][0]))
    return ZoneInfo("UTC")


def _codebook(column: _Object) -> Codebook:
    """The labels and missing codes that haven keeps from Stata and SPSS."""
    attributes = column.attributes
    missing = [(code, code) for code in np.asarray(attributes.get("na_values", [])).tolist()]
    if "na_range" in attributes:
        missing.append(tuple(attributes["na_range"]))
    codes, names = np.asarray(attributes.get("labels")), attributes.get("label_names")
    if names is None or codes.dtype.kind not in "iuf":
        return Codebook({}, missing)
    return Codebook.of(dict(zip(codes.tolist(), map(str, names), strict=True)), missing)
