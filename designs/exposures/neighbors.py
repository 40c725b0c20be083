"""Exposure by whether any neighbour is treated."""

from typing import Any

import numpy as np

from designs.arrays import Ints
from designs.errors import InputError, show
from designs.exposures.closed_form import NeighborProbabilities
from designs.exposures.network import NetworkExposure
from designs.exposures.rules import ANY, NONE, SOME
from designs.structure import Strata

RULES = {
    "direct": (1, ANY),
    "both": (1, SOME),
    "isolated": (1, NONE),
    "indirect": (0, SOME),
    "control": (0, NONE),
}
"""For each level, the unit's own arm and the condition on its neighbours."""

_LEVELS = {3: ("direct", "indirect", "control"), 4: ("both", "isolated", "indirect", "control")}


class NeighborExposure(NetworkExposure):
    """Exposure by a unit's own treatment, and by whether any of its neighbours is treated.

    A treated unit is "direct". An untreated unit is "indirect" if it has a treated neighbour, and
    "control" if it has none. The contrast `("indirect", "control")` is thus a spillover effect.

    Parameters
    ----------
    graph : networkx graph or adjacency matrix
        The network. A matrix may be dense or sparse. An edge from i to j, or a nonzero entry (i,
        j), exposes i to the treatment of j. Weights, repeated edges and self-loops are ignored. The
        names of the nodes label the units. Data in plain arrays must follow the graph's order of
        nodes, or ascending order if the nodes are integers.
    levels : {3, 4}, default 3
        With 4, a treated unit is "both" if it has a treated neighbour and "isolated" if it has
        none, as in Aronow and Samii (2017).

    Examples
    --------
    >>> import designs, networkx as nx
    >>> designs.NeighborExposure(nx.path_graph(4))([1, 0, 0, 0]).tolist()
    ['direct', 'indirect', 'control', 'control']
    """

    summary = "own and neighbours' treatment"

    def __init__(self, graph: Any, *, levels: int = 3) -> None:
        if levels not in (3, 4):
            raise InputError(f"levels must be 3 or 4, not {show(levels)}.")
        self.levels = _LEVELS[levels]
        super().__init__(graph)

    def level_codes(self, assignments: Ints) -> Ints:
        self.require_fit(assignments.shape[1], int(assignments.max(initial=0)) + 1, "assignment")
        reached = (self.adjacency @ assignments.T.astype(np.float32)).T > 0
        table = np.empty((2, 2), dtype=np.int8)
        for code, level in enumerate(self.levels):
            arm, rule = RULES[str(level)]
            table[arm, {ANY: [0, 1], NONE: [0], SOME: [1]}[rule]] = code
        return table.ravel()[2 * assignments + reached]

    def closed_form(self, strata: Strata, patient: bool) -> NeighborProbabilities:
        rules = [RULES[str(level)] for level in self.levels]
        return NeighborProbabilities(strata, self.levels, self.adjacency, rules)

    def require_arms(self, arms: int, other: str) -> None:
        if arms > 2:
            raise InputError(
                f"NeighborExposure needs two arms, but the {other} has {arms}. Pool the arms with "
                "CountExposure(graph, treated=...), or keep them apart with CrossedExposure."
            )
