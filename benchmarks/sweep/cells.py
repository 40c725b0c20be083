"""The cells of the sweep, and the run of one."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np

import optvb
from benchmarks.sweep import bias, coverage
from benchmarks.sweep.analyses import (
    ESTIMATOR_NAMES,
    WITH_COVARIATES,
    Analysis,
    Interval,
    MarketAnalysis,
    is_linear,
)
from benchmarks.sweep.experiments import EXPERIMENTS
from benchmarks.sweep.laboratory import Laboratory
from benchmarks.sweep.populations import generated, seeded
from benchmarks.sweep.questions import MARKET_QUESTIONS, QUESTIONS, Question, Source
from designs.arrays import Floats

MAIN = ("hajek", "erl", "adjusted", WITH_COVARIATES)
"""The default estimators and the recommended one."""
EXPLAINED = ("///*_weak", "skewed_clusters/base")
"""Patterns of the cells in which a warning itself picks out the intervals that cover.

docs/calibration.md gives the cause. Such a cell is reported as failing, and spoils the exit status
only if its intervals fall short when they are all counted.
"""
JUDGED = ("normal", "binary", "worst", "worst_level")
"""The families of populations whose noise is normal."""


class Cell(NamedTuple):
    experiment: str
    growth: str
    estimator: str
    question: str
    population: str
    """A family and a seed, as in "normal-1", or "worst", or "worst_level" for the worst with a
    constant effect. "bias" simulates no intervals, and only measures the worst one's bias."""

    @property
    def family(self) -> str:
        return self.population.split("-")[0]

    @property
    def is_judged(self) -> bool:
        """Whether its noise is normal, so that its quiet intervals must cover."""
        return self.family in JUDGED

    def __str__(self) -> str:
        return "/".join(self)

    def matches(self, pattern: str) -> bool:
        """For shell patterns between slashes, with commas between alternatives."""
        parts = zip(self, pattern.split("/"), strict=False)
        return all(any(fnmatchcase(own, x or "*") for x in part.split(",")) for own, part in parts)


@dataclass(frozen=True)
class Effort:
    """The settings on which a cell's figures depend."""

    factor: int = 3
    """By how much an experiment grows."""
    fewest: int = 100
    most: int = 1600
    """The limits on a cell's assignments."""


def every_cell(seeds: int) -> Iterator[Cell]:
    """The full crossing, with this many generated populations of each family."""
    for name, row in EXPERIMENTS.items():
        for growth, estimator in product(row.growths, ESTIMATOR_NAMES[row.is_market]):
            cell = partial(Cell, name, growth, estimator)
            if is_linear(estimator):
                yield cell("effect", "bias")
                yield cell("effect", "worst")
                yield cell("effect", "worst_level")
            for seed in range(1, seeds + 1):
                if not row.is_market:  # where a 0/1 outcome cannot be linear in the exposure
                    yield cell("effect", f"binary-{seed}")
                    yield cell("effect", f"rare-{seed}")
                if not estimator.endswith("logistic"):
                    yield cell("effect", f"skewed-{seed}")
                    for question in MARKET_QUESTIONS if row.is_market else QUESTIONS:
                        yield cell(question, f"normal-{seed}")


def is_screened(cell: Cell) -> bool:
    """Whether a cell is in the default run, which takes a seeded sample of the costly ones."""
    return seeded(*cell).random() < _sampled_share(cell)


def _sampled_share(cell: Cell) -> float:
    is_main = cell.estimator in MAIN
    is_plain = is_main and cell.estimator != WITH_COVARIATES
    is_first = not cell.population.endswith("-2")
    if cell.family == "bias":
        return 1
    if cell.growth != "base":
        if cell.question != "effect":
            return 0.01 * is_main
        if cell.family in ("rare", "skewed", "binary"):
            return 0.02 * (cell.family == "binary" and cell.estimator.endswith("logistic"))
        if is_plain and (cell.family == "worst" or cell.estimator == "adjusted") and is_first:
            return 1
        return 0.15 if is_main else 0.015
    if cell.question != "effect":
        return 0.06 if is_main else 0.004
    if cell.family in ("rare", "skewed"):
        return is_plain * (0.5 if cell.family == "rare" else 0.2)
    if cell.family == "binary" and not cell.estimator.endswith("logistic"):
        return 0.25 * is_main
    return 1 if is_main or is_first else 0.03


@lru_cache(maxsize=1)
def _laboratory(experiment: str, growth: str, factor: int) -> Laboratory:
    return Laboratory(EXPERIMENTS[experiment].at(growth, factor))


@lru_cache(maxsize=1)
def _analysis(laboratory: Laboratory, estimator: str) -> Analysis | MarketAnalysis:
    kind = Analysis if laboratory.experiment.links is None else MarketAnalysis
    return kind(laboratory, estimator)


@lru_cache(maxsize=1)
def _worst(laboratory: Laboratory, estimator: str) -> dict[str, bias.Worst]:
    analysis = _analysis(laboratory, estimator)
    weights, controls = analysis.weights(laboratory.spare_assignments)
    basis = bias.functions(laboratory.known, analysis.units)
    find = partial(bias.worst, weights, analysis.target, controls, basis)
    return {"worst": find(constant_effect=False), "worst_level": find(constant_effect=True)}


def _outcomes(cell: Cell, laboratory: Laboratory) -> Floats:
    """The cell's potential outcomes. All estimators meet the same generated ones."""
    if not cell.family.startswith("worst"):
        seed = int(cell.population.split("-")[1])
        return generated(laboratory.known, cell.family, cell.experiment, seed)
    outcomes = np.tile(seeded(cell.experiment).standard_normal(laboratory.experiment.n), (2, 1))
    units = _analysis(laboratory, cell.estimator).units
    outcomes[:, units] += _worst(laboratory, cell.estimator)[cell.family].means
    return outcomes


def prepared(cell: Cell, factor: int) -> tuple[Laboratory, Analysis | MarketAnalysis, Question]:
    """All that a cell is made of, for a closer look at one that fails."""
    laboratory = _laboratory(cell.experiment, cell.growth, factor)
    seed = cell.experiment, cell.population
    source = Source(_outcomes(cell, laboratory), laboratory.known, seed)
    return laboratory, _analysis(laboratory, cell.estimator), QUESTIONS[cell.question](source)


def _coverage(cell: Cell, effort: Effort) -> dict[str, object]:
    laboratory, analysis, question = prepared(cell, effort.factor)
    subject = coverage.Subject(
        analysis.truth(question),
        laboratory.assignments,
        partial(analysis.interval, question),
        partial(analysis.intervals, question.outcomes) if cell.question == "effect" else None,
        analysis.warnings(question),
    )
    # Many estimators coincide, as most regressions do under equal chances. One run serves them all.
    first = [coverage.attempt(subject, z) for z in laboratory.assignments(0, 3)]
    key = (cell.question, cell.population, effort, subject.warnings, *map(_rounded, first))
    known = _measured(laboratory)
    if key not in known or None in first:
        known[key] = _measure(subject, effort, cell.is_judged)
    return known[key]


def _measure(subject: coverage.Subject, effort: Effort, is_judged: bool) -> dict[str, object]:
    if is_judged:
        return coverage.measure(subject, effort.fewest, effort.most)
    draws = 2 * effort.fewest
    return coverage.measure(subject, draws, draws) | {"verdict": "reported"}


@lru_cache(maxsize=1)
def _measured(laboratory: Laboratory) -> dict[tuple, dict[str, object]]:
    """The figures of an experiment's cells so far, by their first few intervals."""
    return {}


def _rounded(found: Interval | None) -> tuple | None:
    return found and (f"{found.estimate:.7g} {found.high:.7g}", found.warnings)


def _bias(cell: Cell, effort: Effort) -> dict[str, object]:
    laboratory = _laboratory(cell.experiment, cell.growth, effort.factor)
    worst = _worst(laboratory, cell.estimator)["worst"]
    return {
        "worst_bias": worst.ratio,
        "worst_bias_error": worst.error,
        "warnings": " ".join(sorted(_analysis(laboratory, cell.estimator).warnings())),
        "verdict": "measured",
    }


def run(cell: Cell, effort: Effort) -> dict[str, object]:
    """A cell's figures. Cells of one experiment share their work if they are run in a row."""
    start = time.process_time()
    try:
        figures = (_bias if cell.population == "bias" else _coverage)(cell, effort)
    except optvb.InputError as error:
        figures = {"verdict": "refused", "warnings": str(error)}
    units = _laboratory(cell.experiment, cell.growth, effort.factor).experiment.n
    return figures | {"units": units, "seconds": time.process_time() - start}
