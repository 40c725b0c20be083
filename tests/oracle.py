"""Small designs and their moments from the definitions, using none of the library's arithmetic."""

from dataclasses import dataclass
from itertools import product

import networkx as nx
import numpy as np

import designs
import optvb


@dataclass
class Case:
    design: designs.Design
    assignments: np.ndarray
    probabilities: np.ndarray

    def __iter__(self):
        return zip(self.assignments, self.probabilities, strict=True)


def case(design, weight, arms=2):
    """Filter all arms**n assignments by an unnormalized weight."""
    rows = np.array(list(product(range(arms), repeat=design.n)))
    weights = np.array([weight(z) for z in rows], dtype=float)
    return Case(design, rows[weights > 0], weights[weights > 0] / weights.sum())


def independent(p):
    return lambda z: np.prod(np.where(z == 1, p, 1 - np.asarray(p)))


def treats(blocks, m):
    return lambda z: all(z[np.array(blocks) == label].sum() == count for label, count in m.items())


def by_cluster(clusters, weight):
    _, first, which = np.unique(clusters, return_index=True, return_inverse=True)
    return lambda z: weight(z[first]) * np.array_equal(z, z[first][which])


P = [0.2, 0.3, 0.45, 0.6, 0.15, 0.35, 0.7]
BLOCKS = ["b", "a", "b", "a", "a", "b", "a", "b"]
CLUSTERS = [30, 10, 20, 10, 40, 30, 30, 50]
LISTED = {(0, 1, 0, 0, 1): 0.1, (1, 0, 0, 0, 0): 0.25, (0, 0, 1, 1, 0): 0.3, (0, 0, 0, 0, 0): 0.35}
THREE = [[0.2, 0.3, 0.5], [0.6, 0.1, 0.3], [0.3, 0.3, 0.4], [0.1, 0.5, 0.4]]

TWO_ARMS = {
    "bernoulli": case(designs.Bernoulli(7, P), independent(P)),
    "complete": case(designs.Complete(7, 2), lambda z: z.sum() == 2),
    "blocked": case(designs.Blocked(BLOCKS, {"a": 1, "b": 2}), treats(BLOCKS, {"a": 1, "b": 2})),
    "paired": case(designs.Paired(list("xyzyxz")), treats(list("xyzyxz"), dict.fromkeys("xyz", 1))),
    "clustered bernoulli": case(
        designs.Clustered(CLUSTERS, designs.Bernoulli(5, P[:5])),
        by_cluster(CLUSTERS, independent(P[:5])),
    ),
    "clustered complete": case(
        designs.Clustered(CLUSTERS, designs.Complete(5, 2)),
        by_cluster(CLUSTERS, lambda z: z.sum() == 2),
    ),
    "clustered blocked": case(
        designs.Clustered(CLUSTERS, designs.Blocked(list("ababb"), 1)),
        by_cluster(CLUSTERS, treats(list("ababb"), {"a": 1, "b": 1})),
    ),
    "enumerated": case(
        designs.Enumerated(list(LISTED), list(LISTED.values())), lambda z: LISTED.get(tuple(z), 0)
    ),
}
THREE_ARMS = {
    "bernoulli, 3 arms": case(
        designs.Bernoulli(4, arm_probabilities=THREE),
        lambda z: np.prod([THREE[i][arm] for i, arm in enumerate(z)]),
        arms=3,
    ),
    "complete, 3 arms": case(
        designs.Complete(6, arm_sizes=[3, 1, 2]),
        lambda z: np.bincount(z, minlength=3).tolist() == [3, 1, 2],
        arms=3,
    ),
    "blocked, 3 arms": case(
        designs.Blocked(list("aabbbab"), arm_sizes={"a": [1, 1, 1], "b": [1, 1, 2]}),
        lambda z: sorted(z[[0, 1, 5]]) == [0, 1, 2] and sorted(z[[2, 3, 4, 6]]) == [0, 1, 2, 2],
        arms=3,
    ),
}
CASES = TWO_ARMS | THREE_ARMS


def network(n):
    """A directed graph with a mutual tie, a common friend, and units that name nobody."""
    adjacency = np.zeros((n, n))
    for i, j in [(0, 1), (1, 0), (1, 2), (3, 2), (3, 4), (n - 1, 3)]:
        adjacency[i, j] = 1
    return adjacency


def exposures(z, adjacency=None, levels=3):
    if adjacency is None:
        return list(z)
    names = [["control", "indirect"], ["direct"] * 2 if levels == 3 else ["isolated", "both"]]
    reached = [any(z[j] for j in np.flatnonzero(row) if j != i) for i, row in enumerate(adjacency)]
    return [names[arm][int(near)] for arm, near in zip(z, reached, strict=True)]


def indicators(case, index, adjacency=None, levels=3):
    """Assignments by stacked outcomes: whether each is observed."""
    rows = [exposures(z, adjacency, levels) for z in case.assignments]
    return np.array([[row[unit] == level for level, unit in index] for row in rows], dtype=float)


def covariance(v, probabilities):
    return np.cov(v.T, aweights=probabilities, bias=True)


def observed_outcomes(problem, theta, got):
    """One outcome per unit, NaN where its exposure is not among the stacked ones."""
    table = dict(zip(problem.index, theta, strict=True))
    return np.array([table.get((level, unit), np.nan) for unit, level in enumerate(got)])


def network_problem(n, graph=None, p=0.2, **options):
    """The benchmark problem, or the same on another graph."""
    graph = nx.watts_strogatz_graph(n, 4, 0.2, seed=1) if graph is None else graph
    options = {"contrast": ("direct", "control"), "estimator": "horvitz_thompson"} | options
    return optvb.Problem(
        designs.Bernoulli(n, p), exposure=designs.NeighborExposure(graph), **options
    )


def assert_valid(bound):
    A, B = np.asarray(bound.problem.covariance), np.asarray(bound.matrix)
    assert np.array_equal(B, B.T)
    assert not B[np.asarray(bound.problem.unobservable)].any()
    scale = np.where(B.diagonal() > 0, B.diagonal(), 1) ** -0.5
    assert np.linalg.eigvalsh((B - A) * np.outer(scale, scale)).min() >= -1e-9
    assert bound.certificate.valid
