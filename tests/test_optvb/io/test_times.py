"""A time means the same in every format and library, also across a change of clocks."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from click.testing import CliRunner

import designs
import optvb
from designs.timeline import Timeline
from optvb import InputError, OptvbWarning
from optvb.cli import main
from optvb.io.table import Table
from tests.test_optvb.io.test_files import read as read
from tests.test_optvb.io.test_files import saved

polars = pytest.importorskip("polars")

ZONED = {
    "hours": pd.date_range("2024-03-08", periods=120, freq="h", tz="America/New_York"),
    "days": pd.date_range("2024-03-20", periods=240, freq="D", tz="Europe/Paris"),
    "half an hour": pd.date_range("2024-04-01", periods=20, freq="D", tz="Australia/Lord_Howe"),
    "no change": pd.date_range("2024-01-01", periods=20, freq="MS", tz="Asia/Kolkata"),
}
COLUMNS = {
    "polars": lambda times: polars.from_pandas(pd.Series(times)),
    "arrow": pa.array,
    "chunks": lambda times: pa.chunked_array([pa.array(times[:5]), pa.array(times[5:])]),
    "pandas on arrow": lambda times: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(times))),
    "categories": lambda times: pd.Series(times).astype("category"),
    "text": lambda times: list(times.astype(str)),
    "offsets": lambda times: [pd.Timestamp(str(time)).to_pydatetime() for time in times],
    "table": lambda times: Table.from_frame(pd.DataFrame({"t": times.astype(str)})).periods("t"),
}


@pytest.mark.parametrize("times", ZONED.values(), ids=ZONED)
@pytest.mark.parametrize("column", COLUMNS.values(), ids=COLUMNS)
def test_a_zoned_column_keeps_its_clock(column, times):
    timeline, _ = Timeline.parse(column(times), None)
    assert list(timeline.steps) == list(range(len(times)))
    assert list(timeline.names()) == list(times.astype(str))


def test_a_csv_with_offsets_gives_the_result_of_the_zoned_frame(tmp_path):
    times = pd.date_range("2024-03-04", periods=336, freq="h", tz="America/New_York")
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": times, "z": rng.integers(2, size=168).repeat(2)})
    frame["y"] = 10 * np.cos(times.hour * np.pi / 12) + rng.normal(size=336)
    frame.to_csv(tmp_path / "hours.csv", index=False)
    options = {"outcome": "y", "treatment": "z", "period": "t", "length": 2}
    found, expected = (
        optvb.effects(data, estimator="adjusted", n_jobs=1, **options).tidy()
        for data in (tmp_path / "hours.csv", frame)
    )
    pd.testing.assert_frame_equal(found, expected)


def test_an_instant_is_matched_in_any_zone():
    times = ZONED["hours"]
    here, _ = Timeline.parse(list(times.astype(str)), None)
    for zone in ("America/New_York", "UTC", "Asia/Tokyo"):
        there, _ = Timeline.parse(times.tz_convert(zone)[::-1], None)
        assert list(here.rows_of(there)) == list(range(len(times)))[::-1]
    without_zone, _ = Timeline.parse(times.tz_convert("UTC").tz_localize(None), None)
    assert (here.rows_of(without_zone) == -1).all()


def test_offsets_of_several_zones_are_reported():
    cells = ["2024-01-01 00:00-05:00", "2024-01-01 00:00+09:00", "2024-01-01 01:00+09:00"]
    with pytest.warns(OptvbWarning, match="fit no one time zone"):
        timeline, _ = Timeline.parse(cells, ["a", "b", "b"])
    assert list(timeline.steps) == [14, 0, 1]


SPELT = {
    "2024-03-14 00:00:00 UTC": "2024-03-14 00:00Z",
    "2024-03-14 09:30:00 +0000 UTC": "2024-03-14 09:30Z",
    "Thu, 14 Mar 2024 09:30:00 GMT": "2024-03-14 09:30Z",
    "14 Mar 2024 09:30 UTC+01:00": "2024-03-14 09:30+01:00",
    "2024-03-14T09:30+01:00[Europe/Paris]": "2024-03-14 09:30+01:00",
    "20240314T0930Z": "2024-03-14 09:30Z",
    "03/14/2024 12:00 AM": "2024-03-14 00:00",
    "03/14/2024 12:30 PM": "2024-03-14 12:30",
    "14.03.2024, 1:05:09\u202fp.m.": "2024-03-14 13:05:09",
    "2024-03-14 9pm": "2024-03-14 21:00",
    "4 Mar 2024 00:00": "2024-03-04",
    "04-MAR-2024": "2024-03-04",
    "04mar2024 14:00:00": "2024-03-04 14:00",
    "04MAR2024:14:00:00": "2024-03-04 14:00",
    "Monday, March 4th, 2024 2:00 PM": "2024-03-04 14:00",
    "Sept. 4, 2024": "2024-09-04",
    "Mar 2024": "2024-03-01",
}


@pytest.mark.parametrize(("cell", "time"), SPELT.items())
def test_a_time_with_words_is_read(cell, time):
    found = Table.from_frame(pd.DataFrame({"t": [cell]})).periods("t").iloc[0]
    assert str(found) == str(pd.Timestamp(time))
    assert Timeline.parse([cell], None)[0].periods[0] == found


@pytest.mark.parametrize(
    "cell",
    [
        "03/04/2024 12:00 AM",
        "2024-03-14 13:00 PM",
        "2024-03-14 09:00 CST",
        "4 Mar 24",
        "31 Feb 2024",
        "4 Mars 2024",
        "4 Mar 5 2024",
    ],
)
def test_a_time_that_is_in_doubt_is_refused(cell):
    with pytest.raises(InputError, match="row 0"):
        Table.from_frame(pd.DataFrame({"t": [cell]})).periods("t")
    with pytest.raises(InputError, match="row 0"):
        Timeline.parse([cell], None)


def in_stata(numbers, form, **options):
    """A file whose column t has these stored numbers and this format."""
    frame = pd.DataFrame({"y": np.ones(len(numbers), "i1"), "t": np.array(numbers, float)})
    content = saved("to_stata", frame, write_index=False, **options)
    assert content.count(b"%10.0g") == 1
    return content.replace(b"%10.0g", form.encode().ljust(6, b"\0"))


@pytest.mark.parametrize("form", ["%td", "%tw", "%tm", "%tq", "%th", "%ty"])
def test_statas_consecutive_periods_are_consecutive(read, form):
    first = 1900 if form == "%ty" else 10
    content = in_stata(first + np.arange(120), form)
    for periods in (read(content).periods("t"), pd.read_stata(io.BytesIO(content)).t):
        assert list(Timeline.parse(periods, None)[0].steps) == list(range(120))


@pytest.mark.parametrize("form", ["%tc", "%td", "%tw", "%tm", "%ty"])
@pytest.mark.parametrize("far", [2_936_549, 1e18])
def test_a_far_date_in_stata_spoils_no_other_column(read, form, far):
    assert list(read(in_stata([2000, far], form)).numbers("y")) == [1, 1]


@pytest.fixture
def in_spss(read, tmp_path):
    def write(seconds, form, **options):
        frame = pd.DataFrame({"y": 1.0, "t": np.array(seconds, float)})
        write_sav = pytest.importorskip("pyreadstat").write_sav
        write_sav(frame, tmp_path / "a.sav", variable_format={"t": form}, **options)
        return read((tmp_path / "a.sav").read_bytes())

    return write


def since_1582(times):
    return (times.to_numpy("M8[ms]") - np.datetime64("1582-10-14")) / np.timedelta64(1, "s")


@pytest.mark.parametrize("form", ["TIME8", "DTIME11", "MTIME8"])
def test_spss_durations_do_not_wrap_at_a_day(in_spss, form):
    table = in_spss([3600, 90_000, 176_400], form)
    assert table.labels("t").nunique() == 3
    assert list(table.numbers("t")) == [3600, 90_000, 176_400]


@pytest.mark.parametrize(
    ("form", "step"),
    [("MOYR8", "MS"), ("QYR8", "QS"), ("ADATE10", "D"), ("DATETIME23.2", "100ms")],
)
def test_spss_dates_are_dates(in_spss, form, step):
    times = pd.date_range("2023-01-01", periods=30, freq=step)
    assert list(in_spss(since_1582(times), form).periods("t")) == list(times)


def test_spss_dates_may_be_far_or_declared_missing(in_spss):
    table = in_spss([1.4e10, 1e15, 86_400], "DATE11", missing_ranges={"t": [86_400.0]})
    assert list(table.numbers("y")) == [1, 1, 1]
    with pytest.warns(OptvbWarning, match="1 cell that the file declares"):
        assert list(table.text("t", complete=False).isna()) == [False, True, True]


def test_a_switchback_follows_a_polars_columns_days():
    days = ZONED["days"]
    found = designs.switchback(polars.from_pandas(pd.Series(days)), length=3).sample(rng=0)
    assert list(found) == list(designs.switchback(np.arange(len(days)), length=3).sample(rng=0))


def test_a_spreadsheets_count_of_days_is_named():
    with pytest.raises(InputError, match=r"row 1.*spreadsheet's count of days"):
        Table.from_frame(pd.DataFrame({"t": [45355, 45355.25]})).periods("t")


def test_a_mistyped_series_is_named():
    with pytest.warns(OptvbWarning, match="Series 'Bren' has a single row"):
        Timeline.parse(np.arange(60), ["Bren"] + ["Bern"] * 59)


def test_a_record_from_a_csv_serves_outcomes_in_parquet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    times = ZONED["hours"]
    pd.DataFrame({"t": times}).to_csv("hours.csv", index=False)
    command = (
        "assign hours.csv --period t --length 2 --seed 1 --out drawn.csv --record drawn.design"
    )
    assert CliRunner().invoke(main, command).exit_code == 0
    z = pd.read_csv("drawn.csv").treatment
    y = z + np.random.default_rng(0).normal(size=len(z))
    for zone in ("America/New_York", "UTC"):
        pd.DataFrame({"t": times.tz_convert(zone), "y": y})[::-1].to_parquet("outcomes.parquet")
        found = optvb.effects("outcomes.parquet", outcome="y", period="t", design="drawn.design")
        assert found.estimate == pytest.approx(y[z == 1].mean() - y[z == 0].mean())
