"""A quick, seeded part of `python -m benchmarks.sweep`, and checks of the sweep itself."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import designs
import optvb
from benchmarks.sweep import bias, coverage, summary
from benchmarks.sweep.analyses import Analysis, Interval
from benchmarks.sweep.cells import Cell, Effort, prepared, run
from benchmarks.sweep.experiments import EXPERIMENTS, with_sizes
from benchmarks.sweep.laboratory import Laboratory
from benchmarks.sweep.questions import QUESTIONS
from optvb.errors import collected_advice

QUICK = Effort(most=400)
COMPILED = ("walk", "rerandomized", "kernel_allocation", "neighbour_counts", "market_clusters")
"""These spend seconds in compiling, so only the benchmark runs them."""
NAMES = [name for name in EXPERIMENTS if name not in COMPILED]


@pytest.mark.parametrize("name", NAMES)
def test_adjusted_covers_on_its_worst_population_and_a_generated_one(name):
    for population, effort in (("worst", QUICK), ("normal-1", Effort(most=200))):
        figures = run(Cell(name, "base", "adjusted", "effect", population), effort)
        assert figures["verdict"] not in ("fails", "refused"), figures


@pytest.mark.parametrize("name", [name for name in NAMES if "clusters" in name or "stage" in name])
def test_the_bias_of_adjusted_does_not_grow_with_more_groups(name):
    cells = [Cell(name, growth, "adjusted", "effect", "bias") for growth in ("base", "more")]
    base, more = (run(cell, QUICK) for cell in cells)
    error = np.hypot(base["worst_bias_error"], more["worst_bias_error"])
    assert more["worst_bias"] < base["worst_bias"] + 3 * error


@pytest.mark.parametrize("question", [name for name in QUESTIONS if "weak" not in name])
def test_each_question_covers(question):
    figures = run(Cell("blocks", "base", "hajek", question, "normal-1"), Effort(most=200))
    assert figures["verdict"] in ("covers", "doubtful"), figures


@pytest.mark.parametrize(
    ("name", "estimator"),
    [
        ("lopsided_clusters", "adjusted"),
        ("hubs", "horvitz_thompson"),
        ("hubs", "greg"),
        ("market_coins", "erl"),
        ("market_coins", "adjusted_x"),
    ],
)
def test_the_sweep_gives_the_numbers_of_the_public_functions(name, estimator):
    laboratory, analysis, question = prepared(
        Cell(name, "base", estimator, "effect", "normal-1"), 3
    )
    experiment = laboratory.experiment
    z = laboratory.assignments(0, 1)
    y = analysis.revealed(question.outcomes, z[0])
    covariates = laboratory.covariates if estimator in ("greg", "adjusted_x") else None
    options = {"estimator": estimator.removesuffix("_x"), "covariates": covariates}
    with collected_advice():
        if experiment.links is None:
            result = optvb.analyze(y, z[0], experiment.design, **experiment.options, **options)
        else:
            result = optvb.erl(y, z[0], experiment.design, experiment.links, **options)
    expected = pytest.approx([result.estimate, *result.conf_int(), result.df], rel=1e-5)
    one = analysis.interval(question, z[0])
    assert [one.estimate, one.low, one.high, one.df] == expected
    assert analysis.intervals(question.outcomes, z)[0].tolist() == expected
    theta = question.outcomes[:, analysis.units].ravel()
    assert analysis.weights(z)[0] @ theta == pytest.approx([result.estimate])


@pytest.mark.parametrize("estimator", ["hajek", "horvitz_thompson"])
def test_the_worst_bias_is_that_of_enumeration(estimator):
    cluster = np.repeat(np.arange(8), [1, 1, 2, 2, 3, 4, 6, 9])
    design = designs.Clustered(cluster, designs.Complete(8, 3))
    laboratory = Laboratory(with_sizes(design, {"cluster": cluster}))
    analysis = Analysis(laboratory, estimator)
    weights, controls = analysis.weights(laboratory.spare_assignments)
    basis = bias.functions(replace(laboratory.known, groups={}), analysis.units)
    found = bias.worst(weights, analysis.target, controls, basis, constant_effect=False)

    every = analysis.weights(design.enumerate()[0])[0]
    noise = np.mean(np.sum(every**2, axis=1))

    def ratio(means):
        errors = (every - analysis.target) @ means.ravel()
        return errors.mean() / np.sqrt(errors.var() + noise)

    assert found.ratio == pytest.approx(ratio(found.means), abs=0.03 + 3 * found.error)
    assert (found.ratio > 0.3) == (estimator == "hajek")
    others = np.random.default_rng(0).standard_normal((200, 2, basis.shape[1])) @ basis.T
    others *= bias.SIGNAL / np.sqrt(np.mean(others**2, axis=(1, 2), keepdims=True))
    assert ratio(found.means) >= max(map(ratio, others)) - 1e-9


@pytest.mark.parametrize(
    ("level", "warned", "verdict"),
    [
        (0.95, lambda error: False, "covers"),
        (0.88, lambda error: False, "fails"),
        (0.88, lambda error: True, "warned"),
        (0.88, lambda error: abs(error) > 1.6, "covers"),
        (0.95, lambda error: abs(error) < 0.7, "fails"),
    ],
)
def test_only_quiet_intervals_are_judged(level, warned, verdict):
    errors = np.random.default_rng(0).standard_normal(3200)
    half = stats.norm.ppf((1 + level) / 2)

    def intervals(draws):
        return np.c_[errors[draws], errors[draws] - half, errors[draws] + half, 0 * draws + 50]

    def interval(draw):
        return Interval(
            *intervals(np.array([draw]))[0], frozenset(["x"] * int(warned(errors[draw])))
        )

    subject = coverage.Subject(0.0, np.arange, interval, intervals, frozenset())
    assert coverage.measure(subject, 100, 3200)["verdict"] == verdict


def test_the_page_shows_the_saved_results():
    page = summary.PAGE.read_text(encoding="utf-8")
    results = json.loads(summary.RESULTS.read_text())
    assert summary.filled(page, results) == page
    assert all(f"<!-- table: {name} -->" in page for name in results)


def test_a_regression_is_warned_of_chances_that_it_cannot_handle():
    def kinds(name, estimator):
        return Analysis(Laboratory(EXPERIMENTS[name].at("base", 3)), estimator).warnings()

    assert kinds("hubs", "missing_imputed") == {"unequal_probabilities"}
    assert not kinds("small_world", "missing_imputed")
    assert not kinds("unequal_coins", "greg")
