import csv
import io
import os
import re
from html.parser import HTMLParser

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from optvb import InputError
from optvb.escaping import as_csv, escape_html, escape_latex, escape_markdown
from optvb.io.atomic import replacing

MARKUP = st.text(alphabet="ab1 <>&\"'\\{}$%#_^~[]|*`-=@", max_size=12)


def test_csv_disarms_formulas_and_changes_nothing_else():
    labels = ["=1+1", " @SUM(A1)", "-2+3", "\tx", "007", "-5", "a\r=b", 'x,"y"', None]
    text = as_csv(pd.DataFrame({"+id": labels, "y": -1.5, "kind": pd.Categorical(["=a"] * 9)}))
    header, *rows = csv.reader(io.StringIO(text, newline=""))
    assert header == ["'+id", "y", "kind"]
    assert [row[0] for row in rows] == [f"'{label}" for label in labels[:4]] + labels[4:8] + [""]
    assert {tuple(row[1:]) for row in rows} == {("-1.5", "'=a")}


@given(MARKUP)
def test_a_browser_sees_the_text_itself(text):
    parser, seen = HTMLParser(), []
    parser.handle_data = seen.append
    parser.feed(f"<td>{escape_html(text)}</td>")
    assert "".join(seen) == text


@given(MARKUP)
def test_no_special_character_is_left_bare(text):
    latex = re.sub(r"\\text[a-z]+\{\}|\\[&%$#_{}]|\{[][*]?\}", "", escape_latex(text))
    assert not set(latex) & set("\\{}$%#_^~&[]*<>|`")
    assert not set(re.sub(r"\\.", "", escape_markdown(text))) & set("\\<>[]|*`$~#")


def test_examples():
    assert escape_latex("50% a_b\n\\input{x}") == r"50\% a\_b \textbackslash{}input\{x\}"
    assert escape_markdown("_std_error_ |\n<b>") == r"\_std_error\_ \| &lt;b&gt;"


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def fill_the_disk():
        with replacing(tmp_path / "a") as stream:
            stream.write(b"new")
            raise OSError(28, "No space left on device")

    (tmp_path / "a").write_text("old")
    with pytest.raises(InputError, match="No space"):
        fill_the_disk()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and permissions")
def test_a_replaced_file_keeps_its_link_and_permissions_and_a_pipe_is_refused(tmp_path):
    private, link, pipe = (tmp_path / name for name in ("private", "link", "pipe"))
    private.touch(0o600)
    link.symlink_to(private)
    with replacing(link) as stream:
        stream.write(b"new")
    assert (private.read_bytes(), private.stat().st_mode & 0o777) == (b"new", 0o600)
    os.mkfifo(pipe)
    with pytest.raises(InputError, match="not an ordinary file"), replacing(pipe):
        pass
    assert pipe.is_fifo()
