"""The cells of a data frame in memory. No column is copied or converted until it is asked for."""

from typing import Any

import pandas as pd
import pyarrow as pa

from designs.errors import InputError
from designs.frames import as_arrow_table, is_foreign, require_computed
from optvb.io.grid import Grid


def frame_grid(data: Any, place: str) -> Grid:
    """The grid of a pandas DataFrame, or of any frame with the Arrow interface."""
    require_computed(data, place)
    if isinstance(data, pd.DataFrame):
        header, cells = _of_pandas(data)
    elif is_foreign(data):
        table = as_arrow_table(data, place)
        header = table.column_names
        cells = arrow_cells(table)
    else:
        raise TypeError(
            f"{place} must be a data frame of pandas, Polars or Arrow, not {type(data).__name__}."
        )
    if cells.empty:
        raise InputError(f"{place} is empty. It needs at least one row and one column.")
    return Grid(place, header, cells, in_memory=True)


def arrow_cells(table: pa.Table) -> pd.DataFrame:
    """The table's own columns, numbered, with their types and their missing values."""
    columns = map(pd.arrays.ArrowExtensionArray, table.columns)
    return pd.DataFrame(dict(enumerate(columns)), copy=False)


def _of_pandas(data: pd.DataFrame) -> tuple[list[str], pd.DataFrame]:
    header = [str(name) for name in data.columns]
    cells = data.copy(deep=False)
    cells.columns = range(len(header))
    is_numbered = data.index.dtype.kind in "iu" and data.index.is_unique
    cells.index = data.index.rename(None) if is_numbered else pd.RangeIndex(len(data))
    for level, name in enumerate(data.index.names):
        if name is not None and str(name) not in header:
            cells[len(header)] = data.index.get_level_values(level)
            header.append(str(name))
    return header, cells
