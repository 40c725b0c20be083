"""Files as people save them give the columns of the clean file, or a message with the cause."""

import gzip
import io
import unicodedata
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from optvb import InputError, OptvbWarning
from optvb.escaping import as_csv
from optvb.io.columns import find_arms, read_arms, read_covariates, read_ids
from optvb.io.edges import ENDS, read_network, read_weights
from optvb.io.study import read_study
from optvb.io.table import Table

DATA = pd.DataFrame(
    {
        "id": ["007", "7", "a,b", "x"],
        "y": [1234.5, -0.25, 3.1, 1e6],
        "z": [1, 0, 0, 1],
        "town": ["Zürich", "Bern", "Zürich", "Bern"],
    }
)
CSV = DATA.to_csv(index=False, lineterminator="\n")
HEADER, _, BODY = CSV.partition("\n")
GERMAN = DATA.to_csv(index=False, sep=";", decimal=",")


def saved(method, data=DATA, **options):
    buffer = io.BytesIO()
    getattr(data, method)(buffer, **options)
    return buffer.getvalue()


def workbook(**sheets):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer) as writer:
        for name, data in sheets.items():
            data.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
    return buffer.getvalue()


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def read(content, expected=("id", "y", "z"), name="units.csv", **options):
        path = tmp_path_factory.getbasetemp() / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Table.read(path, expected, **options)

    return read


FORMS = {
    "mark": (CSV.encode("utf-8-sig"), ""),
    "utf-16": (DATA.to_csv(index=False, sep="\t").encode("utf-16"), ""),
    "utf-16 unmarked": (CSV.encode("utf-16-be"), ""),
    "windows": (GERMAN.encode("cp1252"), "Windows-1252"),
    "stray byte": (CSV.encode().replace("ü".encode(), b"\xfc", 1), "Windows-1252"),
    "old mac": (CSV.replace("\n", "\r"), ""),
    "gzip": (gzip.compress(CSV.encode()), ""),
    "decimal comma": (GERMAN.replace("1234,5", "1.234,5").replace("1000000,0", "1\xa0000 000"), ""),
    "accounts": (CSV.replace("1234.5", '"$1,234.50"').replace("-0.25", "($0.25)"), ""),
    "minus sign": (CSV.replace("-0", "−０"), ""),
    "separator line": ("sep=;\n" + GERMAN, ""),
    "fence": (f"```csv\n{CSV}```\n", ""),
    "title": (f"Trial, wave 2\n\nid,1234\n{CSV}", "2 lines above"),
    "group names": (f"who,what,what,where\n{CSV}", "1 line above"),
    "header case": (f" ID ,Y,Z\xa0,Town\n{BODY}", ""),
    "empty rows": (CSV.replace("\n", "\n\n  \n,,,\n,\n"), ""),
    "spaces": (CSV.replace(",", " , ").replace('"a , b"', ' "a,b" '), ""),
    "trailing separator": (HEADER + "\n" + BODY.replace("\n", ",\n"), ""),
    "trailing separator above": (f"{HEADER},\n{BODY}", ""),
    "header again": (CSV.replace("x,", f"{HEADER}\nx,"), "line 5 repeats"),
    "totals": (CSV + "Total,1001237.35,2,\n", "line 6 holds totals"),
    "label case": (CSV.replace("1,Bern", "1,BERN"), "line 5.*'BERN'.*'Bern'"),
    "accent apart": (CSV.replace("0,Zü", unicodedata.normalize("NFD", "0,Zü")), "line 4"),
    "yes and no": (DATA.assign(z=["Yes", "no", "NO", "yes"]).to_csv(), ""),
    "kept as text": (CSV.replace("007", '="007"'), ""),
    "excel": (workbook(notes=pd.DataFrame({"a": [1]}), empty=pd.DataFrame(), data=DATA), ""),
    "parquet": (saved("to_parquet", DATA.astype({"y": "f4", "z": bool}).set_index("id")), ""),
    "categories": (saved("to_parquet", DATA.astype("category").assign(more=[[1]] * 4)), ""),
    "stata": (saved("to_stata", DATA.astype({"y": "f4", "town": "category"}), version=118), ""),
    "stata labels": (saved("to_stata", version=118, value_labels={"z": {0: "b", 1: "a"}}), ""),
}


@pytest.mark.parametrize(("content", "notice"), FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_columns(read, content, notice):
    with pytest.warns(OptvbWarning, match=notice) if notice else warnings.catch_warnings():
        table = read(content)
        found = read_ids(table, "id"), table.numbers("y"), read_arms(table, "z").codes
        found += (table.labels("town"),)
    assert [list(column) for column in found] == [list(column) for _, column in DATA.items()]


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("y,x\n1.234,a\n12.500,b", {}, [1.234, 12.5]),
        ("y;x\n1.234;0.5\n12.500;2", {}, [1.234, 12.5]),
        ("y;x\n1,234;0,5\n12,500;2", {}, [1.234, 12.5]),
        ('y,x\n"1,234",0.5\n7,2', {}, [1234, 7]),
        ("y;x\n1.234;a\n12.500;b", {"decimal": ","}, [1234, 12500]),
        ("y;x\n1,234;a\nn/a;b", {"decimal": ","}, [1.234, np.nan]),
        (workbook(a=pd.DataFrame({"y": [1.234], "x": ["0,5"]})), {"decimal": ","}, [1.234]),
        (workbook(a=pd.DataFrame({"y": ["1.234,5", 2]})), {}, [1234.5, 2]),
    ],
    ids=range(8),
)
def test_the_decimal_mark_comes_from_the_other_columns_or_the_option(
    read, content, options, expected
):
    np.testing.assert_array_equal(read(content, ["y"], **options).numbers("y"), expected)


@pytest.mark.parametrize(
    ("content", "expected", "remedy"),
    [
        ("y;x\n1.234;a", 1.234, "comma"),
        ('y,answers\n1.234,"1,2"', 1.234, "comma"),
        ("y;x\n1.234;0,5", 1234, "point"),
        ("y\tx\n1.234\t0,5", 1234, "point"),
        ("y;version\n1,234;2.1", 1234, "comma"),
        ('y,answers\n"1,234","1,2"', 1.234, "point"),
    ],
)
def test_a_decimal_mark_is_reported_where_the_evidence_disagrees(read, content, expected, remedy):
    with pytest.warns(OptvbWarning, match=f"could be .* is taken.*--decimal {remedy}"):
        assert read(content, ["y"]).numbers("y") == expected


@given(st.lists(st.integers(-(10**11), 10**11), min_size=1), st.sampled_from([",.", ".,", " ,"]))
def test_money_is_read_in_any_convention(read, cents, marks):
    cells = [f"{cent / 100:,.2f}".translate(str.maketrans(",.", marks)) for cent in cents]
    table = read("y\tx\n" + "".join(f"{cell}\ta\n" for cell in cells), ["y"])
    assert list(table.numbers("y")) == [cent / 100 for cent in cents]


@given(st.lists(st.text("01a=+-@,;\"'é", min_size=1).filter(lambda s: s[0] != "'"), min_size=1))
def test_ids_that_we_write_are_read_back(read, ids):
    ids = [f"{name}." for name in ids]
    assert list(read(as_csv(pd.DataFrame({"id": ids, "z": 1}))).text("id")) == ids


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id;y;z\na;1,234;1\n", "line 2: 'y' is '1,234', which could be 1234 or 1.234.*--decimal"),
        ("id;y;z\na;1,5;1\n\nb;2.5;1\n", "line 2.*not written like the others"),
        (CSV.replace("3.1", "12%"), "line 4: 'y' is '12%'"),
        (CSV.replace("3.1", "3.1²"), "line 4"),
        (CSV.replace("3.1", "€3").replace("1234.5", "$4"), "line 2"),
        (f"{HEADER}\n-,kg,-,-\n{BODY}", "line 2.*holds units"),
        (CSV.replace("Bern", '"two\nlines"', 1).replace("3.1", "?"), "line 5"),
        (CSV.replace("\n", "\n\n \n").replace("3.1", "?"), "line 10"),
        (CSV + "Source: our survey\n", "line 6: 1 field.*note"),
        ("id,y,town\na,1,5,Bern\n", "line 2: 4 fields"),
        (CSV.replace("Bern", "b", 1).replace("Bern", "B"), "line 5.*'B', and elsewhere 'b'"),
        (CSV.replace("Zürich", "Тверь").encode("cp1251"), "line 2.*--encoding"),
        (CSV.replace(",y,", ",yy,"), "no column 'y'. Did you mean 'yy'"),
        (workbook(a=DATA.assign(y=[1, "?", 2, 3])), "sheet 'a', row 5"),
        (workbook(a=DATA.assign(y=[1.234, "0,5", 2, 3])), "not written like the others"),
        (workbook(a=DATA, b=DATA), "'a', 'b'.*--sheet"),
        (workbook(a=DATA)[:900], "cannot be read as a workbook"),
        (saved("to_parquet")[:-9], "cannot be read as Parquet"),
        (saved("to_stata", version=118)[:400], "cannot be read as a Stata file"),
        (gzip.compress(CSV.encode())[:-9], "damaged"),
        (CSV.encode("utf-16")[:-1], "damaged"),
        (bytes(range(256)), "format that is not known"),
        (DATA.to_json(orient="records"), "format that is not known"),
        (DATA.to_html(), "format that is not known"),
        (DATA[:2].to_csv(sep=" "), "no column 'y'.*Separate them by commas"),
        (CSV.replace("Bern", "NA"), "line 3: 'town' is missing.*'NA' is meant as a name"),
        (DATA.assign(y="12%").to_csv(), "line 2.*no cell of that column is a number"),
        (HEADER, "no data"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_doubtful_file_is_refused_with_the_cause(read, content, message):
    def columns():
        table = read(content)
        return table.numbers("y"), table.labels("town")

    with pytest.raises(InputError, match=message):
        columns()


def test_the_options_settle_a_code_page_and_a_sheet(read):
    russian = CSV.replace("Zürich", "Тверь").encode("cp1251")
    assert read(russian, encoding="cp1251").labels("town").iloc[0] == "Тверь"
    assert list(read(russian).numbers("y")) == list(DATA.y)
    assert list(read(workbook(a=DATA[:1], b=DATA[1:2]), sheet="B").text("id")) == ["7"]
    with pytest.raises(InputError, match="Its sheets are 'a'"):
        read(workbook(a=DATA), sheet="b")


def test_a_unit_that_is_called_total_is_kept(read):
    with pytest.warns(OptvbWarning, match="read as data"):
        assert len(read(CSV + "Total,5,1,Paris\n").rows) == 5


def test_covariates_are_numbers_or_categories_and_never_a_mixture(read):
    table = read("age,kind,asked,grade\n3,a1,yes,K\n,,no,1\n5,yes,no,2\n", ["age"])
    found = read_covariates(table, ["age", "kind", "asked"], ["grade"], pd.Index(list("abc")))
    assert found.astype(object).fillna(-1).T.to_numpy().tolist() == [
        [3, -1, 5],
        ["a1", -1, "yes"],
        [1, 0, 0],
        ["K", "1", "2"],
    ]
    with pytest.raises(InputError, match=r"line 2.*--categorical grade"):
        read_covariates(table, ["grade"], [], found.index)


@pytest.mark.parametrize("unit", ["%", " kg"])
def test_a_quantity_with_its_unit_is_not_taken_for_a_category(read, unit):
    table, ids = read(f"x,rank\n12{unit},1st\n7.5{unit},2nd\n", ["x"]), pd.Index(["a", "b"])
    with pytest.raises(InputError, match=r"line 2.*--categorical x"):
        read_covariates(table, ["x"], [], ids)
    assert list(read_covariates(table, ["rank"], [], ids)["rank"]) == ["1st", "2nd"]


@pytest.mark.parametrize("labels", [["Program", "Control"], ["Treated", "Usual care"]])
def test_statas_codes_do_not_say_who_is_treated_against_their_labels(read, labels):
    table = read(saved("to_stata", version=118, value_labels={"z": dict(enumerate(labels))}))
    assert not read_arms(table, "z").binary


@pytest.mark.parametrize("known", [["control", "intervention"], ["intervention", "control"]])
def test_one_stands_for_the_treated_arm_wherever_that_is_listed(read, known):
    found = find_arms(read(CSV), "z", known, "a bound")
    assert [known[arm] == "intervention" for arm in found] == list(DATA.z == 1)


def test_ids_match_between_formats_and_spellings(read):
    units = pd.DataFrame({"id": [2.0**53, 12.0, 3.0]})
    with pytest.warns(OptvbWarning, match="may have become one"):  # 2⁵³ + 1 is stored as 2⁵³
        ids = read_ids(read(saved("to_stata", units), ["id"], "old.dta"), "id")
    with pytest.warns(OptvbWarning, match="'12.0' is read as '12'"):
        network = read_network(read(f"Target;Source\n{2**53};12.0\n", ENDS), ids)
    assert np.argwhere(network.toarray()).tolist() == [[1, 0]]
    with pytest.raises(InputError, match=r"line 2.*'8'.*'008'.*leading zeros"):
        read_network(read("source,target\n8,9\n", ENDS), pd.Index(["008", "9"]))
    with pytest.raises(InputError, match="'ab' is not an id"):
        read_network(read("source,target\nab,aB\n", ENDS), pd.Index(["aB", "Ab"]))


def test_statas_codes_are_read_where_their_labels_repeat(read):
    table = read(saved("to_stata", version=118, value_labels={"z": {0: "a", 1: "a"}}))
    with pytest.warns(OptvbWarning, match="not distinct"):
        assert list(table.labels("z")) == ["1", "0", "0", "1"]


def test_a_bipartite_graph_reports_repeats_lookalikes_and_unread_weights(read):
    edges = read("source,target,spend\na,a,1\na,A,1\na,a,6\n", ENDS)
    with pytest.warns(OptvbWarning) as caught:
        equal, spent = (read_weights(edges, column, None, None) for column in (None, "spend"))
    said = " ".join(str(warning.message) for warning in caught)
    assert all(part in said for part in ("'A', 'a'", "1 repeated edge", "--weight"))
    np.testing.assert_allclose(equal.matrix.toarray(), [[1 / 3, 2 / 3]])
    np.testing.assert_allclose(spent.matrix.toarray(), [[1 / 8, 7 / 8]])


def test_a_pasted_study_is_read(tmp_path):
    text = '```\rvariance_estimators\xa0= ["HC2"] # é\r[designs.a]\rtype = "Complete"\rn = 4\r```'
    (tmp_path / "study.toml").write_bytes(text.encode("cp1252"))
    study = read_study(tmp_path / "study.toml")
    assert (study["variance_estimators"], study["designs"]["a"].n) == ({"hc2": "hc2"}, 4)


def test_a_study_from_a_word_processor_is_read_and_keeps_its_labels(tmp_path):
    path = tmp_path / "study.toml"
    text = 'Variance_Estimators = [“hc2”]\n[Designs."My “Trial”"]\nType = „complete“\nN = 4\n'
    path.write_text(text, "utf-8")
    assert read_study(path)["designs"]["My “Trial”"].n == 4
    path.write_text(text + "n = 6", "utf-8")
    with pytest.raises(InputError, match="is not a known key"):
        read_study(path)
