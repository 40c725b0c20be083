"""What all exposure mappings on a network share: the graph, and matching it to a design."""

import copy
from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from designs.design import Design
from designs.errors import InputError, counted
from designs.exposures.graphs import as_adjacency, is_edge_table, with_isolated
from designs.exposures.mappings import Exposure
from designs.exposures.staged import OfTreatments
from designs.frames import as_pandas
from designs.inputs import match_labels
from designs.known import Columns, Known


class NetworkExposure(Exposure):
    """A mapping that looks at each unit's own arm and at its neighbours' arms."""

    adjacency: sparse.csr_array
    summary: str
    """What the mapping looks at, in words."""
    _from_edges = False
    """Whether the graph was a table of edges, which leaves out the units that have none."""

    def __init__(self, graph: Any) -> None:
        table = as_pandas(graph, "graph")
        self._from_edges = is_edge_table(table)
        self.adjacency, self.labels = as_adjacency(table if self._from_edges else graph)

    @abstractmethod
    def require_arms(self, arms: int, other: str) -> None:
        """Refuse a "design" with this many arms, or an "assignment" with at least this many."""

    def known_covariates(self) -> Known:
        degrees = np.diff(self.adjacency.indptr).astype(float)
        return [Columns(degrees[:, None], "the number of neighbours", count=True)]

    def for_design(self, design: Design) -> Exposure:
        aligned = self
        if self._from_edges and self.labels is not None:
            # Ids from 0 can be positions in a design without labels. Ids from 1 could be shifted.
            units = design.labels
            if units is None and self.labels.inferred_type == "integer" and 0 in self.labels:
                units = pd.RangeIndex(design.n) if self.labels.max() < design.n else None
            if units is not None:
                aligned = copy.copy(self)
                aligned.adjacency, aligned.labels = with_isolated(
                    self.adjacency, self.labels, units
                )
        elif design.labels is not None and self.labels is not None:
            order = match_labels(self.labels, design.labels, "The graph")
            aligned = copy.copy(self)
            aligned.adjacency, aligned.labels = self.adjacency[order][:, order], design.labels
        is_binary = self._takes(2) and not self._takes(design.arms)
        in_stages = is_binary and design.structure.second is not None
        aligned.require_fit(design.n, 2 if in_stages else design.arms, "design")
        named = self.labels is not None and self.labels.inferred_type != "integer"
        if named and design.labels is None and design.order_matters:
            raise InputError(
                "The graph's nodes have names, but the design was built from arrays that have "
                "none, so the two cannot be matched. Build it from a Series or mapping keyed by "
                "node, or pass an adjacency matrix in the design's order."
            )
        return OfTreatments(aligned) if in_stages else aligned

    def _takes(self, arms: int) -> bool:
        try:
            self.require_arms(arms, "design")
        except InputError:
            return False
        return True

    def require_fit(self, n: int, arms: int, other: str) -> None:
        if n != (nodes := self.adjacency.shape[0]):
            raise InputError(
                f"The graph has {counted(nodes, 'node')}, but the {other} has "
                f"{counted(n, 'unit')}. Give the graph one node per unit, isolated units included."
            )
        self.require_arms(arms, other)

    def __str__(self) -> str:
        return f"{self.summary}, on a network with {counted(self.adjacency.nnz, 'directed link')}"
