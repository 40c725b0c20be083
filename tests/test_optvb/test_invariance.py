"""Every pair of the options of `effects` obeys the invariances, or is refused with its reason."""

from dataclasses import replace

import pytest

import optvb
from benchmarks.invariance import checks, options
from benchmarks.invariance.search import Search, pairs_of_options
from benchmarks.invariance.studies import STUDIES

VARIANTS = ("three_arms", "unequal_coins", "neighbour_counts", "given_design")
"""These differ little from another study, and are left to `python -m benchmarks.invariance`."""
CLASHES = []


def test_every_option_is_tried_or_has_a_reason_not_to_be():
    assert options.untried() == [], "Add these to SAMPLES or IRRELEVANT in benchmarks/invariance/."
    assert {*options.SAMPLES, *options.IRRELEVANT} <= set(options.KEYWORDS.values())


def test_an_option_with_no_values_is_noticed(monkeypatch):
    monkeypatch.delitem(options.SAMPLES, "take_up")
    assert options.untried() == ["take_up"]


@pytest.mark.parametrize("name", [name for name in STUDIES if name not in VARIANTS])
def test_pairs_of_options(name):
    search = Search(STUDIES[name](), CLASHES)
    pairs_of_options(search, seed=list(STUDIES).index(name))
    assert search.faults == []
    assert search.checked >= 2


@pytest.mark.parametrize(
    ("invariance", "error"),
    [
        ("shift", lambda data, keywords: data.y.mean()),
        ("scale", lambda data, keywords: 1),
        ("order of rows", lambda data, keywords: data.y.iloc[0] - data.y.iloc[1]),
        ("labels", lambda data, keywords: data.y.std() * (data.sex == "f").sum()),
        ("equal weights", lambda data, keywords: data.y.std() * ("unit_weight" in keywords)),
    ],
)
def test_a_planted_fault_is_found(monkeypatch, invariance, error):
    honest = checks.Answers.of

    def faulty(study):
        answers = honest(study)
        return replace(
            answers, estimates=answers.estimates + error(study.data, study.keywords) / 100
        )

    monkeypatch.setattr(checks.Answers, "of", faulty)
    faults = checks.Trial(STUDIES["complete"]()).faults()
    assert invariance in [fault.split(":")[0] for fault in faults]


def test_an_error_that_gives_no_reason_is_a_fault(monkeypatch):
    search = Search(STUDIES["complete"]())
    monkeypatch.setattr(optvb, "effects", lambda data, **keywords: 1 / 0)
    assert not search.check([])
    assert "ZeroDivisionError" in search.faults[0]
