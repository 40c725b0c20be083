"""Small bounds that between them use every kind in the saved format.

`python -m tests.test_optvb.saved_cases` adds a stored file, and what it must give, for each case
that has none. Stored files are never written again: they stand for those that users hold.
"""

import json
import warnings
from pathlib import Path
from unittest import mock

import networkx as nx
import numpy as np
import pandas as pd

import designs
import optvb
from designs.exposures.mappings import OwnArm
from optvb.problem import network, symmetry
from tests.test_optvb.io.test_saved_designs import DESIGNS, HOMES, IDS, LABELS, N, X

STORED = Path(__file__).parent / "saved" / "v1"
RING = nx.relabel_nodes(nx.cycle_graph(N), dict(enumerate(np.roll(IDS, 5).tolist())))
SPILLOVER = ("indirect", "control")


def next_door(z):
    return np.where(z == 1, "treated", np.where(np.roll(z, 1) == 1, "near", "far"))


def doubled(z):
    return (2 * z - 1) * 2 / len(z)


FUNCTIONS = {"functions": {"exposure": next_door, "estimator": doubled}}


def optimal(design, **options):
    design = DESIGNS[design]() if isinstance(design, str) else design
    return optvb.optimize(optvb.Problem(design, draws=2000, rng=0, n_jobs=1, **options))


def ring(design, **options):
    exposure = designs.NeighborExposure(nx.cycle_graph(design.n))
    with mock.patch.multiple(network, ALWAYS_DENSE=0, CROWDED=0, _DENSE_SHARE=1):
        return optvb.Problem(design, exposure=exposure, contrast=SPILLOVER, **options)


def exchangeable():
    clusters = np.repeat(np.arange(14), [1, 1, 2, 2, 3] * 2 + [2] * 4)
    design = designs.Clustered(clusters, designs.Blocked(np.arange(14) // 5, 2))
    with mock.patch.object(symmetry, "_DENSE_ORDER", 0):
        return optimal(design)


def labelled():
    """Units and blocks with every type of label."""
    types = ["floats", "tuples", "zoned", "offset", "dates", "durations", "periods", "intervals"]
    firsts = [LABELS[name][1] for name in types] + LABELS["others"][:2].tolist()
    units = pd.MultiIndex.from_product([["007", "7"], np.arange(10) / 4], names=["site", None])
    return optimal(designs.Paired(pd.Series(firsts * 2, units, dtype=object)))


def functions():
    design = designs.Custom(6, lambda rng: rng.permutation([0, 0, 0, 0, 1, 1]))
    exposure = designs.CustomExposure(next_door, ["far", "near", "treated"])
    return optimal(design, exposure=exposure, contrast=("treated", "far"), estimator=doubled)


def matrices():
    A = np.kron([[1, -1], [-1, 1]], np.eye(3) + 0.2)
    return optvb.optimize(optvb.Problem.from_matrices(A, np.kron([[0, 1], [1, 0]], np.eye(3))))


def switchback():
    hours = pd.date_range("2024-03-01", periods=8, freq="h", tz="UTC").repeat(2)[::-1]
    cities = ["Bern", "Graz"] * 8
    design = designs.switchback(hours, 3, series=cities, p=0.4)
    return optimal(design, exposure=designs.CarryoverExposure(hours, 1, series=cities))


def two_stage():
    groups = np.repeat(list("abcdef"), [3, 3, 3, 4, 4, 5])
    design = designs.TwoStage(groups, designs.Complete(6, 3), [0.25, 0.6])
    with mock.patch.object(symmetry, "_DENSE_ORDER", 0):
        return optimal(design, contrast=(3, 2))


def twins():
    design = designs.Clustered(np.arange(32) // 4, designs.Bernoulli(8, 0.4))
    with mock.patch.object(network, "FEWEST_MERGED", 0):
        return optimal(design, exposure=designs.GlobalExposure(nx.cycle_graph(32)))


CASES = {
    "twins": twins,
    "two_stage": two_stage,
    "switchback": switchback,
    "blocked_shares": lambda: optimal(designs.Blocked(np.arange(N) % 3, shares=[0.7, 0.3])),
    "global": lambda: optimal(
        designs.Clustered(np.arange(N) // 2, designs.Bernoulli(N // 2, 0.4)),
        exposure=designs.GlobalExposure(nx.circulant_graph(N, [1, 2]), threshold=0.75),
    ),
    "neighbor": lambda: optimal(
        "bernoulli",
        exposure=designs.NeighborExposure(RING, levels=4),
        contrast=("both", "indirect"),
        estimator="horvitz_thompson",
        min_joint=0.02,
    ),
    "count": lambda: optimal(
        designs.Bernoulli(N, arm_probabilities=[0.5, 0.3, 0.2]),
        exposure=designs.CountExposure(RING, cuts=[2], own=False, treated=[1, 2]),
        contrast=("2+", "0-1"),
    ),
    "share": lambda: optimal(
        designs.Complete(N, 5),
        exposure=designs.ShareExposure(nx.cycle_graph(N), cuts=[0.9]),
        contrast=("treated:0-90%", "control:0-90%"),
        units=np.arange(N) % 6 > 0,
    ),
    "crossed": lambda: optimal(
        "three arms",
        exposure=designs.CrossedExposure(
            RING, ["z", "y", "x"], rules={"high": {"own": "x"}, "calm": [{"own": "y+z", "x": 0}]}
        ),
        contrast=("high", "calm"),
    ),
    "named_arms": lambda: optimal(
        "complete",
        exposure=OwnArm(["007", 7, (1, "b")]),
        contrast={(1, "b"): 1, "007": -0.25, 7: -0.75},
        estimator="difference_in_means",
        units=pd.Series(np.arange(N) > 0, pd.date_range("2024-01-01", periods=N, tz="UTC")),
    ),
    "blocked": lambda: optimal("blocked", estimator="lin", covariates=X),
    "paired": lambda: optimal("paired", estimator="ols", covariates=X[["age"]], variance="exact"),
    "enumerated": lambda: optimal(
        designs.Enumerated([HOMES % 2, 1 - HOMES % 2, HOMES < 3], [0.5, 0.3, 0.2])
    ),
    "walk": lambda: optimal("walk", estimator="horvitz_thompson", margin=True),
    "allocation": lambda: optimal(designs.KernelAllocation(X, strategy="uniform", rng=0)),
    "rerandomized": lambda: optimal("rerandomized", estimator="no_harm", covariates=X[["age"]]),
    "bipartite": lambda: optimal(designs.ExposureDesign.from_graph(RING, p=0.4, rng=0)),
    "logistic": lambda: optimal(
        designs.Complete(N, 5),
        estimator=optvb.ModelAssisted("opt_i", model="logistic", slopes="shared"),
        covariates=X.to_numpy(),
    ),
    "adjusted": lambda: optimal(
        designs.Clustered(
            np.repeat(np.arange(16), np.arange(16) % 3 + 1),
            designs.optimal_pairs(np.sqrt(np.arange(16))),
        ),
        estimator="adjusted",
    ),
    "corrected_adjusted": lambda: optimal(
        designs.Clustered(
            np.repeat(np.arange(16), np.arange(16) % 3 + 1), designs.Blocked(np.arange(16) // 4, 2)
        ),
        estimator="adjusted",
    ),
    "of_treatments": lambda: optimal(
        designs.TwoStage(np.arange(8) // 4, designs.Complete(2, 1), [0.25, 0.5]),
        exposure=designs.NeighborExposure(nx.cycle_graph(8)),
        contrast=("indirect", "control"),
        estimator="horvitz_thompson",
    ),
    "exchangeable": exchangeable,
    "young": lambda: optvb.aronow_samii(ring(designs.Bernoulli(30, 0.3), min_joint=0.05)),
    "patched": lambda: optvb.optimize(ring(designs.Complete(30, 10)), solver="patches", n_jobs=1),
    "labelled": labelled,
    "functions": functions,
    "matrices": matrices,
}


def results(bound, assignment):
    """Numbers that depend on every part of the bound."""
    problem, v = bound.problem, np.cos(np.arange(len(bound.matrix)))
    parts = bound.matrix, problem.covariance, problem.unobservable, problem.joint
    found = [v @ (M @ v) for M in parts if M is not None]
    if problem.design is not None:
        z = np.array(assignment)
        with warnings.catch_warnings(action="ignore", category=optvb.OptvbWarning):
            result = bound.estimate((np.sin(np.arange(len(z)) ** 2) + 1 + z) / 4, z)
        found += [result.estimate, result.variance, result.std_error, result.df]
    return [float(number) for number in found]


def an_assignment(bound):
    """Of several draws, the one whose rarest contrasted exposure is least rare."""
    if (problem := bound.problem).design is None:
        return None
    draws = problem.design.sample(20, rng=0)
    got = problem.exposure(draws)[:, problem.units].tolist()
    return draws[np.argmax([min(map(row.count, problem.contrast)) for row in got])].tolist()


def expected():
    return json.loads((STORED / "expected.json").read_text())


def store():
    entries = expected()
    for name in CASES.keys() - entries.keys():
        bound = CASES[name]()
        bound.save(STORED / f"{name}.optvb")
        z = an_assignment(bound)
        entries[name] = {"fingerprint": bound.fingerprint, "z": z, "results": results(bound, z)}
    lines = (f" {json.dumps(name)}: {json.dumps(entries[name])}" for name in sorted(entries))
    (STORED / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    store()
