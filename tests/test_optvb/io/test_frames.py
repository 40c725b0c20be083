"""A data frame of any library gives the columns, checks and numbers of the same table in a file."""

import datetime
import decimal
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import designs
import optvb
from designs.bipartite.weights import Weights
from designs.covariates import Covariates
from designs.inputs import as_floats
from optvb import InputError, OptvbWarning
from optvb.io.columns import read_arms, read_covariates, read_ids
from optvb.io.table import Table

polars = pytest.importorskip("polars")

DATA = pd.DataFrame(
    {
        "id": ["007", "7", "a", "x", "y"],
        "y": [0.1 + 0.2, -1 / 3, np.nan, 1e300, 1.234],
        "z": [True, False, False, True, False],
        "town": ["Zürich", "Bern", "Zürich", "Bern", "Chur"],
        "room": [10, 9, 10, 2**60 + 1, 2**60],
        "day": pd.to_datetime(["2024-01-31", "2024-02-01"] * 2 + ["2024-02-02"]),
    }
)
LIBRARIES = {"polars": polars.from_pandas, "arrow": pa.table}
with np.errstate(invalid="ignore"):  # pandas 2 tries 1e300 as an integer
    NULLABLE = DATA.convert_dtypes()
    ARROW_TYPES = DATA.convert_dtypes(dtype_backend="pyarrow")
FRAMES = {
    "pandas": DATA,
    "objects": DATA.astype(object),
    "nullable": NULLABLE,
    "arrow types": ARROW_TYPES,
    "categories": DATA.astype({"id": "category", "z": "category", "town": "category"}),
    "sparse": DATA.astype({"y": pd.SparseDtype(float)}),
    "index": DATA.set_index("id"),
    "two levels": DATA.set_index(["town", "day"]),
    "index and column": DATA.set_index("room", drop=False),
    "repeated index": DATA.set_axis([1, 1, 0, 0, 1]),
    "arrow": pa.table(DATA),
    "batch": pa.RecordBatch.from_pandas(DATA),
    "chunks": pa.concat_tables([pa.table(DATA[:2]), pa.table(DATA[2:])]),
    "polars": polars.from_pandas(DATA),
    "polars categories": polars.from_pandas(DATA).cast(
        {"town": polars.Categorical, "day": polars.Date}
    ),
}


def columns_of(table):
    ids = read_ids(table, "ID")
    arms = read_arms(table, "z")
    covariates = read_covariates(table, ["town", "y"], ["room"], ids)
    return {
        "ids": list(ids),
        "bits": table.numbers("y")[[0, 1, 3, 4]].tobytes(),
        "missing": list(np.isnan(table.numbers("y"))),
        "arms": (list(arms.codes), arms.binary),
        "rooms": list(table.labels("room")),
        "covariates": covariates.to_csv(),
        "days": list(table.periods("day")),
    }


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_a_frame_gives_the_columns_of_its_file(frame, tmp_path):
    DATA.to_csv(tmp_path / "units.csv", index=False)
    found = columns_of(Table.from_frame(frame))
    assert found == columns_of(Table.read(tmp_path / "units.csv", ["id"]))
    assert found["bits"] == DATA.y.dropna().to_numpy().tobytes()
    assert found["days"] == list(DATA.day)


@given(st.lists(st.floats(width=32, allow_nan=False), min_size=1), st.sampled_from(["f4", "f8"]))
def test_numbers_keep_every_bit(values, kind):
    frame = pd.DataFrame({"y": np.array(values, kind)})
    for data in (frame, polars.from_pandas(frame)):
        assert Table.from_frame(data).numbers("y").tobytes() == np.array(values).tobytes()


def test_the_frame_is_left_as_it_was():
    frame = DATA.set_index("id")
    Table.from_frame(frame).numbers("y")[:] = 0
    pd.testing.assert_frame_equal(frame, DATA.set_index("id"))


def test_columns_of_any_name_and_type_are_read():
    key = uuid.UUID(int=5)
    frame = pd.DataFrame({0: [1.5, 2.5], ("a", 1): [key, None], 2.5: [1, "b"], "w": [[1], [2]]})
    frame["month"] = pd.period_range("2024-01", periods=2, freq="M")
    frame["money"] = [decimal.Decimal("0.10"), None]
    table = Table.from_frame(frame)
    assert list(table.numbers(0)) == list(table.numbers("0")) == [1.5, 2.5]
    assert table.text(("a", 1), complete=False).iloc[0] == str(key)
    assert list(table.labels(2.5)) == ["1", "b"]
    assert list(table.labels("month")) == ["2024-01", "2024-02"]
    assert list(table.periods("month").dt.month) == [1, 2]
    np.testing.assert_array_equal(table.numbers("money"), [0.1, np.nan])


def test_a_categorical_type_makes_categories_of_numbers():
    table = Table.from_frame(pd.DataFrame({"a": pd.Categorical([3, 1], [1, 2, 3]), "b": [3, 1]}))
    found = read_covariates(table, ["a", "b"], [], pd.Index(["u", "v"]))
    assert found.to_dict("list") == {"a": ["3", "1"], "b": [3, 1]}


def test_messages_name_the_rows_that_the_frame_shows():
    frame = pd.DataFrame({"g": ["North", None, "NORTH", "North"], "y": ["1", "?", "2", "3"]})
    with pytest.raises(InputError, match=r"^The data, row 1: 'g' is missing"):
        Table.from_frame(polars.from_pandas(frame)).labels("g")
    table = Table.from_frame(frame.set_axis([40, 30, 20, 10]))
    with pytest.raises(InputError, match=r"^The data, row 30: 'y' is '\?'"):
        table.numbers("y")
    with pytest.warns(OptvbWarning, match="row 20: 'g' is 'NORTH'"):
        table.labels("g", complete=False)
    with pytest.raises(InputError, match=r"^The data has no column 'yy'. Did you mean 'y'"):
        table.numbers("yy")


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        (polars.LazyFrame({"y": [1]}), InputError, r"\.collect\(\)"),
        (DATA[:0], InputError, "is empty"),
        (np.ones((2, 2)), TypeError, "not ndarray"),
        (pd.DataFrame({"y": pd.to_timedelta([1], "s")}), InputError, "durations"),
        (pd.DataFrame({"y": ["1,234"]}), InputError, "from text to numbers"),
        (pd.DataFrame([[1, 2]], columns=["y", "y"]), InputError, "several columns"),
    ],
)
def test_what_is_no_usable_frame_is_refused(data, error, message):
    with pytest.raises(error, match=message):
        Table.from_frame(data).numbers("y")


def periods(cells):
    return list(Table.from_frame(pd.DataFrame({"t": cells})).periods("t"))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["2024-01-31", "2024-02-01T09:30", "2024-01-31"], None),
        (["2024-01-31 14:30:05.5", "2024/2/1 9:30"], None),
        (["2024-01", "2024-02"], None),
        (["2024-03-31T03:00+02:00", "2024-03-31 00:00Z"], None),
        ([datetime.date(2024, 1, 31), datetime.datetime(2024, 1, 31, 12)], None),
        (pd.date_range("2024-03-30", periods=3, tz="Europe/Paris"), None),
        (["31.01.2024", "01.02.2024"], ["2024-01-31", "2024-02-01"]),
        (["1/31/2024 10:00", "2/1/2024 10:00"], ["2024-01-31 10:00", "2024-02-01 10:00"]),
        ([20240131, 20240201], ["2024-01-31", "2024-02-01"]),
    ],
)
def test_dates_and_times_are_periods(cells, expected):
    assert periods(cells) == [pd.Timestamp(cell) for cell in expected or cells]


@pytest.mark.parametrize("cells", [[10, -9], [10.0, -9.0], ["+10", "-9.0"]])
def test_whole_numbers_are_periods(cells):
    assert periods(cells) == [10, -9]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/01/2024", "01/02/2024"], "row 1.*the day or the month first"),
        (["2024-01-30", "2024-01-31", "2024-02-30"], "row 2.*not a period"),
        (["1", "2", "2024-01-31"], "row 2.*not written like the others"),
        ([1, 1.5], "row 1.*not a period"),
        (["2024-01-31 10:00Z", "2024-01-31 11:00"], "row 1.*no time zone"),
        (["2024-01-31", "today"], "row 1.*not a period"),
        (pd.to_datetime(["2024-01-31", None]), "row 1: 't' is missing"),
    ],
)
def test_a_doubtful_period_is_refused(cells, message):
    with pytest.raises(InputError, match=message):
        periods(cells)


@pytest.mark.parametrize("convert", LIBRARIES.values(), ids=LIBRARIES)
def test_the_library_takes_any_frame_by_position(convert):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.normal(size=30), "town": rng.choice(["a", "b"], 30)})
    X["grade"] = pd.Categorical(rng.choice(["1", "2"], 30))
    Y = pd.DataFrame({"first": rng.normal(size=30), "second": rng.integers(9, size=30)})
    X.loc[[1, 2, 3], "age"] = None
    X.loc[[4, 5, 9], "town"] = None
    X.loc[[6, 7, 8], "grade"] = None
    # The design's labels are the reversed positions, which a made-up index would be matched to.
    labels = np.arange(30)[::-1]
    design = designs.from_assignment(pd.Series(np.arange(30) % 3 == 0, labels))
    z = design.sample(rng=0)

    def compared(outcomes, covariates):
        filled = optvb.fill_missing(covariates)
        results = optvb.compare(outcomes, z, design, estimator="ols", covariates=filled)
        return results, designs.balance_table(filled, z)

    expected = compared(Y.set_axis(labels), X.set_axis(labels))
    for found, table in zip(compared(convert(Y), convert(X)), expected, strict=True):
        pd.testing.assert_frame_equal(found, table)
    with pytest.raises(InputError, match="'age' is missing or infinite for unit 1, 2, 3"):
        designs.balance_table(convert(X), z)


@pytest.mark.parametrize("convert", LIBRARIES.values(), ids=LIBRARIES)
def test_potential_outcomes_are_matched_to_arms_by_name(convert):
    outcomes = pd.DataFrame({1: np.arange(12.0) ** 2, 0: np.arange(12.0)})
    options = {"designs": designs.Complete(12, 5), "draws": 100, "rng": 0}
    found = optvb.simulate(convert(outcomes.rename(columns=str)), **options)
    pd.testing.assert_frame_equal(found, optvb.simulate(outcomes, **options))


def as_stream(frame):
    return pa.RecordBatchReader.from_stream(pa.table(frame))


FOREIGN = {
    "arrow": pa.table,
    "batch": pa.RecordBatch.from_pandas,
    "stream": as_stream,
    "polars through arrow": lambda frame: polars.from_arrow(pa.table(frame)),
    "narwhals": lambda frame: pytest.importorskip("narwhals").from_native(frame),
}
SHUFFLED = pd.DataFrame(np.random.default_rng(1).normal(size=(20, 2)), columns=["a", "b"]).sample(
    frac=1, random_state=0
)


@pytest.mark.parametrize("convert", FOREIGN.values(), ids=FOREIGN)
def test_a_stored_index_is_neither_a_covariate_nor_an_outcome(convert):
    z = np.arange(20) % 2
    plain = SHUFFLED.reset_index(drop=True)
    found = designs.balance_table(convert(SHUFFLED), z)
    pd.testing.assert_frame_equal(found, designs.balance_table(plain, z))
    design = designs.Complete(20, 10)
    found = optvb.compare(convert(SHUFFLED), z, design)
    pd.testing.assert_frame_equal(found, optvb.compare(plain, z, design))
    np.testing.assert_array_equal(as_floats(convert(SHUFFLED), "x"), plain)


def test_a_named_index_is_no_covariate_but_can_be_asked_for():
    table = pa.table(SHUFFLED.rename_axis("id"))
    assert Covariates.parse(table).names == ["a", "b"]
    assert list(Table.from_frame(table).numbers("id")) == list(SHUFFLED.index)


def in_chunks(values, **options):
    halves = (values[:2], values[2:])
    return pa.chunked_array([pa.array(half).dictionary_encode(**options) for half in halves])


WITH_GAPS = {
    "chunks": in_chunks,
    "null as a category": lambda values: in_chunks(values, null_encoding="encode"),
    "one array": lambda values: pa.array(values).dictionary_encode(),
    "narwhals": lambda values: pytest.importorskip("narwhals").from_native(
        in_chunks(values), series_only=True
    ),
    "pandas on arrow": lambda values: pd.Series(pd.arrays.ArrowExtensionArray(in_chunks(values))),
    "polars": polars.Series,
    "masked": lambda values: np.ma.masked_equal([9 if x is None else x for x in values], 9),
}


@pytest.mark.parametrize("column", WITH_GAPS.values(), ids=WITH_GAPS)
def test_a_missing_value_is_never_filled_in(column):
    values = [0, 1, 0, None, 1, 1]
    np.testing.assert_array_equal(as_floats(column(values), "y"), np.array(values, float))
    with pytest.raises(InputError, match="blocks is missing for unit 3"):
        designs.Blocked(column(values), 1)
    with pytest.raises(InputError, match="for unit 3"):
        designs.from_assignment(column(values))
    with pytest.raises(InputError, match="missing or infinite for unit 3"):
        Covariates.parse(column(values))


@pytest.mark.parametrize("convert", [*FOREIGN.values(), polars.from_pandas])
def test_a_table_of_edges_is_read_from_any_library(convert):
    edges = pd.DataFrame({"source": np.arange(12) // 2, "target": np.arange(12) % 5})
    edges = edges.sample(frac=1, random_state=0)
    for table in (edges, edges.assign(weight=edges.index + 1.0)):
        found, expected = Weights.parse(convert(table)), Weights.parse(table)
        np.testing.assert_array_equal(found.matrix.toarray(), expected.matrix.toarray())
        assert list(found.diversion_labels) == list(range(5))
    with pytest.raises(InputError, match="looks like a table of edges"):
        Weights.parse(convert(edges.set_axis(["buyer", "item"], axis=1)))
    assert Weights.parse(convert(SHUFFLED.abs())).outcome_labels is None


def test_equal_objects_in_polars_are_one_label():
    keys = [uuid.UUID(int=k % 2) for k in range(4)]
    frame = polars.DataFrame({"key": polars.Series(keys, dtype=polars.Object)})
    assert list(Table.from_frame(frame).labels("key")) == list(map(str, keys))
    assert len(Covariates.parse(frame).names) == 2


@pytest.mark.parametrize("convert", FOREIGN.values(), ids=FOREIGN)
def test_columns_that_name_arms_are_matched_to_them(convert):
    chances = pd.DataFrame({"1": [0.0, 1, 0], "0": [1.0, 0, 1]}, [5, 2, 9])
    assert list(designs.Bernoulli(3, arm_probabilities=convert(chances)).sample(rng=0)) == [0, 1, 0]
