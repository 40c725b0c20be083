"""Past a limit on a table's size, the refusal names the limit. Below it, the table is read."""

import csv
import gzip
import tracemalloc

import pandas as pd
import pytest

from optvb import TooLargeError
from optvb.io import decoding, delimited, limits
from tests.test_optvb.io.test_files import CSV, DATA, saved, workbook
from tests.test_optvb.io.test_files import read as read

FILES = {
    "text": CSV.encode(),
    "gzip": gzip.compress(CSV.encode()),
    "workbook": workbook(a=DATA),
    "parquet": saved("to_parquet"),
    "stata": saved("to_stata", version=118, write_index=False),
}


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize(
    ("limit", "most", "words"),
    [("MOST_ROWS", 3, "3 rows"), ("MOST_COLUMNS", 3, "3 columns"), ("MOST_BYTES", 50, "5e-08 GB")],
)
def test_each_limit_is_named_in_each_format(read, monkeypatch, kind, limit, most, words):
    monkeypatch.setattr(limits, limit, most)
    with pytest.raises(TooLargeError, match=f"the limit is {words}"):
        read(FILES[kind])


@pytest.mark.parametrize("kind", FILES)
def test_a_table_at_the_limits_is_read(read, monkeypatch, kind):
    monkeypatch.setattr(limits, "MOST_ROWS", 4)
    monkeypatch.setattr(limits, "MOST_COLUMNS", 4)
    assert len(read(FILES[kind]).rows) == 4


def test_a_packed_file_that_would_not_fit_is_never_held(read, monkeypatch):
    monkeypatch.setattr(decoding, "_CHUNK", 2**16)
    monkeypatch.setattr(decoding, "available_memory", lambda: 10**6)
    content = gzip.compress(b"1,2\n" * 10**5) * 50
    tracemalloc.start()
    try:
        with pytest.raises(TooLargeError, match=r"limit is 4 GB.*memory that is free"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 4 * 10**6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("row", [0, 150])
@pytest.mark.parametrize("start", ["", "a, b "])
def test_a_long_cell_is_read_up_to_the_limit(read, row, start):
    def with_note(length):
        frame = pd.DataFrame({"id": range(200), "y": 1, "note": "a"})
        frame.loc[row, "note"] = start.ljust(length, "x")
        return frame.to_csv(index=False)

    before = csv.field_size_limit()
    assert len(read(with_note(limits.LONGEST_CELL)).text("note").iloc[row]) == limits.LONGEST_CELL
    with pytest.raises(TooLargeError, match=f"line {row + 2}: .* 1,000,000 characters. Shorten"):
        read(with_note(limits.LONGEST_CELL + 1))
    assert csv.field_size_limit() == before


def test_an_open_quotation_mark_is_blamed_for_the_long_cell_that_it_makes(read):
    with pytest.raises(TooLargeError, match=r"line 2: .*quotation mark"):
        read('id,y\n1,"2\n' + "3,4\n" * 300_000)


def test_an_irregular_file_is_the_same_in_batches(read, monkeypatch):
    monkeypatch.setattr(delimited, "_BATCH", 2)
    table = read(CSV.replace("Bern", '"two\nlines"', 1))
    assert (list(table.rows), list(table.numbers("y"))) == ([2, 3, 5, 6], list(DATA.y))


def test_an_endless_line_is_blamed_on_its_cell_or_its_columns(read):
    with pytest.raises(TooLargeError, match="line 3: a cell is too long"):
        read("id,y\n1,2\n" + "x" * 3_000_000)
    with pytest.raises(TooLargeError, match="50,000 columns"):
        read("id;y" + ";a" * 600_000 + "\n1;2")
