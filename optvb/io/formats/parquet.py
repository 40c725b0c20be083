"""Parquet, through Arrow."""

import base64
from typing import Any

import pyarrow as pa

from designs.frames import without_views
from optvb.io.formats.common import grid_of, reading
from optvb.io.frames import arrow_cells
from optvb.io.grid import Grid
from optvb.io.limits import require_room


def read_parquet(data: bytes, place: str) -> Grid:
    from pyarrow.parquet import ParquetFile

    with reading(place, "Parquet"):
        file = ParquetFile(pa.BufferReader(data))
        about = file.metadata
        size = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        require_room(place, rows=about.num_rows, columns=about.num_columns, size=size)
        table = file.read(use_threads=False)
        for column in table.columns:
            column.validate(full=True)  # damaged text would fail later, far from its cause
        # Without pandas' metadata, a stored index is a column like any other.
        columns = [without_views(each) if _is_view(each.type) else each for each in table.columns]
        for position in _categorical(about.metadata or {}, table):
            columns[position] = columns[position].dictionary_encode()
        table = pa.table(columns, names=table.column_names)
    return grid_of(arrow_cells(table).set_axis(table.column_names, axis=1), place)


def _categorical(notes: dict[bytes, Any], table: pa.Table) -> list[int]:
    """The columns that were categorical when written. Arrow restores only those that hold text."""
    described = (table.schema.pandas_metadata or {}).get("columns", [])
    names = {each.get("name") for each in described if each.get("pandas_type") == "categorical"}
    if written := notes.get(b"ARROW:schema"):
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written)))
        names |= {field.name for field in schema if pa.types.is_dictionary(field.type)}
    return [position for position, name in enumerate(table.column_names) if name in names]


def _is_view(kind: pa.DataType) -> bool:
    return pa.types.is_string_view(kind) or pa.types.is_binary_view(kind)
