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
    """Independent clusters for a bipartite experiment (Harshaw et al., 2021).

    A local search clusters the diversion units to maximize Σ Var(x_i) − φ Σ_{i≠j} Cov(x_i, x_j),
    where x_i is the weighted share of outcome unit i's diversion units that are treated. The
    design is then `Clustered(clusters, Bernoulli(k, p))`, and its units are the diversion units.

    Args:
        weights: Outcome units by diversion units: a dense or sparse matrix, or a labelled
            DataFrame. Or a DataFrame of edges with the columns `source` (the outcome unit),
            `target` (the diversion unit) and optionally `weight`; its ids are taken in sorted
            order. Each outcome unit's weights are scaled to sum to one.
        phi: The penalty φ ≥ 0 on covariances. A community of c outcome units stays together only
            if φ < 1/(c − 1). Given several values, or "auto" for a grid that suits the graph, the
            design clusters with each and keeps the one of least predicted error.
        p: Each cluster's chance of treatment.
        max_size: The most diversion units that a cluster may have.
        max_degree: The most edges that a cluster may have. A unit with more stays alone.
        max_sweeps: The most passes over the units. The search stops sooner once it has settled.
        rng: The seed of the search. Assignments take their own seed, in `sample`.
        progress: Whether long work shows a progress bar.
    """

    p: float
    phi: float
    """The penalty that was used, which is the suggested one if several were tried."""
    phi_table: pd.DataFrame
    """For each φ that was tried: its clusters, its exposures and the predicted error."""
    history: Floats
    """The objective with every unit alone, and then after each sweep."""
    _pooled: scipy.sparse.csr_array
    _outcome_labels: pd.Index | None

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
        self._pooled, self._outcome_labels = best.pooled, graph.outcome_labels

    @classmethod
    def from_graph(cls, graph: Any, **options: Any) -> Self:
        """Cluster an ordinary network, in which a unit is exposed to itself and its neighbours.

        Args:
            graph: A networkx graph or an adjacency matrix, read as by `NeighborExposure`.
            **options: Those of `ExposureDesign`.
        """
        adjacency, labels = as_adjacency(graph)
        matrix = Weights.parse(adjacency + scipy.sparse.eye_array(adjacency.shape[0])).matrix
        return cls(Weights(matrix, labels, labels), **options)

    @property
    def objective(self) -> float:
        """Σ Var(x_i) − φ Σ_{i≠j} Cov(x_i, x_j) under this design."""
        return float(self.history[-1])

    def exposures(self, assignment: Any) -> pd.Series:
        """Each outcome unit's exposure under one of this design's assignments."""
        treated = self.check(assignment)[self._groups.first_members]
        return pd.Series(self._pooled @ treated, self._outcome_labels, name="exposure")

    def exposure_variances(self) -> pd.Series:
        """The variance of each outcome unit's exposure. It is at most p(1 − p)."""
        variances = self.p * (1 - self.p) * self._pooled.power(2).sum(axis=1)
        return pd.Series(variances, self._outcome_labels, name="variance")

    def exposure_correlations(self, *, sparse: bool = False) -> Any:
        """The exposures' correlations: a DataFrame, or a SciPy sparse array in the same order."""
        n = self._pooled.shape[0]
        pairs = min(n**2, np.sum(np.bincount(self._pooled.indices) ** 2.0))
        require_memory(
            16.0 * pairs + (0 if sparse else 8.0 * n**2),
            f"Listing the correlations of {n:,} exposures",
            "Use sparse=True, or read their mean in phi_table.",
        )
        scaled = scipy.sparse.diags_array(self._pooled.power(2).sum(axis=1) ** -0.5) @ self._pooled
        correlations = scaled @ scaled.T
        np.minimum(correlations.data, 1, out=correlations.data)
        labels = self._outcome_labels
        if sparse:
            return correlations
        return pd.DataFrame(correlations.toarray(), labels, labels, copy=False)

    def _describe(self, noun: str) -> str:
        return f"EXPOSURE-DESIGN with phi = {self.phi:.3g}: {super()._describe(noun)}"


def _as_cap(value: Any, name: str) -> float:
    return math.inf if value is None else float(as_count(value, name, 1))
