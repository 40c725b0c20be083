import re
import runpy
from pathlib import Path

import nbformat
import pytest

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
REFRESH = runpy.run_path(str(FOLDER / "refresh.py"))
each_notebook = pytest.mark.parametrize("path", REFRESH["NOTEBOOKS"], ids=lambda path: path.stem)


def cells(notebook, kind):
    return [cell for cell in notebook.cells if cell.cell_type == kind]


def shapes(notebook):
    """What kinds of output each cell has. Their last digits may differ between machines."""
    return [
        {output.get("name") or " ".join(sorted(output.data)) for output in cell.outputs}
        for cell in cells(notebook, "code")
    ]


def printed(notebook):
    outputs = [output for cell in cells(notebook, "code") for output in cell.outputs]
    return "\n".join(output.get("text") or output.data["text/plain"] for output in outputs)


def test_all_six_are_there():
    assert [path.name[0] for path in REFRESH["NOTEBOOKS"]] == list("123456")


@each_notebook
def test_it_runs_without_warnings_and_shows_what_is_stored(path):
    fresh = REFRESH["executed"](path)
    assert "stderr" not in str(shapes(fresh)), printed(fresh)
    assert shapes(fresh) == shapes(nbformat.read(path, as_version=4))


@each_notebook
def test_outputs_are_stored_and_clean(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in cells(notebook, "code")]
    assert counts == list(range(1, len(counts) + 1))
    assert "image/png" in str(shapes(notebook))
    assert not re.search(r"\r|Warning|(?<![\w.])/\w+/|[A-Z]:\\| at 0x", printed(notebook))
    assert path.stat().st_size < 200_000


@each_notebook
def test_the_text_quotes_the_outputs_and_its_links_work(path):
    notebook = nbformat.read(path, as_version=4)
    text = "\n".join(cell.source for cell in cells(notebook, "markdown"))
    quoted = {float(figure) for figure in re.findall(r"\*\*([\d.]+)\*\*", text)}
    assert quoted
    assert quoted <= {float(figure) for figure in re.findall(r"\d+\.\d+", printed(notebook))}
    assert all((FOLDER / link).exists() for link in re.findall(r"\]\(([^)#]+)", text))


@pytest.mark.parametrize(
    ("text", "is_bar"),
    [
        ("\rsimulating:  40%|████      | 00:01\rsimulating: 100%|██████| 00:02\r     \r", True),
        ("\rsimulating:  40%|████      | 00:01\r     \rx.py:1: OptvbWarning: careful\n", False),
        ("x.py:1: OptvbWarning: 40%|\n", False),
    ],
)
def test_only_progress_bars_are_removed(text, is_bar):
    output = nbformat.v4.new_output("stream", name="stderr", text=text)
    assert REFRESH["_is_progress"](output) == is_bar
