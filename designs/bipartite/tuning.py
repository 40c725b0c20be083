"""Choose the penalty φ by the error that each clustering predicts for the ERL estimator."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from designs.arrays import Floats, Ints
from designs.bipartite.columns import pool_columns
from designs.errors import InputError, show


@dataclass(frozen=True)
class Clustering:
    """The result of one search."""

    phi: float
    clusters: Ints
    history: Floats
    pooled: sparse.csr_array
    """The weights of outcome units by clusters."""


def best_clustering(
    matrix: sparse.csr_array,
    phi: Any,
    p: float,
    search: Callable[[sparse.csr_array, float], tuple[Ints, Floats]],
) -> tuple[Clustering, pd.DataFrame]:
    """The clustering of least predicted error among the penalties asked for, and a row for each."""
    automatic = isinstance(phi, str) and phi == "auto"
    waiting = _grid(matrix.shape[0]) if automatic else _as_penalties(phi)
    rows: dict[float, dict[str, float]] = {}
    while waiting:
        penalty = waiting.pop()
        clusters, history = search(matrix, penalty)
        pooled = pool_columns(matrix, clusters, clusters.max() + 1)
        rows[penalty] = _summary(pooled, p)
        if penalty == min(rows, key=lambda tried: rows[tried]["predicted_rmse"]):
            best = Clustering(penalty, clusters, history, pooled)
        if automatic and not waiting:
            waiting, automatic = [best.phi / 2, best.phi * 2], False
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("phi").sort_index()
    table["versus_bernoulli"] = table["predicted_rmse"] / _summary(matrix, p)["predicted_rmse"]
    return best, table


def _grid(n: int) -> list[float]:
    """Powers of 4 from 1 down to about 1/n, below which all n units could share one cluster."""
    return [4.0**-power for power in range(int(math.log(n, 4) + 0.5) + 1)]


def _as_penalties(phi: Any) -> list[float]:
    values = list(phi) if isinstance(phi, list | tuple) or np.ndim(phi) == 1 else [phi]
    if not values or not all(isinstance(x, Real) and 0 <= float(x) < math.inf for x in values):
        raise InputError(
            f'phi is {show(phi)}. Give a number of at least 0, a list of them, or "auto".'
        )
    return sorted({float(value) for value in values})


def _summary(pooled: sparse.csr_array, p: float) -> dict[str, float]:
    """What independent clusters do to the exposures, in time linear in the edges.

    The predicted error is exact for outcomes y that do not respond to treatment, averaged over
    independent outcomes of mean 1 and variance 1: its square is the mean of
    Σ y_i y_j Cov(x_i, x_j) / (n² Var(x_i) Var(x_j)).
    """
    n, spread = pooled.shape[0], p * (1 - p)
    variances = spread * pooled.power(2).sum(axis=1)
    correlations = spread * np.sum((variances**-0.5 @ pooled) ** 2) - n
    common = spread * np.sum((1 / variances @ pooled) ** 2)
    return {
        "clusters": pooled.shape[1],
        "largest_share": pooled.sum(axis=0).max() / n,
        "mean_variance": variances.mean(),
        "mean_correlation": max(correlations, 0.0) / max(n * (n - 1), 1),
        "predicted_rmse": math.sqrt(common + np.sum(1 / variances)) / n,
    }
