"""Columns that have types, as in Parquet, Stata and data frames: as text, numbers or times."""

import uuid
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from designs.arrays import Array, Floats, Ints
from designs.frames import without_views
from optvb.io.spelling import TEXT

# Python objects that Arrow converts without loss. Among dates, it would drop a time of day.
_ONE_TYPE = ("string", "bytes", "integer", "floating", "mixed-integer-float", "boolean", "empty")
_LARGEST_ID = 2**62


def as_text(column: pd.Series) -> pd.Series:
    """A column of any type, as its owner sees it. Numbers lose no digit."""
    if column.dtype == TEXT:
        return column
    cells = _as_arrow(column)
    text = None if cells is None else _written(cells)
    if text is None:
        text = _written_by_python(column)
    return pd.Series(pd.array(text, dtype=TEXT), column.index)


def stored_numbers(column: pd.Series, *, widen: bool) -> Floats | None:
    """The values of a column of numbers or Booleans, with NaN where missing; otherwise None.

    A file's 32-bit 3.1 is read as the 3.1 that its owner sees. With `widen`, it keeps its bits,
    as it does everywhere else in Python.
    """
    cells = _as_arrow(column)
    if cells is None or not holds_numbers(cells.type):
        return None
    if pa.types.is_decimal(cells.type) or (cells.type == pa.float32() and not widen):
        cells = cells.cast(pa.large_string())  # Arrow rounds correctly only from the digits
    return np.array(cells.cast(pa.float64(), safe=False).to_numpy())


def stored_floats(column: pd.Series) -> Array | None:
    """The values of a column of floats, in as many bits as it has; otherwise None."""
    cells = _as_arrow(column)
    return cells.to_numpy() if cells is not None and pa.types.is_floating(cells.type) else None


def stored_periods(column: pd.Series) -> pd.Series | None:
    """The values of a column of integers, dates or times, of which none is missing; or None."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    cells = _as_arrow(column)
    if cells is None or cells.null_count:
        return None
    if pa.types.is_date(cells.type):
        cells = cells.cast(pa.timestamp("s"))
    elif pa.types.is_integer(cells.type) and cells.type != pa.uint64():
        cells = cells.cast(pa.int64())
    elif not pa.types.is_timestamp(cells.type):
        return None
    return cells.to_pandas().set_axis(column.index)


def at_positions(column: pd.Series, positions: Ints) -> pd.Series:
    """Some rows of a column. Before version 26, Arrow cannot select among Polars' string views."""
    if isinstance(column.dtype, pd.ArrowDtype):
        cells = without_views(pa.chunked_array(pa.array(column)))
        column = pd.Series(pd.arrays.ArrowExtensionArray(cells), column.index)
    return column.iloc[positions]


def stored_type(column: pd.Series) -> pa.DataType:
    """The Arrow type of a column's values. A mixture of types counts as text."""
    cells = _as_arrow(column)
    return pa.large_string() if cells is None else cells.type


def holds_numbers(kind: pa.DataType) -> bool:
    checks = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    return any(check(kind) for check in checks)


def is_declared_categorical(column: pd.Series) -> bool:
    """Whether the column's type is categorical, whatever its categories look like."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return pa.types.is_dictionary(column.dtype.pyarrow_dtype)
    return isinstance(column.dtype, pd.CategoricalDtype)


def ordered_categories(column: pd.Series) -> pd.Series | None:
    """The categories of a column whose type gives them an order, as a Polars enum does; or None."""
    kind = column.dtype
    if isinstance(kind, pd.CategoricalDtype):
        return pd.Series(kind.categories) if kind.ordered else None
    if not (is_declared_categorical(column) and kind.pyarrow_dtype.ordered):
        return None
    chunks = pa.chunked_array(pa.array(column)).chunks
    return pd.Series(
        [x for chunk in chunks for x in chunk.dictionary.to_pylist()]
    ).drop_duplicates()


def _as_arrow(column: pd.Series) -> pa.ChunkedArray | None:
    """The values themselves, and not codes for them. None if they have no one Arrow type."""
    if column.dtype == object and pd.api.types.infer_dtype(column) not in _ONE_TYPE:
        return None
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    try:
        cells = without_views(pa.chunked_array(pa.array(column, from_pandas=True)))
        return cells.cast(cells.type.value_type) if pa.types.is_dictionary(cells.type) else cells
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        return None


def _written(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """The cells as text, or None for a type that Arrow does not write as its owner would."""
    kind = cells.type
    if isinstance(kind, pa.BaseExtensionType):
        return None
    try:
        if pa.types.is_floating(kind):
            cells = _whole_if_possible(cells)
        elif pa.types.is_timestamp(kind):
            cells = _in_coarsest_unit(cells)
        text = cells.cast(pa.large_string())
    except pa.ArrowException:
        return None
    if pa.types.is_decimal(kind):  # its scale pads 1 to 1.0000000000, and turns 0 into 0E-10
        text = pc.replace_substring_regex(text, r"^(0)E.*|\.0+$|(\.[0-9]*[1-9])0+$", r"\1\2")
    return text


def _whole_if_possible(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Ids that are stored as floats must be written without an exponent."""
    values = cells.to_numpy().astype(float, copy=False)
    whole = (values == values.round()) & (np.abs(values) < _LARGEST_ID)
    if not np.all(whole | np.isnan(values)):
        return cells
    return pa.chunked_array(pa.array(values, from_pandas=True).cast(pa.int64()))


def _in_coarsest_unit(times: pa.ChunkedArray) -> pa.ChunkedArray:
    """Without fractions of a second, and without the time of day, if no cell has them."""
    with suppress(pa.ArrowInvalid):
        times = times.cast(pa.timestamp("s", times.type.tz))
    days = times.cast(pa.date32())
    is_daily = times.type.tz is None and days.cast(times.type).equals(times)
    return days if is_daily else times


def _written_by_python(column: pd.Series) -> pa.Array:
    try:
        if isinstance(column.dtype, pd.ArrowDtype):
            values = np.fromiter(pa.array(column).to_pylist(), object, len(column))
        else:
            values = column.to_numpy(object)
    except (pa.ArrowException, OverflowError, ValueError):  # such as a list of impossible dates
        return pa.nulls(len(column), pa.large_string())
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # lists and other collections
        codes = np.where(pd.isna(values), -1, np.arange(len(values)))
        distinct = values
    words = pa.array([_in_words(value) for value in distinct], pa.large_string())
    return words.take(pa.array(codes, mask=codes < 0))


def _in_words(value: Any) -> str:
    if isinstance(value, bytes):  # not text, or Arrow would have written it
        return str(uuid.UUID(bytes=value)) if len(value) == 16 else value.hex()
    return str(value).encode("utf-8", "backslashreplace").decode()
