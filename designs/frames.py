"""The one door for data: what a frame or a column is, in any library, and how it enters.

pandas objects come in as they are, and only they label their rows. Those of Polars, Arrow, DuckDB,
narwhals and the rest are *foreign*. They come in through the Arrow interface that they share, and
their rows count by position.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from designs.arrays import Array
from designs.errors import InputError, listing

_UNNAMED_INDEX = re.compile(r"__index_level_[0-9]+__")
"""What Arrow calls a pandas index that has no name."""


def is_foreign(data: object) -> bool:
    """Whether `data` is a frame or a column of a library other than pandas."""
    exports = any(hasattr(type(data), f"__arrow_c_{form}__") for form in ("stream", "array"))
    return exports and not isinstance(data, pd.DataFrame | pd.Series | pd.Index)


def is_frame(data: object) -> bool:
    """Whether `data` is a table with named columns, of any library."""
    has_columns = any(hasattr(type(data), member) for member in ("columns", "schema"))
    return isinstance(data, pd.DataFrame) or (has_columns and is_foreign(data))


def as_pandas(data: Any, name: str) -> Any:
    """A DataFrame for a foreign frame, a Series for a foreign column, and anything else unchanged.

    The index of the result is made up, so take `labels_of` from what was given. A pandas index that
    Arrow has stored among the columns is left out. `name` is what messages call the data.
    """
    require_computed(data, name)
    if not is_foreign(data):
        return data
    table = as_arrow_table(data, name)
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    columns = [
        _as_series(column, title, name)
        for title, column in zip(table.column_names, table.columns, strict=True)
        if table.num_columns == 1 or not (title in index or _UNNAMED_INDEX.fullmatch(title))
    ]
    if len(columns) == 1 and not is_frame(data):
        return columns[0]
    return pd.concat(columns, axis=1) if columns else pd.DataFrame()


def as_array(data: Any, name: str) -> Array:
    """Like `numpy.asarray`, but what is missing stays missing, and an index is no column."""
    require_computed(data, name)
    if isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data):
        return np.array(data.tolist())  # with None for what is masked
    if is_foreign(data) and (is_frame(data) or _lacks_categories(data)):
        data = as_pandas(data, name)
    return np.asarray(data)


def as_named_columns(data: Any, name: str) -> Any:
    """A mapping from name to column for a frame, and anything else unchanged.

    Only the columns of a pandas DataFrame carry labels. Those of a foreign frame are arrays.
    """
    require_computed(data, name)
    if not is_frame(data):
        return data
    frame = as_pandas(data, name)
    if frame.columns.has_duplicates:
        repeated = listing(frame.columns[frame.columns.duplicated()])
        raise InputError(f"{name} has several columns named {repeated}. Rename all but one.")
    return {title: cells if frame is data else cells.to_numpy() for title, cells in frame.items()}


def as_arrow_table(data: Any, name: str) -> Any:
    """An Arrow table of a foreign frame, or of a single foreign column."""
    import pyarrow as pa

    try:
        table = pa.table(data) if is_frame(data) else _column_as_table(data)
    except pa.ArrowException as error:
        raise InputError(
            f"{name} has a column of a type that Arrow does not know ({error}). Select the "
            "columns that are needed, and cast that one to 64-bit numbers or to text."
        ) from None
    for position, field in enumerate(table.schema):
        # Polars hands over the addresses of Python objects, which differ where those are equal.
        if field.type == pa.binary(8) and type(data).__module__.startswith(("polars", "narwhals")):
            objects = (data[field.name] if is_frame(data) else data).to_list()
            text = [None if value is None else str(value) for value in objects]
            table = table.set_column(position, field.name, pa.array(text, pa.large_string()))
    return table


def without_views(column: Any) -> Any:
    """An Arrow column with ordinary strings for the views of Polars, which few functions take."""
    import pyarrow as pa

    ordinary = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    if pa.types.is_dictionary(column.type):
        values = ordinary.get(column.type.value_type, column.type.value_type)
        return column.cast(pa.dictionary(pa.int64(), values))
    return column.cast(ordinary[column.type]) if column.type in list(ordinary) else column


def require_computed(data: object, name: str) -> None:
    """Refuse a lazy frame, since only its owner knows what running it would cost."""
    for method in ("collect", "compute"):
        if hasattr(type(data), method) and hasattr(type(data), "columns"):
            raise InputError(f"{name} is a lazy frame. Call its .{method}() first.")


def _column_as_table(data: Any) -> Any:
    """A table of one foreign column, or of its fields if it holds records."""
    import pyarrow as pa

    column = pa.chunked_array(data if hasattr(data, "__arrow_c_stream__") else [pa.array(data)])
    if pa.types.is_struct(column.type):
        return pa.Table.from_arrays(column.flatten(), [field.name for field in column.type])
    return pa.table({getattr(data, "name", None) or "0": column})


def _lacks_categories(column: Any) -> bool:
    """Whether a foreign column holds categories and nulls. NumPy would fill in the nulls."""
    import pyarrow as pa

    try:
        cells = _column_as_table(column).column(0)
    except pa.ArrowException:
        return False
    return _lists_null(cells) or bool(cells.null_count and pa.types.is_dictionary(cells.type))


def _lists_null(column: Any) -> bool:
    """Whether a missing value is itself among an Arrow column's categories."""
    import pyarrow as pa

    chunks = column.chunks if pa.types.is_dictionary(column.type) else []
    return any(chunk.dictionary.is_null(nan_is_null=True).true_count for chunk in chunks)


def _as_series(column: Any, title: str, name: str) -> pd.Series:
    """An Arrow column in the types of pandas, with its categories and its time zone."""
    import pyarrow as pa

    try:
        column = without_views(column)
        if _lists_null(column):  # pandas has no such category
            return column.cast(column.type.value_type).to_pandas().astype("category").rename(title)
        return column.to_pandas(date_as_object=False).rename(title)
    except pa.ArrowException:
        raise InputError(
            f"The column {title!r} of {name} has the type {column.type}. Leave it out, or give "
            "each unit one number or label."
        ) from None
