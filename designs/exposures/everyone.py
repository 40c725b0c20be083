"""Exposure for the contrast of everyone treated with nobody treated."""

from numbers import Real
from typing import Any

import numpy as np

from designs.arrays import Ints
from designs.errors import InputError, show
from designs.exposures.counts import fewest_reaching
from designs.exposures.ruled import RuleExposure
from designs.exposures.rules import NO_LIMIT, Rules
from designs.messages import option

LEVELS = ("treated", "control", "mixed")


class GlobalExposure(RuleExposure):
    """Exposure by whether a unit's neighbours are in the same arm as the unit itself.

    A unit is "treated" if it is treated, and so is at least the share `threshold` of its
    neighbours. It is "control" if the same holds for control, and "mixed" otherwise. A unit without
    neighbours follows its own arm.

    The contrast `("treated", "control")` is the effect of treating everyone rather than nobody.
    With a threshold below 1, that assumes that the remaining neighbours make no difference.

    Parameters
    ----------
    graph : networkx graph or adjacency matrix
        The network, as for `NeighborExposure`.
    threshold : float, default 1.0
        The share of a unit's neighbours, from 0 to 1, that must be in its own arm.

    Attributes
    ----------
    threshold : float
        The threshold that was given.

    Examples
    --------
    >>> import designs, networkx as nx
    >>> designs.GlobalExposure(nx.path_graph(5))([1, 1, 1, 0, 0]).tolist()
    ['treated', 'treated', 'mixed', 'mixed', 'control']
    """

    levels = LEVELS
    is_global = True

    def __init__(self, graph: Any, *, threshold: float = 1.0) -> None:
        number = isinstance(threshold, Real) and not isinstance(threshold, bool)
        if not number or not 0 <= threshold <= 1:
            raise InputError(
                f"{option('threshold', python='threshold')} must be a share from 0 to 1, not "
                f"{show(threshold)}. Write 75% as 0.75."
            )
        self.threshold = float(threshold)
        share = "all" if threshold == 1 else f"at least {100 * self.threshold:.4g}%"
        self.summary = f"own treatment, shared by {share} of a unit's neighbours"
        super().__init__(graph)

    def rules_for(self, arms: int, degrees: Ints) -> Rules:
        needed = fewest_reaching(self.threshold, degrees)
        spare = degrees - needed
        none = np.zeros_like(needed)
        every = np.full_like(needed, NO_LIMIT)
        # A column for each rule. The one tally counts treated neighbours.
        level = np.array([0, 1, 2, 2])
        own_arm = np.array([1, 0, 1, 0])
        low = np.array([needed, none, none, spare + 1])
        high = np.array([every, spare, needed - 1, every])
        own = own_arm[:, None] == np.arange(2)
        return Rules(level, own, np.array([[False, True]]), low[:, None], high[:, None])

    def require_arms(self, arms: int, other: str) -> None:
        if arms > 2:
            raise InputError(
                f"{type(self).__name__} needs two arms, but the {other} has {arms}. Keep the arms "
                "apart with CrossedExposure."
            )
