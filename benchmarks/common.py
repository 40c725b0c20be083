"""The benchmark network, the yardsticks, and the table that every benchmark prints."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import networkx as nx
import numpy as np

import designs
import optvb


def network(n: int) -> nx.Graph:
    return nx.watts_strogatz_graph(n, 4, 0.2, seed=1)


def network_problem(n: int, **options: Any) -> optvb.Problem:
    """Bernoulli with p = 0.2 on a small world; direct against control by Horvitz–Thompson."""
    options = {"contrast": ("direct", "control"), "estimator": "horvitz_thompson"} | options
    exposure = designs.NeighborExposure(network(n))
    return optvb.Problem(designs.Bernoulli(n, 0.2), exposure=exposure, **options)


def covariates(n: int) -> np.ndarray:
    """A constant and four standard normal columns."""
    return np.c_[np.ones(n), np.random.default_rng(0).standard_normal((n, 4))]


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The median wall time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def eigh_seconds(order: int) -> float:
    """One `numpy.linalg.eigh` of a random symmetric matrix: the unit for large problems."""
    matrix = np.random.default_rng(0).standard_normal((order, order))
    matrix += matrix.T
    return seconds(lambda: np.linalg.eigh(matrix), 3)


def print_row(cells: Sequence[object], header: bool = False) -> None:
    """One line of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    if header:
        print_row(["---"] * len(cells))
