"""The benchmark network, the yardsticks, and the table that every benchmark prints."""

import argparse
import multiprocessing
import os
import re
import statistics
import sys
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import psutil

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


def by_scs(problem: optvb.Problem, **settings: float) -> bool:
    """The Frobenius program in cvxpy, scaled to max|A| = 1. Whether SCS finishes it."""
    import cvxpy as cp

    A = np.asarray(problem.covariance)
    S = cp.Variable(A.shape, PSD=True)
    B = A / np.abs(A).max() + S
    valid = B[np.nonzero(np.triu(problem.unobservable))] == 0
    program = cp.Problem(cp.Minimize(cp.sum_squares(B)), [valid])
    program.solve(cp.SCS, eps=1e-6, **settings)
    return bool(program.status == cp.OPTIMAL)


def names_and_data(usage: str | None) -> tuple[list[str], Path | None]:
    """The command line `[NAME ...] [--data FOLDER]`."""
    parser = argparse.ArgumentParser(usage=usage)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--data", type=Path)
    options = parser.parse_args()
    return options.names, options.data


def require_known(names: Iterable[str], known: Collection[str]) -> None:
    if unknown := set(names) - set(known):
        sys.exit(f"{', '.join(sorted(unknown))} is not among {', '.join(known)}.")


def print_row(cells: Sequence[object], header: bool = False) -> None:
    """One line of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    if header:
        print_row(["---"] * len(cells))


def markdown_table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def with_tables(page: str, tables: dict[str, str]) -> str:
    """A page with each table between its `<!-- table: name -->` and the next `<!-- end -->`."""
    marked = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
    return marked.sub(lambda found: f"{found[1]}\n{tables[found[2]]}\n\n{found[3]}", page)


def in_fresh_process(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result, and the peak resident bytes of that process and its workers together."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        process = psutil.Process(pool.submit(os.getpid).result())
        future, peak = pool.submit(work, *arguments), 0
        while not wait([future], timeout=0.05).done:
            with suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
        for worker in process.children(recursive=True):  # idle ones would hold the pool open
            worker.terminate()
        return future.result(), peak
