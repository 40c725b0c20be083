"""Coverage of the 95% interval for rare 0/1 outcomes, over all assignments.

    python -m benchmarks.rare_events [--draws N] [--estimator NAME] [--populations N]

Each design meets generated populations: a rate from 0.5% to 15%, no effect or a threefold one
in either direction, and events that fall at random, in whole groups, in groups of unequal risk, or
on the units of most or least size, which is a cluster's size or a node's degree. A row has the
least and the median coverage, the least without the widening, and the median ratio of the widths.
Exits 1 if a population is covered less than 90% of the time, beyond simulation error.
"""

import argparse
import sys
from collections.abc import Iterator
from itertools import product
from typing import Any

import networkx as nx
import numpy as np

import designs
import optvb
from benchmarks.common import network, print_row
from designs.arrays import Floats, Ints
from optvb.errors import collected_advice
from optvb.inference.result import critical_value
from optvb.planning.trials import Trials

SIZES = (30, 100, 300)
RATES = (0.005, 0.01, 0.03, 0.05, 0.10, 0.15)
EFFECTS = ((1, 1), (1, 1 / 3), (1 / 3, 1))
"""What the rate is multiplied by under each exposure."""
PATTERNS = ("random", "whole groups", "risky groups", "large", "small")
LEAST_COVERAGE = 0.90

Case = tuple[str, designs.Design, dict[str, Any], Ints, Floats]
"""A name, a design, the options of its problem, and each unit's group and size."""


def cases(n: int) -> Iterator[Case]:
    units = np.arange(n)
    fives = units // 5
    yield "complete", designs.Complete(n, n // 3), {}, fives, units
    yield "a tenth treated", designs.Complete(n, n // 10), {}, fives, units
    yield "paired", designs.Paired(units // 2), {}, units // 2, units
    chances = np.linspace(0.1, 0.7, n)
    yield "unequal chances", designs.Bernoulli(n, chances), {}, fives, chances
    three = designs.Complete(n, arm_sizes=[n // 5, n // 2, n - n // 5 - n // 2])
    yield "three arms", three, {"contrast": {0: 0.5, 1: 0.5, 2: -1}}, fives, units
    blocks = np.repeat(units, np.tile([2, 3, 5, 10, 30], n)[:n])[:n]
    treated = dict(enumerate(np.maximum(2 * np.bincount(blocks) // 5, 1)))
    yield "mixed blocks", designs.Blocked(blocks, treated), {}, blocks, np.bincount(blocks)[blocks]
    for name, scale in (("unequal clusters", 1), ("large clusters", 4)):
        sizes = np.ceil(scale * np.random.default_rng(n).lognormal(0.8, 0.7, n)).astype(int)
        clusters = np.repeat(units, sizes)[: n * scale]
        count = clusters.max() + 1
        design = designs.Clustered(clusters, designs.Complete(count, 2 * count // 5))
        yield name, design, {}, clusters, sizes[clusters]
    hubs = nx.barabasi_albert_graph(n, 2, seed=0)
    for name, graph, p, exposure in (
        ("network", network(n), 0.2, "direct"),
        ("hubs", hubs, 0.1, "indirect"),
    ):
        options = {
            "exposure": designs.NeighborExposure(graph),
            "contrast": (exposure, "control"),
            "units": "exposable",
            "min_probability": 0.01,
        }
        degrees = np.array([graph.degree[unit] for unit in units])
        yield name, designs.Bernoulli(n, p), options, fives, degrees
    carryover = {"exposure": designs.CarryoverExposure(units, 1)}
    yield "switchback", designs.switchback(units, 3), carryover, fives, units
    stages = designs.TwoStage(fives, designs.Complete(n // 5), [0.2, 0.6])
    yield "two stages, direct", stages, {"contrast": (3, 2)}, fives, units
    yield "two stages, spillover", stages, {"contrast": (2, 0)}, fives, units


def risk_ranks(pattern: str, groups: Ints, sizes: Floats, rng: np.random.Generator) -> Floats:
    """A number from 0 to 1 for each unit. Those below the rate have the event."""
    own, shared = rng.standard_normal((2, len(groups)))
    size = (sizes - sizes.mean()) / sizes.std()
    score = {
        "random": own,
        "whole groups": shared[groups] + 1e-6 * own,
        "risky groups": shared[groups] + own,
        "large": own / 2 - size,
        "small": own / 2 + size,
    }[pattern]
    return (score.argsort().argsort() + rng.random()) / len(groups)


def measure(case: Case, options: argparse.Namespace) -> dict[tuple[Any, ...], Floats]:
    """For each population: the coverage, that without the widening, and the ratio of widths."""
    _, design, more, groups, sizes = case
    problem = optvb.Problem(design, estimator=options.estimator, rng=0, n_jobs=1, **more)
    bound = optvb.optimize(problem, progress=False, n_jobs=1)
    estimand = problem.experiment.estimand
    rng = np.random.default_rng(design.n)
    assignments = design.sample(options.draws, rng=rng)
    found = {}
    for key in product(PATTERNS, RATES, EFFECTS, range(options.populations)):
        pattern, rate, (first, second), _ = key
        ranks = risk_ranks(pattern, groups, sizes, rng)[estimand.units]
        theta = 1.0 * (ranks < rate * np.where(estimand.coefficients > 0, first, second)[:, None])
        truth = estimand.coefficients @ theta.mean(axis=1)
        rows = Trials(problem, bound, theta.ravel()).intervals(assignments, 0.95)
        effect, _, variance, df, low, high = rows[~np.isnan(rows[:, 2])].T
        margin = critical_value(df, 0.95) * np.sqrt(variance)
        covers = (low - 1e-12 <= truth) & (truth <= high + 1e-12)
        plain = np.abs(effect - truth) <= margin + 1e-12
        ratio = np.mean(high - low) / (2 * margin.mean()) if margin.any() else np.inf
        found[key] = np.array([covers.mean(), plain.mean(), ratio])
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--estimator", default="hajek")
    parser.add_argument("--populations", type=int, default=1)
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES)
    options = parser.parse_args()
    floor = LEAST_COVERAGE - 2 * np.sqrt(LEAST_COVERAGE * (1 - LEAST_COVERAGE) / options.draws)
    print_row(["design", "n", "least", "median", "unwidened", "width", "least on"], header=True)
    worst = 1.0
    for case in (case for n in options.sizes for case in cases(n)):
        with collected_advice():
            found = measure(case, options)
        coverage, plain, ratio = np.array(list(found.values())).T
        pattern, rate, effect, _ = list(found)[coverage.argmin()]
        shares = [f"{100 * x:.1f}" for x in (coverage.min(), np.median(coverage), plain.min())]
        where = f"{pattern}, {rate * effect[0]:.1%} against {rate * effect[1]:.1%}"
        print_row([case[0], case[1].n, *shares, f"{np.median(ratio):.2f}", where])
        worst = min(worst, coverage.min())
    return int(worst < floor)


if __name__ == "__main__":
    sys.exit(main())
