"""`help()` describes every public name's parameters and result, and its examples run."""

import dataclasses
import doctest
import inspect
import re
from pathlib import Path

import pytest

import designs
import optvb
from designs.exposures.mappings import Exposure
from optvb.tabular.effects import Effects
from optvb.tabular.planning.result import Plan

WITH_EXAMPLES = "effects analyze compare optimize audit check_admissibility simulate erl Problem"
LINES = (Path(__file__).parents[1] / "docs" / "public.txt").read_text(encoding="utf-8").splitlines()
PROMISED = {name: own.split() for name, own in (line.split(":") for line in LINES)}


def is_promised(cls, member):
    return any(member in PROMISED.get(base.__name__, ()) for base in cls.__mro__)


def public():
    """Each public function, class and method, under the first name that it has."""
    found = {Effects: "Effects", Plan: "Plan"}
    for module in (designs, optvb, optvb.plots):
        for name in module.__all__:
            if callable(thing := getattr(module, name)):
                found.setdefault(thing, name)
    for cls, prefix in list(found.items()):
        for name, method in inspect.getmembers(cls, inspect.isroutine):
            function = getattr(method, "__func__", method)
            if inspect.isclass(cls) and inspect.isfunction(function) and is_promised(cls, name):
                found.setdefault(function, f"{prefix}.{name}")
    return {name: thing for thing, name in found.items()}


PUBLIC = public()


def described(text):
    """The names that head an entry of a NumPy-style section."""
    entries = re.findall(r"^([*\w]+(?:, [*\w]+)*)(?: : .*)?\n    \S", text, re.MULTILINE)
    return {name.lstrip("*") for entry in entries for name in entry.split(", ")}


@pytest.mark.parametrize("name", PUBLIC)
def test_parameters_and_results_are_described(name):
    thing = PUBLIC[name]
    text = inspect.getdoc(thing)
    assert text
    if thing in (Effects, Plan) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return  # users get these, and do not make them
    signature = inspect.signature(thing)
    parameters = {each for each in signature.parameters if each[0] != "_"} - {"self", "cls"}
    if dataclasses.is_dataclass(thing):
        parameters = {each for each in parameters if is_promised(thing, each)}
    assert parameters <= described(text)
    if not inspect.isclass(thing) and signature.return_annotation is not None:
        assert "Returns\n-------\n" in text
    if dataclasses.is_dataclass(thing):
        assert described(text) <= parameters


def test_every_promised_member_exists_and_every_exported_class_is_listed():
    exported = [thing for thing in PUBLIC.values() if inspect.isclass(thing)]
    assert {cls.__name__ for cls in exported} <= set(PROMISED)
    for cls in {base for each in exported for base in each.__mro__ if base.__name__ in PROMISED}:
        assigned = re.findall(r"self\.(\w+)", inspect.getsource(cls))
        present = {*dir(cls), *inspect.get_annotations(cls), *assigned}
        assert set(PROMISED[cls.__name__]) <= present


def test_the_main_names_and_every_design_and_exposure_have_an_example():
    kinds = [
        name
        for name, thing in PUBLIC.items()
        if inspect.isclass(thing) and issubclass(thing, designs.Design | Exposure)
    ]
    names = [*WITH_EXAMPLES.split(), "Bound.estimate", "switchback", *kinds]
    assert [name for name in names if ">>>" not in PUBLIC[name].__doc__] == []


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in (PUBLIC[name].__doc__ or "")])
def test_the_example_prints_what_is_shown(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    report = []
    doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert not report, "".join(report)
