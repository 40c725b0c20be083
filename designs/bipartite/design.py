"""EXPOSURE-DESIGN: clusters of diversion units that make exposures vary, and vary apart."""

import math
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse

from designs.arrays import Floats, Seed
from designs.bipartite.tuning import best_clustering
from designs.bipartite.weights import Weights
from designs.classical.bernoulli import Bernoulli
from designs.classical.clustered import Clustered
from designs.errors import InputError, show
from designs.exposures.graphs import as_adjacency
from designs.inputs import as_count
from designs.memory import require_memory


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
        best, table = best_clustering(graph.matrix, phi, p, search.run)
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
