"""Workbooks and the files of Stata, SPSS, R and surveys are read as their owners see them."""

import bz2
import gzip
import io
import lzma
import sys
import warnings
from datetime import date
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from click.testing import CliRunner

from optvb import InputError, OptvbWarning, TooLargeError
from optvb.cli import main
from optvb.io.columns import read_arms, read_covariates
from optvb.io.table import Table
from tests.test_optvb.io.test_files import BODY, CSV, DATA, HEADER, saved, workbook
from tests.test_optvb.io.test_files import read as read


def edited(content, edit):
    book = openpyxl.load_workbook(io.BytesIO(content))
    edit(book)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def with_cell(content, sheet, cell):
    return edited(content, lambda book: book[sheet].__setitem__(cell, "note"))


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
@pytest.mark.parametrize("more", [{}, {"notes": pd.DataFrame({"a": [1]})}])
def test_a_hidden_sheet_is_read_only_by_name(read, state, more):
    def hiding_old(new):
        content = workbook(new=new, old=DATA.assign(y=0), **more)
        return edited(content, lambda book: setattr(book["old"], "sheet_state", state))

    assert list(read(hiding_old(DATA)).numbers("y")) == list(DATA.y)
    renamed = hiding_old(DATA.rename(columns={"y": "score"}))
    with pytest.raises(InputError, match=r"sheet 'new' has no column 'y'.*--sheet.*'old'"):
        read(renamed).numbers("y")
    assert list(read(renamed, sheet="old").numbers("y")) == [0] * 4


def test_a_far_cell_is_named_and_matters_only_on_the_chosen_sheet(read):
    content = workbook(notes=pd.DataFrame({"a": [1]}), data=DATA)
    for options in ({}, {"sheet": "data"}):
        table = read(with_cell(content, "notes", "XFD1048576"), **options)
        assert list(table.numbers("y")) == list(DATA.y)
        with pytest.raises(TooLargeError, match="XFD1048576, and the limit is 10,000,000 empty"):
            read(with_cell(content, "data", "XFD1048576"), **options)
    assert list(read(with_cell(content, "data", "XFD5")).rows) == [4, 5, 6, 7]

    def only_formatted(book):
        book["data"]["XFD1048576"].number_format = "0.0"

    assert len(read(edited(content, only_formatted)).rows) == 4


def stata(codes, labels, **options):
    options = {"version": 118, "write_index": False} | options
    return saved("to_stata", pd.DataFrame({"y": codes}), value_labels={"y": labels}, **options)


NAN = np.nan
LABELLED = {
    "refused": ([1, 5, -99], {-99: "Refused"}, [1, 5, NAN], r"1 cell.*-99 \('Refused'\)"),
    "beyond": ([1, 2, 8], {1: "Low", 2: "High", 8: "Don't know"}, [1, 2, NAN], "8.*as missing"),
    "inside": ([0, 500, 99], {99: "Not asked"}, [0, 500, NAN], "99.*as missing"),
    "twice": ([1, 2, -1, -2], {-1: "NA", -2: "NA"}, [1, 2, NAN, NAN], "2 cells"),
    "adjacent": ([1, 2, 3], {3: "Don't know"}, [1, 2, 3], r"by its codes, among them 3 \("),
    "foreign": ([1, 2, -9], {-9: "Verweigert"}, [1, 2, -9], "-9.*Verweigert.*recode"),
    "encoded": ([1, 2, 9], {1: "10", 2: "7.5", 9: "Missing"}, [10, 7.5, NAN], "labels are read"),
    "no is 2": ([1, 2], {1: "Yes", 2: "No"}, [1, 2], r"2 \('No'\)"),
    "scale": ([1, 3, 5], {1: "Poor", 5: "Good"}, [1, 3, 5], ""),
    "two-sided": ([-1, 0, 1], {-1: "Worse", 0: "Same", 1: "Better"}, [-1, 0, 1], ""),
    "take-up": ([0, 1], {0: "Refused", 1: "Accepted"}, [0, 1], ""),
    "yes is 1": ([0, 1], {0: "No", 1: "Yes"}, [0, 1], ""),
}


@pytest.mark.parametrize(("codes", "labels", "values", "notice"), LABELLED.values(), ids=LABELLED)
def test_no_label_is_overruled_in_silence(read, codes, labels, values, notice):
    with warnings.catch_warnings(record=True, action="always") as caught:
        np.testing.assert_array_equal(read(stata(codes, labels)).numbers("y"), values)
    said = " ".join(str(each.message) for each in caught if each.category is OptvbWarning)
    assert pd.Series(said).str.contains(notice or "^$").all(), said


@pytest.mark.parametrize("other", ["North ", "NORTH", "North.", "North"])
def test_codes_whose_labels_look_alike_stay_apart(read, other):
    with pytest.warns(OptvbWarning, match=r"not distinct, as in 1 \('North'\), 2"):
        assert read(stata([1, 2, 3], {1: "North", 2: other, 3: "South"})).labels("y").nunique() == 3


def test_a_label_is_not_merged_with_a_code_that_has_none(read):
    with pytest.warns(OptvbWarning, match="not distinct"):
        assert read(stata([1, 2], {1: "2"})).labels("y").nunique() == 2


@pytest.mark.parametrize("version", [114, 117])
def test_an_old_stata_file_is_read_in_its_code_page(read, version):
    towns = ["Тверь", "Омск"]
    stored = [town.encode("cp1251").decode("latin-1") for town in towns]
    frame = pd.DataFrame({"town": stored, "y": [0, 1]})
    content = saved("to_stata", frame, version=version, value_labels={"y": {0: "xxxxx", 1: "zzzz"}})
    for mark, town in zip((b"xxxxx", b"zzzz"), towns, strict=True):
        content = content.replace(mark, town.encode("cp1251"))
    for column in frame:
        assert list(read(content, name="a.dta", encoding="cp1251").labels(column)) == towns
        with pytest.raises(InputError, match="--encoding"):
            read(content, name="a.dta").labels(column)


def test_a_date_that_python_cannot_hold_spoils_no_other_column(read):
    far = saved("to_stata", DATA.assign(day=2_900_000), version=118)
    table = pa.table({"y": [1.0, None, 2.0], "day": pa.array([0, None, 2**30], pa.date32())})
    table = table.append_column("town", pa.array(["a", None, "b"], pa.string_view()))
    buffer = io.BytesIO()
    pytest.importorskip("pyarrow.parquet").write_table(table, buffer)
    assert list(read(far.replace(b"%12.0g", b"%td\0\0\0")).numbers("y")) == list(DATA.y)
    assert list(read(buffer.getvalue()).labels("town")) == ["a", "b"]


def test_statas_dates_and_times_are_read_beside_missing_ones(read):
    times = pd.to_datetime(["2024-01-31 14:30", None, "1950-02-01 00:00", None])
    frame = DATA.assign(day=times.normalize(), time=times)
    table = read(saved("to_stata", frame, version=118, convert_dates={"day": "td", "time": "tc"}))
    assert list(table.text("day", complete=False).dropna()) == ["2024-01-31", "1950-02-01"]
    assert table.text("time", complete=False).iloc[0] == "2024-01-31 14:30:00"


def test_spss_is_read_with_its_labels_and_missing_codes(read, tmp_path):
    pytest.importorskip("pyreadstat").write_sav(
        DATA.assign(y=[1, 97, 3, 5], z=[2, 1, 1, 2], day=date(2024, 1, 31)),
        tmp_path / "a.sav",
        variable_value_labels={"z": {1: "Control", 2: "Treated"}, "y": {97: "Absent"}},
        missing_ranges={"y": [{"lo": 90, "hi": 99}], "town": ["Bern"]},
    )
    table = read((tmp_path / "a.sav").read_bytes())
    assert list(table.text("id")) == list(DATA.id)
    assert list(read_arms(table, "z").codes) == list(DATA.z)
    assert table.periods("day").iloc[0] == pd.Timestamp("2024-01-31")
    with pytest.warns(OptvbWarning, match=r"declares as missing: 97 \('Absent'\)"):
        np.testing.assert_array_equal(table.numbers("y"), [1, NAN, 3, 5])
    with pytest.warns(OptvbWarning, match="2 cells.*Bern"):
        assert list(table.labels("town", complete=False).fillna("")) == ["Zürich", ""] * 2


class Classed:
    """An R vector with attributes, which rdata can be taught to write."""

    def __init__(self, values, **attributes):
        self.values = values
        self.attributes = {name.replace("klass", "class"): v for name, v in attributes.items()}

    def in_r(self, converter):
        made = converter.convert_to_r_object(self.values)
        made.attributes = converter.convert_to_r_attributes(self.attributes)
        made.info.attributes = True
        made.info.object = "class" in self.attributes
        return made


@pytest.fixture
def in_r(tmp_path):
    rdata = pytest.importorskip("rdata")
    known = {**rdata.conversion.to_r.DEFAULT_CLASS_MAP, Classed: Classed.in_r}

    def write(content, **options):
        writer = rdata.write_rda if isinstance(content, dict) else rdata.write_rds
        writer(tmp_path / "r", content, constructor_dict=known, **options)
        return (tmp_path / "r").read_bytes()

    return write


IN_R = DATA.astype({"id": object, "town": object, "z": "int32"})


@pytest.mark.parametrize("options", [{}, {"compression": "xz"}, {"file_format": "ascii"}])
def test_an_r_data_frame_is_read(read, in_r, options):
    frame = IN_R.astype({"town": "category"}).set_axis(pd.Index(list("pqrs"), dtype=object))
    table = read(in_r(frame, **options), name="a.rds")
    assert [list(table.text(name)) for name in ("id", "town")] == [list(DATA.id), list(DATA.town)]
    assert [list(table.numbers(name)) for name in "yz"] == [list(DATA.y), list(DATA.z)]
    assert list(table.text("row.names")) == list("pqrs")


def test_a_workspace_gives_the_data_frame_that_fits_or_is_named(read, in_r):
    content = in_r({"n": 4, "other": IN_R[["town"]], "trial": IN_R})
    assert read(content).place.endswith("data frame 'trial'")
    assert read(content, sheet="other").names == ["town"]
    with pytest.raises(InputError, match=r"several data frames.*'a', 'b'.*--sheet"):
        read(in_r({"a": IN_R, "b": IN_R}))
    with pytest.raises(InputError, match="holds no data frame"):
        read(in_r(DATA.y.to_numpy()))


def test_a_tibble_keeps_its_labels_dates_and_missing_values(read, in_r):
    def tibble(columns, names):
        classes = np.array(["tbl_df", "tbl", "data.frame"])
        rows = {"row.names": np.ma.array([0, -3], "int32", mask=[True, False])}
        return in_r(Classed(columns, names=np.array(names), klass=classes, **rows))

    gap = np.ma.array([1, 0, 2], "int32", mask=[False, True, False])
    columns = {
        "y": Classed(
            np.array([1.0, 5, 7]),
            klass=np.array(["haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"]),
            labels=Classed(np.array([1.0, 7]), names=np.array(["Poor", "Away"])),
            na_values=np.array([7.0]),
        ),
        "count": gap,
        "kind": Classed(gap, klass="factor", levels=np.array(["b", "a"])),
        "day": Classed(np.array([0.0, 1, 19753]), klass="Date"),
        "id": Classed(np.array([2**53 + 1, 1, 2]).view(float), klass="integer64"),
        "nested": [1, "a", None],
    }
    table = read(tibble(list(columns.values()), list(columns)))
    with pytest.warns(OptvbWarning, match=r"7 \('Away'\)"):
        np.testing.assert_array_equal(table.numbers("y"), [1, 5, NAN])
    found = read_covariates(table, ["count", "kind"], [], pd.Index(list("abc")))
    assert found.astype(object).fillna("").T.to_numpy().tolist() == [[1, "", 2], ["b", "", "a"]]
    assert table.periods("day").iloc[2] == pd.Timestamp("2024-01-31")
    assert table.text("id").iloc[0] == str(2**53 + 1)
    with pytest.raises(InputError, match="several columns named 'y'"):
        read(tibble([gap, gap], ["y", "y"]))


@pytest.mark.parametrize(("library", "start"), [("rdata", b"RDX3\nX\n"), ("pyreadstat", b"$FL2")])
def test_a_missing_library_comes_with_the_command_that_installs_it(
    read, monkeypatch, library, start
):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=f"pip install {library}"):
        read(start + bytes(100))


@pytest.mark.parametrize("pack", [bz2.compress, lzma.compress])
def test_packed_text_is_read(read, pack):
    assert list(read(pack(CSV.encode())).numbers("y")) == list(DATA.y)
    with pytest.raises(InputError, match="damaged"):
        read(pack(CSV.encode())[:-9])


QUESTIONS = 'Response ID,"How much,\nin all?",Arm,Where?\n'
IMPORT_IDS = ",".join(f'"{{""ImportId"":""QID{k}""}}"' for k in range(4)) + "\n"


@pytest.mark.parametrize(
    "content",
    [
        f"{HEADER}\n{QUESTIONS}{IMPORT_IDS}{BODY}",
        f"{HEADER}\n{QUESTIONS}{IMPORT_IDS}{BODY}".encode("utf-16"),
        f"ResponseId,y,z,town\n{QUESTIONS}{BODY}",
    ],
    ids=["three rows", "utf-16", "two rows"],
)
def test_a_survey_export_is_read_under_its_names(read, content):
    with pytest.warns(OptvbWarning, match="more header row"):
        assert list(read(content).numbers("y")) == list(DATA.y)


@pytest.mark.parametrize(
    "name", ["lab_space.dta", "view.parquet", "fardate.parquet", "dec.parquet"]
)
def test_the_trial_in_awkward_files(shared, name):
    flags = ["--outcome", "score", "--treatment", "treatment", "--block", "school"]
    result = CliRunner().invoke(main, ["analyze", str(shared / "files" / name), *flags])
    assert "4.335" in result.stdout
    assert "4 blocks" in result.stdout


def test_a_workspace_may_hold_anything_beside_its_data_frame():
    pytest.importorskip("rdata")
    table = Table.read(Path(__file__).parents[1] / "files" / "workspace.RData", ["y"])
    assert list(table.numbers("y")) == [1.5, 2, 4, 3]
    found = read_covariates(table, ["dose", "grade", "kept"], [], pd.Index(list("abcd")))
    assert found.fillna("").to_dict("list") == {
        "dose": ["10", "2", "2", "1"],
        "grade": ["low", "high", "", "low"],
        "kept": ["a", "", "a", "b"],
    }
    days = pd.date_range("2024-03-30", periods=4, tz="Europe/Paris")
    assert list(table.periods("day").astype(str)) == list(days.astype(str))
    assert list(table.periods("local").dt.hour) == [0, 1, 2, 3]
    assert table.text("expires", complete=False).iloc[1] == "9999-12-31"


@pytest.mark.parametrize("levels", [[3, 1, 2, 3], [0.5, 1, 2, 0.5], ["3", "1", "2", "3"]])
@pytest.mark.parametrize("writer", ["pandas", "arrow"])
def test_parquet_keeps_categories_that_look_like_numbers(read, levels, writer):
    frame = DATA.assign(dose=pd.Categorical(levels), plain=[3, 1, 2, 3])
    table = pa.table(frame) if writer == "pandas" else pa.table(frame).replace_schema_metadata()
    buffer = io.BytesIO()
    pytest.importorskip("pyarrow.parquet").write_table(table, buffer)
    table = read(buffer.getvalue())
    assert table.is_categorical("dose")
    assert not table.is_categorical("plain")
    assert list(table.numbers("dose")) == list(map(float, levels))


PACKERS = {
    "gz": gzip.compress,
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
    "lz4": lambda data: pa.compress(data, "lz4", asbytes=True),
}


@pytest.mark.parametrize("suffix", PACKERS)
@pytest.mark.parametrize("version", [None, 114, 117, 119])
def test_any_format_may_be_packed(read, suffix, version):
    content = saved("to_stata", DATA[["y"]], version=version) if version else CSV.encode()
    packed = PACKERS[suffix](content)
    assert list(read(packed, name=f"units.{suffix}").numbers("y")) == list(DATA.y)
    with pytest.raises(InputError, match="damaged"):
        read(packed[:-9])


def test_an_archive_is_named_as_one(read):
    in_tar = saved("to_csv", compression={"method": "tar", "archive_name": "units.csv"})
    twice = gzip.compress(gzip.compress(CSV.encode()))
    for content in (in_tar, gzip.compress(in_tar), twice):
        with pytest.raises(InputError, match="Unpack it first"):
            read(content)
