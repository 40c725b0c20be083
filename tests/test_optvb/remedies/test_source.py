"""What the messages in the source name must exist, and no kind of warning may go untried."""

import ast
import inspect
import re
from collections import defaultdict
from functools import reduce
from pathlib import Path

import designs
import optvb
from optvb.cli import main
from optvb.estimators.linear import ESTIMATORS
from optvb.tabular.options import OPTIONS
from tests.test_optvb.advice import test_assignment_checks
from tests.test_optvb.remedies.situations import NOT_RUN, WARNINGS, WITHOUT_AN_OPTION

ROOT = Path(__file__).resolve().parents[3]
NODES = [
    (f"{path.name}:{node.lineno}", node)
    for package in ("optvb", "designs")
    for path in ROOT.glob(f"{package}/**/*.py")
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    if isinstance(node, ast.Call | ast.FunctionDef | ast.Constant)
]


def is_call(node, *names):
    function = getattr(node, "func", None)
    return getattr(function, "id", getattr(function, "attr", None)) in names


def constant(node):
    return node.value if isinstance(node, ast.Constant) else None


def public_keywords():
    exported = [getattr(package, name) for package in (optvb, designs) for name in package.__all__]
    classes = [each for each in exported if inspect.isclass(each)]
    methods = [x for each in classes for _, x in inspect.getmembers(each, inspect.isfunction)]
    functions = [*filter(inspect.isfunction, exported), *methods]
    return {name for function in functions for name in inspect.signature(function).parameters}


def test_each_option_that_a_message_names_exists_and_takes_the_value():
    known = {*OPTIONS, *public_keywords()}
    choices = {name: row.value.choices for name, row in OPTIONS.items() if row.value.choices}
    choices["estimator"] = tuple(ESTIMATORS)
    calls = [(where, node) for where, node in NODES if is_call(node, "option", "as_flag")]
    assert len(calls) > 200
    for where, call in calls:
        name, value, *_ = [*map(constant, call.args), None]
        assert name is None or name in known, where
        if name in choices and value is not None:
            assert value in choices[name], where


def test_each_flag_that_is_written_out_exists():
    flags = {x for command in main.commands.values() for each in command.params for x in each.opts}
    for where, node in NODES:
        if isinstance(text := constant(node), str) and "pip " not in text:
            assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]+\b", text)) <= flags | {"--help"}, where


def test_each_function_that_a_message_points_to_exists():
    packages = {"optvb": optvb, "designs": designs}
    for where, node in NODES:
        if is_call(node, "in_python"):
            for package, path in re.findall(r"\b(optvb|designs)\.([\w.]+)", ast.unparse(node)):
                assert reduce(getattr, path.split("."), packages[package]), where


def warning_kinds():
    """Each kind in the source, and whether its code names an option."""
    found = defaultdict(bool)
    for _, node in NODES:
        kinds = []
        if is_call(node, "warn"):
            kinds = [constant(each.value) for each in node.keywords if each.arg == "kind"]
        elif is_call(node, "Check"):
            kinds = [constant(node.args[0])]
        elif isinstance(node, ast.FunctionDef):
            kinds = [constant(x.args[0]) for x in node.decorator_list if is_call(x, "check")]
        for kind in filter(None, kinds):
            found[kind] |= any(is_call(x, "option", "as_flag") for x in ast.walk(node))
    return found


def test_each_kind_of_warning_has_a_situation_or_a_reason_to_have_none():
    kinds = warning_kinds()
    tried = {situation.expected for situation in WARNINGS}
    tried |= {case()[2] for case in test_assignment_checks.CASES}
    plain = {kind for listed in WITHOUT_AN_OPTION.values() for kind in listed.split()}
    assert set(kinds) == tried | plain | set(NOT_RUN), "Bring situations.py up to date."
    assert not [kind for kind in plain if kinds[kind]], "These name an option: add a situation."
