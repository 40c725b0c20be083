import shutil
import subprocess
from dataclasses import replace
from functools import cache
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

import designs
import optvb
from optvb.display import numbers

DESIGN = designs.Complete(30, 12)
Z = DESIGN.sample(rng=0)
Y = pd.Series(np.random.default_rng(0).normal(size=30) - Z, name="score")
HOSTILE = r"<b>a|b</b> & $x_1$ *50%* [l](u) \input{f} φ ≤ Ω"
WRITERS = [optvb.to_markdown, optvb.to_latex]


class Page(HTMLParser):
    """The text, tags and table rows that a browser would find."""

    def __init__(self, html):
        super().__init__()
        self.text, self.tags, self.rows, self.in_cell = "", set(), [], False
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.text += " "
        self.in_cell = tag in ("td", "th")
        if tag == "tr":
            self.rows.append([])
        if self.in_cell:
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        self.in_cell = False

    def handle_data(self, data):
        self.text += data
        if self.in_cell:
            self.rows[-1][-1] += data


def rendered(markdown):
    return Page(MarkdownIt("commonmark").enable("table").render(markdown))


def records(markdown):
    header, *rows = rendered(markdown).rows
    return [dict(zip(header, row, strict=True)) for row in rows]


@cache
def results():
    sampled = designs.Custom(30, lambda rng: rng.permutation(Z))
    walk, coins = designs.GSW(np.arange(30.0)[:, None]), designs.Bernoulli(30, p=0.4)
    return {
        "exact": optvb.analyze(Y, Z, DESIGN, estimator="horvitz_thompson"),
        "linearized": optvb.analyze(Y, Z, DESIGN),
        "both": optvb.analyze(Y, Z, sampled, draws=6000, rng=0),
        "walk": optvb.analyze_walk(Y, Z, walk),
        "erl": optvb.erl(Y, Z, coins, np.eye(30) + np.eye(30, k=1)),
        "test": optvb.randomization_test(Y, Z, DESIGN, draws=99, rng=0),
    }


@cache
def objects():
    problem = optvb.Problem(DESIGN)
    given = optvb.Problem.from_matrices(np.eye(2), np.zeros((2, 2), bool))
    bound, invalid = optvb.optimize(problem), optvb.Bound(given, np.eye(2) / 2)
    reports = optvb.check_admissibility(bound), optvb.check_admissibility(invalid)
    return [problem, given, bound, invalid, optvb.diagnose(bound), *reports, *results().values()]


def test_the_terminal_and_jupyter_show_the_same_words():
    for each in objects():
        html = each._repr_html_()
        assert Page(html).text.split() == repr(each).split()
        assert len(repr(each).splitlines()) > 1
        assert "color:" not in html.replace("color:inherit", "")


def test_a_card_has_the_figures():
    result = results()["linearized"]
    header, (estimate, error, interval, df, p) = Page(result._repr_html_()).rows
    assert header == ["estimate", "standard error", "95% interval", "df", "p-value"]
    shown = [float(x) for x in (estimate, error, *interval.strip("[]").split(","), p)]
    expected = [result.estimate, result.std_error, *result.conf_int(), result.p_value]
    assert shown == pytest.approx(expected, abs=5e-5)
    assert float(df) == round(result.df, 1)


def test_labels_stay_text():
    result = replace(results()["exact"], outcome=HOSTILE)
    page = Page(result._repr_html_())
    assert HOSTILE in page.text
    assert "b" not in page.tags
    table = pd.DataFrame({HOSTILE: [HOSTILE], "x": [1.5]})
    assert rendered(optvb.to_markdown(table)).rows == [[HOSTILE, "x"], [HOSTILE, "1.5"]]
    assert records(result.to_markdown())[0]["outcome"] == HOSTILE
    assert r"\input" not in result.to_latex()


def test_a_known_table():
    result = replace(results()["exact"], estimate=-1234.567, std_error=45.678, df=np.inf)
    assert result.to_latex().splitlines()[:6] == [
        r"\begin{tabular}{llrrrrr}",
        r"\hline",
        r"outcome & contrast & estimate & standard error & 95\% interval & df & p-value \\",
        r"\hline",
        r"score & 1 - 0 & $-1234.6$ & $45.7$ & $[-1324.1,\,-1145.0]$ & $\infty$ & $<0.0001$ \\",
        r"\hline",
    ]
    assert records(result.to_markdown(digits=2))[0]["95% interval"] == "[-1324, -1145]"


@pytest.mark.parametrize("write", WRITERS)
def test_an_export_says_what_it_rests_on(write):
    texts = {name: write(result) for name, result in results().items()}
    assert {name for name in texts if "linearization" in texts[name]} == {"linearized", "both"}
    assert {name for name in texts if "simulation" in texts[name]} == {"both"}
    assert "6,000 draws" in texts["both"]
    assert "exact variance" in texts["exact"]
    assert "subgaussian" in texts["walk"]
    assert "linear function of its exposure" in texts["erl"]
    assert "99 draws" in texts["test"]
    assert "was negative" in write(replace(results()["exact"], variance=-1.0))


def test_an_export_keeps_the_caveat_of_a_design():
    design = designs.KernelAllocation(np.arange(8.0)[:, None], strategy="pure", rng=0)
    with pytest.warns(optvb.OptvbWarning):
        result = optvb.analyze(Y[:8], design.sample(rng=0), design, estimator="horvitz_thompson")
    assert design.caveat in rendered(result.to_markdown()).text


def test_a_note_is_tied_to_its_own_rows():
    text = optvb.to_markdown({name: results()[name] for name in ("exact", "linearized", "both")})
    notes = {line[1]: line for line in text.splitlines() if line.startswith("(")}
    said = {row[""]: " ".join(notes[k] for k in row["notes"].split(", ")) for row in records(text)}
    assert ["linearization" in words for words in said.values()] == [False, True, True]
    assert ["simulation" in words for words in said.values()] == [False, False, True]


def test_different_levels_get_a_column():
    result = results()["exact"]
    found = records(optvb.to_markdown([result, replace(result, confidence_level=0.9)]))
    assert [row["level"] for row in found] == ["95%", "90%"]


def test_the_table_of_compare_keeps_its_notes_through_a_csv_file(tmp_path):
    sampled = designs.Custom(30, lambda rng: rng.permutation(Z))
    table = optvb.compare({"a": Y, "b": Y**2}, Z, sampled, adjust="holm", draws=6000, rng=0)
    table.to_csv(tmp_path / "t.csv", index=False)
    text = optvb.to_markdown(pd.read_csv(tmp_path / "t.csv").iloc[1:].assign(wave="first"))
    for words in ("linearization", "simulation", "Holm's", "Bonferroni's", "Hájek"):
        assert words in text
    (row,) = records(text)
    assert (row["wave"], row["outcome"], row["units"]) == ("first", "b", "30")
    assert float(row["adjusted p"]) == pytest.approx(table.p_adjusted[1], abs=5e-4)
    assert float(row["95% simultaneous"][1:].split(",")[0]) == pytest.approx(
        table.conf_low_adjusted[1], abs=5e-4
    )


def test_other_tables_keep_their_index_and_columns():
    table = pd.DataFrame({"basis": ["exact", None], "n": [12345, 2], "x": [np.nan, 0.12345]})
    assert rendered(optvb.to_markdown(table.set_axis(["a", "b"]))).rows == [
        ["", "basis", "n", "x"],
        ["a", "exact", "12345", ""],
        ["b", "", "2", "0.123"],
    ]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_latex_compiles_with_no_package(tmp_path):
    tiny = replace(results()["exact"], outcome=HOSTILE, estimate=-3e-12, std_error=1e-13)
    body = optvb.to_latex({"[first]": tiny, **results()})
    document = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "t.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "t.tex"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)


@given(st.floats(-1e3, 1e3), st.floats(1, 10), st.integers(-30, 30), st.integers(1, 6))
def test_rounding_is_small_beside_the_standard_error(ratio, mantissa, exponent, digits):
    error = mantissa * 10.0**exponent
    text = numbers.beside(ratio * error, error, digits)
    assert abs(float(text) - ratio * error) <= 0.501 * error * 10 ** (1 - digits)
    assert len(text) < 20
    assert float(text) or not text.startswith("-")


@pytest.mark.parametrize("write", WRITERS)
def test_bad_input(write):
    result = results()["exact"]
    with pytest.raises(optvb.InputError, match="rest on"):
        write(result.tidy())
    with pytest.raises(optvb.InputError, match="digits"):
        write(result, digits=0)
    with pytest.raises(optvb.InputError, match="at least one"):
        write(pd.DataFrame())
    with pytest.raises(TypeError, match="not str"):
        write([result, "x"])
