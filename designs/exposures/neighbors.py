"""Exposure through a network."""

import copy
from typing import Any

import numpy as np

from designs.arrays import Ints
from designs.design import Design
from designs.errors import InputError, counted, show
from designs.exposures.graphs import as_adjacency
from designs.exposures.mappings import Exposure
from designs.inputs import match_labels

ANY, NONE, SOME = 0, 1, 2
"""What a level asks of a unit's neighbours: nothing, that none is treated, that some are."""

RULES = {
    "direct": (1, ANY),
    "both": (1, SOME),
    "isolated": (1, NONE),
    "indirect": (0, SOME),
    "control": (0, NONE),
}
"""For each level, the unit's own arm and the condition on its neighbours."""

_LEVELS = {3: ("direct", "indirect", "control"), 4: ("both", "isolated", "indirect", "control")}


class NeighborExposure(Exposure):
    """Exposure by a unit's own treatment, and by whether any neighbour is treated.

    A treated unit is "direct". An untreated one is "indirect" if it has a treated neighbour, and
    "control" if not. With four levels, "direct" splits likewise into "both" and "isolated".

    Args:
        graph: A networkx graph, or a dense or sparse adjacency matrix. An edge i → j, or a nonzero
            entry (i, j), exposes i to j's treatment. Weights, repeats and self-loops change
            nothing. Node names label the units; plain arrays follow the graph's order of nodes,
            except that integer nodes are taken in ascending order.
        levels: 3 or 4.
    """

    def __init__(self, graph: Any, *, levels: int = 3) -> None:
        if levels not in (3, 4):
            raise InputError(f"levels must be 3 or 4, not {show(levels)}.")
        self.levels = _LEVELS[levels]
        self._adjacency, self.labels = as_adjacency(graph)

    def _codes(self, assignments: Ints) -> Ints:
        self._require_fit(assignments.shape[1], int(assignments.max(initial=0)) + 1, "assignment")
        reached = (self._adjacency @ assignments.T.astype(np.float32)).T > 0
        table = np.empty((2, 2), dtype=np.int8)
        for code, level in enumerate(self.levels):
            arm, rule = RULES[str(level)]
            table[arm, {ANY: [0, 1], NONE: [0], SOME: [1]}[rule]] = code
        return table.ravel()[2 * assignments + reached]

    def _for_design(self, design: Design) -> "NeighborExposure":
        aligned = self
        if design.labels is not None and self.labels is not None:
            order = match_labels(self.labels, design.labels, "The graph")
            aligned = copy.copy(self)
            aligned._adjacency, aligned.labels = self._adjacency[order][:, order], design.labels
        self._require_fit(design.n, design.arms, "design")
        named = self.labels is not None and self.labels.inferred_type != "integer"
        if named and design.labels is None and design._ordered:
            raise InputError(
                "The graph's nodes have names, but the design was built from arrays that have "
                "none, so the two cannot be matched. Build it from a Series or mapping keyed by "
                "node, or pass an adjacency matrix in the design's order."
            )
        return aligned

    def _require_fit(self, n: int, arms: int, other: str) -> None:
        if n != (nodes := self._adjacency.shape[0]):
            raise InputError(
                f"The graph has {counted(nodes, 'node')}, but the {other} has "
                f"{counted(n, 'unit')}. Give the graph one node per unit, isolated units included."
            )
        if arms > 2:
            raise InputError(
                f"NeighborExposure needs two arms, but the {other} has {arms}. Pool the arms into "
                "treated and control, or define the exposures with CustomExposure."
            )

    def __str__(self) -> str:
        links = counted(self._adjacency.nnz, "directed link")
        return f"own and neighbours' treatment, on a network with {links}"
