"""No file imports another that imports it back, however indirectly or late."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def imported(source, modules):
    """The modules that some source names: anywhere in an import, or as the text of one's name."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in modules else node.module for name in members}
        elif isinstance(node, ast.Constant) and "." in str(node.value):
            found.add(node.value)
    return found & set(modules)


def circle(sources):
    graph = {name: imported(source, sources) - {name} for name, source in sources.items()}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def test_no_import_runs_in_a_circle():
    sources = {}
    for path in [*ROOT.glob("optvb/**/*.py"), *ROOT.glob("designs/**/*.py")]:
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        sources[name] = path.read_text(encoding="utf-8")
    assert circle(sources) is None


@pytest.mark.parametrize(
    "back",
    [
        "def f():\n    from p import a",
        "if TYPE_CHECKING:\n    from p.a import A",
        "import_module('p.a')",
    ],
)
def test_a_hidden_import_counts(back):
    assert circle({"p.a": "import p.b", "p.b": back})
