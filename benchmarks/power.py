"""Simulated power at `optvb.power`'s detectable effect: `python -m benchmarks.power [NAME ...]`.

Each experiment of the coverage sweep is analysed by Hájek's estimator and by "adjusted". Outcomes
are drawn here from a dense covariance, with none of the library's code for the working model, and
afresh for every few assignments. It takes about 5 CPU-minutes. `--estimator` and `--outcome`
choose other cells.
"""

import argparse
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

import optvb
from benchmarks.sweep.experiments import EXPERIMENTS, Experiment
from benchmarks.sweep.laboratory import Laboratory
from designs.arrays import Floats
from optvb.errors import collected_advice
from optvb.planning.trials import Trials

POWER = 0.8
TOLERANCE = 0.06
FEWEST_DF = 10
OUTCOMES = ("independent", "correlated", "0/1", "correlated 0/1")
CORRELATIONS = {"periods": 0.6, "neighbours": 0.2, "groups": 0.3}
_RATE = 0.4
"""The mean of the two arms' rates of a 0/1 outcome."""
_ASSIGNMENTS = 5
"""For each draw of the outcomes."""
_POPULATIONS = 100
_DOUBTFUL = 0.035
"""A cell that misses by more gets four times as many populations again, to tell bias from noise."""


@dataclass(frozen=True)
class Likeness:
    """The correlation matrix of an experiment's units, from its definition in the manual."""

    correlation: float
    matrix: Floats

    @classmethod
    def of(cls, experiment: Experiment) -> "Likeness | None":
        groups = experiment.groups
        identity = np.eye(experiment.n)
        if "period" in experiment.numbers:
            period = experiment.numbers["period"]
            same = groups["series"][:, None] == groups["series"]
            rho = CORRELATIONS["periods"]
            return cls(rho, same * rho ** np.abs(period[:, None] - period))
        if "degree" in experiment.numbers:
            graph = experiment.options["exposure"].adjacency.toarray() != 0
            rho = min(CORRELATIONS["neighbours"], -0.6 / np.linalg.eigvalsh(graph)[0])
            return cls(rho, identity + rho * graph)
        for name in ("cluster", "group", "pair", "block"):
            if name in groups:
                same = groups[name][:, None] == groups[name]
                rho = CORRELATIONS["groups"]
                return cls(rho, (1 - rho) * identity + rho * same)
        return None


def detectable(bound: optvb.Bound, correlation: float, binary: bool) -> tuple[float, float]:
    """The detectable effect and the degrees of freedom.

    The rates of a 0/1 outcome are `_RATE` ± effect / 2, so its variance is p(1 − p) − effect² / 4.
    """
    found = optvb.power(bound, correlation=correlation, power=POWER)
    if not binary:
        return found.mde, found.df
    sd = np.sqrt(_RATE * (1 - _RATE) / (1 + found.mde**2 / 4))
    return sd * found.mde, found.df


def rejections(
    bound: optvb.Bound,
    matrix: Floats,
    effect: float,
    binary: bool,
    populations: int,
    rng: np.random.Generator,
) -> Floats:
    """For each of some draws of the outcomes, the share of its intervals that exclude zero."""
    problem = bound.problem
    # Normal scores with the correlation sin(πρ/2) give 0/1 outcomes near a half the correlation ρ.
    values, vectors = np.linalg.eigh(np.sin(np.pi * matrix / 2) if binary else matrix)
    root = (vectors * np.sqrt(np.maximum(values, 0)))[problem.units]
    shifts = effect * (np.array(list(problem.contrast.values())) > 0)[:, None]
    assignments = problem.design.sample(populations * _ASSIGNMENTS, rng=rng)
    shares = []
    for some in np.split(assignments, populations):
        noise = root @ rng.standard_normal(len(matrix))
        theta = 1.0 * (noise < ndtri(_RATE + shifts - effect / 2)) if binary else noise + shifts
        low, high = Trials(problem, bound, theta.ravel()).intervals(some, 0.95)[:, 4:].T
        shares.append(np.mean(((low > 0) | (high < 0))[~np.isnan(low)]))
    return np.array(shares)


def cell(
    laboratory: Laboratory, estimator: str, outcome: str, populations: int = _POPULATIONS
) -> dict[str, float] | None:
    """One row of the table, or None if the experiment's units cannot be correlated."""
    likeness = Likeness(0.0, np.eye(laboratory.experiment.n))
    if "correlated" in outcome and not (likeness := Likeness.of(laboratory.experiment)):
        return None
    binary = "0/1" in outcome
    with collected_advice():
        bound = laboratory.bound(laboratory.problem(estimator=estimator))
    effect, df = detectable(bound, likeness.correlation, binary)
    row = {"df": df, "mde": effect}
    if df < FEWEST_DF or np.isinf(effect):
        return row
    rng = np.random.default_rng([OUTCOMES.index(outcome), laboratory.experiment.n])
    shares = rejections(bound, likeness.matrix, effect, binary, populations, rng)
    if abs(shares.mean() - POWER) > _DOUBTFUL:
        more = rejections(bound, likeness.matrix, effect, binary, 4 * populations, rng)
        shares = np.r_[shares, more]
    return row | {"power": shares.mean(), "se": shares.std(ddof=1) / np.sqrt(len(shares))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="experiments of the sweep; by default all")
    parser.add_argument("--estimator", nargs="+", default=["hajek", "adjusted"])
    parser.add_argument("--outcome", nargs="+", default=OUTCOMES, choices=OUTCOMES)
    asked = parser.parse_args()
    rows = {}
    for name in asked.names or [name for name, row in EXPERIMENTS.items() if not row.is_market]:
        laboratory = Laboratory(EXPERIMENTS[name].at("base", 1))
        for estimator in asked.estimator:
            for outcome in asked.outcome:
                if row := cell(laboratory, estimator, outcome):
                    rows[name, estimator, outcome] = row
                    figures = "  ".join(f"{key} {value:.3f}" for key, value in row.items())
                    print(f"{name:20}{estimator:18}{outcome:16}{figures}", flush=True)
    table = pd.DataFrame(rows).T.dropna()
    summary = table["power"].groupby(level=[2, 1]).agg(["count", "min", "mean", "max"])
    print(summary.round(3).to_string())
    missed = table[(table["power"] - POWER).abs() > TOLERANCE]
    print(f"{len(missed)} of {len(table)} cells miss {POWER} by more than {TOLERANCE}.")
    if len(missed):
        print(missed.round(3).to_string())


if __name__ == "__main__":
    main()
