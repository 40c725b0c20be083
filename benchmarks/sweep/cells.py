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
    Laboratory,
    MarketAnalysis,
    is_linear,
)
from benchmarks.sweep.experiments import EXPERIMENTS
from benchmarks.sweep.populations import generated, seeded
from benchmarks.sweep.questions import QUESTIONS, Asked, Source
from designs.arrays import Floats

MAIN = ("hajek", "erl", "adjusted", WITH_COVARIATES)
"""The default estimators and the recommended one."""
_BIAS_DRAWS = 1000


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
        return self.family in ("normal", "binary", "worst", "worst_level")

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
            family = "binary" if estimator.endswith("logistic") else "normal"
            for seed in range(1, seeds + 1):
                yield cell("effect", f"{family}-{seed}")
                yield cell("effect", f"rare-{seed}")
                if family == "normal":
                    yield cell("effect", f"skewed-{seed}")
                if family == "normal" and not row.is_market:
                    yield from (cell(question, f"normal-{seed}") for question in QUESTIONS)


def is_screened(cell: Cell) -> bool:
    """Whether a cell is in the default run, which is a seeded sample of the costly ones."""
    main = cell.estimator in MAIN
    base = cell.growth == "base"
    if cell.population == "bias":
        return True
    if cell.question != "effect":
        share = (0.12 if base else 0.03) if main else 0.008 * base
    elif cell.population.startswith(("rare", "skewed")):
        share = float(base and cell.estimator in ("hajek", "erl", "adjusted")) / 2
    elif main:
        share = float(base or not cell.population.endswith("-2"))
    else:
        share = float(base and not cell.population.endswith("-2")) or 0.04
    return seeded(*cell).random() < share


@lru_cache(maxsize=1)
def _laboratory(experiment: str, growth: str, factor: int) -> Laboratory:
    return Laboratory(EXPERIMENTS[experiment].at(growth, factor), seed=0)


@lru_cache(maxsize=1)
def _worst(laboratory: Laboratory, estimator: str) -> dict[str, bias.Worst]:
    analysis = laboratory.analysis(estimator)
    weights, controls = analysis.weights(laboratory.spare_assignments(_BIAS_DRAWS))
    basis = bias.functions(laboratory.known, analysis.units)
    find = partial(bias.worst, weights, analysis.target, controls, basis)
    return {"worst": find(constant_effect=False), "worst_level": find(constant_effect=True)}


def outcomes_of(cell: Cell, laboratory: Laboratory) -> Floats:
    """The cell's potential outcomes. All estimators meet the same generated ones."""
    if not cell.family.startswith("worst"):
        family, seed = cell.population.split("-")
        return generated(laboratory.known, family, cell.experiment, int(seed))
    outcomes = np.tile(seeded(cell.experiment).standard_normal(laboratory.experiment.n), (2, 1))
    units = laboratory.analysis(cell.estimator).units
    outcomes[:, units] += _worst(laboratory, cell.estimator)[cell.family].means
    return outcomes


def _subject(
    cell: Cell, laboratory: Laboratory, analysis: Analysis | MarketAnalysis
) -> coverage.Subject:
    outcomes = outcomes_of(cell, laboratory)
    if cell.question == "effect":
        return coverage.Subject(
            float(analysis.target @ outcomes[:, analysis.units].ravel()),
            laboratory.assignments,
            partial(analysis.interval, outcomes),
            partial(analysis.intervals, outcomes),
            analysis.warnings,
        )
    source = Source(outcomes, laboratory.known, (cell.experiment, cell.population))
    asked = Asked(analysis, QUESTIONS[cell.question](source))
    asked.require_answerable()
    truth = asked.truth
    return coverage.Subject(truth, laboratory.assignments, asked.interval, None, asked.warnings)


def run(cell: Cell, effort: Effort) -> dict[str, object]:
    """A cell's figures. Cells of one experiment share their work if they are run in a row."""
    start = time.process_time()
    laboratory = _laboratory(cell.experiment, cell.growth, effort.factor)
    figures: dict[str, object] = {"units": laboratory.experiment.n}
    try:
        analysis = laboratory.analysis(cell.estimator)
        subject = None if cell.population == "bias" else _subject(cell, laboratory, analysis)
    except optvb.InputError as error:
        return figures | {"verdict": "refused", "warnings": str(error)}
    if subject is None:
        worst = _worst(laboratory, cell.estimator)["worst"]
        figures |= {"worst_bias": worst.ratio, "worst_bias_error": worst.error}
        figures |= {"warnings": " ".join(sorted(analysis.warnings)), "verdict": "measured"}
    elif cell.is_judged:
        figures |= coverage.measure(subject, effort.fewest, effort.most)
    else:
        draws = 3 * effort.fewest
        figures |= coverage.measure(subject, draws, draws) | {"verdict": "reported"}
    return figures | {"seconds": time.process_time() - start}
