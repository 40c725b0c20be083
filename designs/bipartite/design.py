"""EXPOSURE-DESIGN: clusters of diversion units that make exposures vary, and vary apart."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse

from designs.arrays import Floats, Ints, Seed
from designs.bipartite.columns import pool_columns
from designs.bipartite.covariance import Covariance
from designs.bipartite.weights import Weights
from designs.classical.bernoulli import Bernoulli
from designs.classical.clustered import Clustered
from designs.errors import InputError, counted, show, warn
from designs.exposures.graphs import as_adjacency
from designs.inputs import as_count
from designs.memory import require_memory
from designs.messages import option

_COARSE = 10
_FINE = 20
"""Effective numbers of exposures: too few for a useful interval, and enough for a reliable one."""


class ExposureDesign(Clustered):
    """A clustered design for a bipartite experiment.

    In a bipartite experiment, treatment goes to one set of units, the diversion units, and outcomes
    are measured on another, the outcome units. The exposure x_i of outcome unit i is the weighted
    share of its diversion units that are treated. Effects are estimated best when the exposures
    vary widely, and independently of each other.

    This is EXPOSURE-DESIGN, of Harshaw, Sävje, Eisenstat, Mirrokni and Pouget-Abadie (2023). A
    local search clusters the diversion units to maximize Σ Var(x_i) − φ Σ_{i≠j} Cov(x_i, x_j), and
    each cluster is then treated independently. The design's units are the diversion units. Analyse
    the experiment with `optvb.erl`.

    Parameters
    ----------
    weights : matrix or DataFrame
        A dense or sparse matrix, or a labelled DataFrame, with a row for each outcome unit and a
        column for each diversion unit. It may also be a DataFrame of edges, with the columns
        `source` (the outcome unit), `target` (the diversion unit) and optionally `weight`, whose
        ids are then taken in sorted order. Each outcome unit's weights are scaled to sum to one.
    phi : float, list of float or "auto", default 0.25
        The penalty φ ≥ 0 on covariances. A larger penalty gives smaller clusters: a community of c
        outcome units stays together only if φ < 1/(c − 1). Given several values, the design tries
        each and keeps the one with the least predicted error. "auto" tries values that suit the
        graph.
    p : float, default 0.5
        The probability that a cluster is treated.
    max_size : int, optional
        The largest number of diversion units in a cluster.
    max_degree : int, optional
        The largest number of edges in a cluster. A unit that has more stays alone.
    max_sweeps : int, default 100
        The largest number of passes over the units. The search stops sooner once it has settled.
    rng : int or numpy.random.Generator, optional
        The seed of the search. Assignments take their own seed, in `sample`.
    progress : bool, default True
        Whether long work shows a progress bar.

    Attributes
    ----------
    p : float
        The probability that a cluster is treated.
    phi : float
        The penalty that was used.
    phi_table : pandas.DataFrame
        A row for each penalty that was tried. It has the number of `clusters`, the `largest_share`
        of all weight in one cluster, the exposures' `mean_variance` and `mean_correlation`, the
        `predicted_rmse` of the estimate, and that error relative to independent assignment
        (`versus_bernoulli`).
    history : numpy.ndarray
        The search's objective with every unit alone, and then after each pass.

    Examples
    --------
    Two buyers each buy two of four items. The items of one buyer are treated together.

    >>> import designs
    >>> design = designs.ExposureDesign([[1, 1, 0, 0], [0, 0, 1, 1]], rng=0)
    >>> design.exposures([1, 1, 0, 0]).tolist()
    [1.0, 0.0]
    >>> design.support_size
    4.0
    """

    p: float
    phi: float
    phi_table: pd.DataFrame
    history: Floats
    pooled_weights: scipy.sparse.csr_array
    outcome_labels: pd.Index | None

    def __init__(
        self,
        weights: Any,
        *,
        phi: Any = 0.25,
        p: float = 0.5,
        max_size: int | None = None,
        max_degree: int | None = None,
        max_sweeps: int = 100,
        rng: Seed = None,
        progress: bool = True,
    ) -> None:
        from designs.bipartite.search import Search

        if not isinstance(p, Real) or not 0 < p < 1:
            raise InputError(f"p is {show(p)}. Give one number strictly between 0 and 1.")
        caps = np.array([_as_cap(max_size, "max_size"), _as_cap(max_degree, "max_degree")])
        seed = int(np.random.default_rng(rng).integers(2**63))
        search = Search(caps, as_count(max_sweeps, "max_sweeps", 1), seed, progress)
        graph = Weights.parse(weights)
        best, table = _best_clustering(graph.matrix, phi, p, search.run)
        clusters = pd.Series(best.clusters, graph.diversion_labels)
        super().__init__(
            best.clusters if graph.diversion_labels is None else clusters,
            Bernoulli(best.pooled.shape[1], p),
        )
        self.p, self.phi, self.phi_table = float(p), best.phi, table
        self.history = p * (1 - p) * best.history
        self.pooled_weights, self.outcome_labels = best.pooled, graph.outcome_labels

    @classmethod
    def from_graph(cls, graph: Any, **options: Any) -> Self:
        """Cluster an ordinary network, in which a unit is exposed to itself and its neighbours.

        Parameters
        ----------
        graph : networkx graph or adjacency matrix
            The network, as for `NeighborExposure`.
        **options
            Any keyword of `ExposureDesign`.

        Returns
        -------
        ExposureDesign
            A design whose diversion units and outcome units are both the network's nodes.
        """
        adjacency, labels = as_adjacency(graph)
        matrix = Weights.parse(adjacency + scipy.sparse.eye_array(adjacency.shape[0])).matrix
        return cls(Weights(matrix, labels, labels), **options)

    @property
    def objective(self) -> float:
        """The value of Σ Var(x_i) − φ Σ_{i≠j} Cov(x_i, x_j) that the search reached."""
        return float(self.history[-1])

    def exposures(self, assignment: Any) -> pd.Series:
        """Find each outcome unit's exposure under one of this design's assignments.

        Parameters
        ----------
        assignment : array_like, Series or mapping
            Each diversion unit's arm, 0 or 1.

        Returns
        -------
        pandas.Series
            For each outcome unit, the weighted share of its diversion units that are treated.
        """
        treated = self.check(assignment)[self.grouped_units.first_members]
        return pd.Series(self.pooled_weights @ treated, self.outcome_labels, name="exposure")

    def exposure_variances(self) -> pd.Series:
        """Compute how much each outcome unit's exposure varies over the assignments.

        Returns
        -------
        pandas.Series
            Each exposure's variance. It is at most p(1 − p).
        """
        variances = self.p * (1 - self.p) * self.pooled_weights.power(2).sum(axis=1)
        return pd.Series(variances, self.outcome_labels, name="variance")

    def exposure_correlations(self, *, sparse: bool = False) -> Any:
        """Compute the correlations between the outcome units' exposures.

        Parameters
        ----------
        sparse : bool, default False
            Whether to return a sparse array, which suits a large graph.

        Returns
        -------
        pandas.DataFrame or scipy.sparse.sparray
            A row and a column for each outcome unit, in the order of `exposure_variances`.
        """
        n = self.pooled_weights.shape[0]
        pairs = min(n**2, np.sum(np.bincount(self.pooled_weights.indices) ** 2.0))
        require_memory(
            16.0 * pairs + (0 if sparse else 8.0 * n**2),
            f"Listing the correlations of {n:,} exposures",
            "Use sparse=True, or read their mean in phi_table.",
        )
        scaled = (
            scipy.sparse.diags_array(self.pooled_weights.power(2).sum(axis=1) ** -0.5)
            @ self.pooled_weights
        )
        correlations = scaled @ scaled.T
        np.minimum(correlations.data, 1, out=correlations.data)
        labels = self.outcome_labels
        if sparse:
            return correlations
        return pd.DataFrame(correlations.toarray(), labels, labels, copy=False)

    def _describe(self, noun: str) -> str:
        return f"EXPOSURE-DESIGN with phi = {self.phi:.3g}: {super()._describe(noun)}"


def _as_cap(value: Any, name: str) -> float:
    return math.inf if value is None else float(as_count(value, name, 1))


@dataclass(frozen=True)
class _Clustering:
    """The result of one search."""

    phi: float
    clusters: Ints
    history: Floats
    pooled: scipy.sparse.csr_array
    """The weights of outcome units by clusters."""


def _best_clustering(
    matrix: scipy.sparse.csr_array,
    phi: Any,
    p: float,
    search: Callable[[scipy.sparse.csr_array, float], tuple[Ints, Floats]],
) -> tuple[_Clustering, pd.DataFrame]:
    """Choose the penalty φ by the error that each clustering predicts for the ERL estimator.

    It returns the best clustering, and a table with a row for each penalty that was tried.
    """
    automatic = isinstance(phi, str) and phi == "auto"
    waiting = _grid(matrix.shape[0]) if automatic else _as_penalties(phi)
    rows: dict[float, dict[str, float]] = {}
    tried: dict[float, Ints] = {}
    while waiting:
        penalty = waiting.pop()
        clusters, history = search(matrix, penalty)
        pooled = pool_columns(matrix, clusters, clusters.max() + 1)
        rows[penalty] = _summary(pooled, p)
        tried[penalty] = clusters
        if penalty == min(rows, key=lambda each: rows[each]["predicted_rmse"]):
            best = _Clustering(penalty, clusters, history, pooled)
        if automatic and not waiting:
            waiting, automatic = [best.phi / 2, best.phi * 2], False
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("phi").sort_index()
    table["versus_bernoulli"] = table["predicted_rmse"] / _summary(matrix, p)["predicted_rmse"]
    if isinstance(phi, str):  # "auto"
        _review_choice(
            matrix, best, {phi: tried[phi] for phi in table.predicted_rmse.sort_values().index}
        )
    return best, table


def _review_choice(
    matrix: scipy.sparse.csr_array, best: _Clustering, tried: dict[float, Ints]
) -> None:
    """Warn of too few clusters for an interval. `tried` is in order of predicted error."""
    if (size := _effective_size(matrix, best.clusters)) >= _COARSE:
        return
    sizes: dict[float, float] = {}
    for phi, clusters in tried.items():
        sizes[phi] = _effective_size(matrix, clusters)
        if sizes[phi] > _FINE + 2:  # the adjusted estimator spends two on the level and the slope
            break
    other = max(sizes, key=sizes.__getitem__)
    if sizes[other] >= _COARSE:
        remedy = (
            f"For an interval use {option('phi', other)}, whose "
            f"{counted(tried[other].max() + 1, 'cluster')} amount to {sizes[other]:.0f}."
        )
    else:
        remedy = "No phi that was tried leaves many more: the outcome units are too few or alike."
    warn(
        f"The least error is predicted at phi = {best.phi:g}, which is kept. But under its "
        f"{counted(best.pooled.shape[1], 'cluster')} the exposures amount to only {size:.1f} "
        f"independent ones, too few for a useful interval. {remedy}",
        kind="coarse_design",
    )


def _effective_size(matrix: scipy.sparse.csr_array, clusters: Ints) -> float:
    """As `erl` counts it after the experiment. The chance of treatment does not matter."""
    pooled = pool_columns(matrix, clusters, clusters.max() + 1)
    return Covariance.of_independent(pooled, 0.5).of_instruments().effective_size()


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


def _summary(pooled: scipy.sparse.csr_array, p: float) -> dict[str, float]:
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
