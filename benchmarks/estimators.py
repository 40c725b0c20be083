"""The time from a bound to a result, and that of a simulation.

`python -m benchmarks.estimators [FOLDER]`, where FOLDER holds units.csv and edges.csv of the
insurance experiment of Cai, de Janvry and Sadoulet (2015).
"""

import sys
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import statsmodels.api as sm

import designs
import optvb
from benchmarks.common import network, print_row, seconds

COLUMNS = ["male", "age", "agpop", "ricearea_2010", "literacy", "risk_averse", "disaster_prob"]
DIRECT = ("direct", "control")
LOOPED = 100


def read_cai(folder: str) -> tuple[pd.DataFrame, nx.DiGraph]:
    units = pd.read_csv(Path(folder, "units.csv"), index_col="id")
    graph = nx.empty_graph(units.index, nx.DiGraph)
    graph.add_edges_from(pd.read_csv(Path(folder, "edges.csv"))[["source", "target"]].to_numpy())
    return units, graph


def settings(n: int) -> Iterator[tuple[str, designs.Design, dict[str, Any]]]:
    """Five designs of n units, each with its name and the options of its problem."""
    yield "complete", designs.Complete(n, n // 3), {}
    yield "paired", designs.Paired(np.arange(n) // 2), {}
    blocks = np.repeat(np.arange(5 * n), np.tile([2, 3, 5, 10, 30], n))[:n]
    treated = dict(enumerate(np.maximum(2 * np.bincount(blocks) // 5, 1)))
    yield "mixed blocks", designs.Blocked(blocks, treated), {}
    sizes = np.ceil(np.random.default_rng(n).lognormal(0.8, 0.7, n)).astype(int)
    clusters = np.repeat(np.arange(n), sizes)[:n]
    count = clusters.max() + 1
    design = designs.Clustered(clusters, designs.Complete(count, 2 * count // 5))
    yield "unequal clusters", design, {}
    options = {"exposure": designs.NeighborExposure(network(n)), "contrast": DIRECT}
    yield "network", designs.Bernoulli(n, 0.2), options


def results(folder: str) -> None:
    """Direct against control on the whole Cai network. These estimators share one optimal bound."""
    units, graph = read_cai(folder)
    X, y, z = optvb.fill_missing(units[COLUMNS]), units.outcome, units.treatment
    design, exposure = (
        designs.from_assignment(z, blocks=units.address),
        designs.NeighborExposure(graph),
    )
    build = partial(optvb.Problem, design, exposure=exposure, contrast=DIRECT, units="exposable")
    peer = seconds(lambda: sm.OLS(y, sm.add_constant(X.assign(z=z))).fit(cov_type="HC2"), 5)
    optimal = optvb.optimize(build())
    print_row(["estimator", "first result", "later ones", "over statsmodels' OLS"], header=True)
    for name in ("hajek", "greg", "opt", "opt_logistic"):
        bound = optimal
        if name != "hajek":
            bound = optvb.Bound(build(estimator=name, covariates=X), optimal.matrix)
        first, later = (seconds(partial(bound.estimate, y, z), repeats) for repeats in (1, 5))
        print_row([name, f"{first:.2f} s", f"{later:.2f} s", f"{later / peer:.0f}"])


def simulations(n: int = 200, draws: int = 2000) -> None:
    """With four covariates. The peer calls `estimate` in a loop, timed on fewer draws."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 4))
    y = 1.0 * (X[:, 0] + rng.standard_normal(n) > 0)
    print_row(["design", "estimator", f"{draws:,} draws", "speed-up over a loop"], header=True)
    for label, design, declared in settings(n):
        for name in ("hajek", "lin", "opt_logistic"):
            options = declared | {"covariates": None if name == "hajek" else X}
            bound = optvb.optimize(optvb.Problem(design, estimator=name, **options))
            potential = dict.fromkeys(bound.problem.contrast, y)
            ours = seconds(partial(optvb.simulate, potential, bound, draws=draws, rng=0, n_jobs=1))
            assignments = design.sample(LOOPED, rng=0)
            loop = sum(seconds(partial(bound.estimate, y, z)) for z in assignments) * draws / LOOPED
            print_row([label, name, f"{ours:.2f} s", f"{loop / ours:.0f}"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", optvb.OptvbWarning)
    simulations()
    for folder in sys.argv[1:]:
        print()
        results(folder)
